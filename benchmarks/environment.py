"""Runs the scripts of `benchmarks/peers`, which are other people's libraries at work."""

import json
import subprocess
import sys
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

_SCRIPTS = Path(__file__).parent / "peers"


@dataclass(frozen=True)
class PeerEnvironment:
    """Peers pin other versions of our own dependencies, so they get a virtual environment."""

    folder: Path
    requirements: str = "requirements.txt"

    def run(self, script: str, *arguments: object, cwd: Path | None = None) -> Any:
        """What the script prints last, as JSON."""
        command = [self._python, _SCRIPTS / f"{script}.py", *map(str, arguments)]
        done = subprocess.run(command, cwd=cwd, capture_output=True, text=True)
        if done.returncode:
            sys.exit(f"{script} failed:\n{done.stderr[-3000:]}")
        return json.loads(done.stdout.splitlines()[-1])

    @cached_property
    def _python(self) -> Path:
        if not (python := self.folder.absolute() / "bin" / "python").exists():
            subprocess.run([sys.executable, "-m", "venv", self.folder], check=True)
        install = "-m", "pip", "install", "--quiet", "-r", _SCRIPTS / self.requirements
        subprocess.run([python, *install], check=True, stderr=subprocess.DEVNULL)
        return python
