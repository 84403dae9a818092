"""Whole commands: the backtest, and starting."""

import resource
import subprocess
import sys
import time
from collections.abc import Iterator
from typing import Any

from benchmarks.rows import Row
from benchmarks.speed.bench import Bench, caught_up
from benchmarks.speed.loads import POSTS, posts
from tests.support.pipeline import COMMAND, Pipeline

_EVENTS = 1_000_000
_DEPENDENCIES = (
    "aiohttp.web, aiokafka, msgspec, numba, numpy, prometheus_client, pydantic_settings, "
    "redis.asyncio, scipy.special, typer, xxhash"
)


def backtest(bench: Bench) -> Iterator[Row]:
    if not bench.data:
        return
    path, events = bench.data.resolve() / "meme_sites.csv.gz", {"source": "log", "type": "site"}
    sources = {"log": {"file": str(path), "time": "time"}}
    made = Pipeline(
        bench.folder, sources=sources, models={"m": {"kind": "hawkes", "events": events}}
    )
    theirs = bench.peer("pandas_parse", path)
    ours = _cpu_s([COMMAND, "backtest", made.path, "--freeze"])
    times, beside = ours / theirs, f"{ours:.1f} to {theirs:.2f} s"
    name = "Backtest of `meme_sites` with `--freeze`"
    yield Row(name, "time over pandas' parse", f"{times:.0f}", beside, "5", times <= 5)


def start(bench: Bench) -> Iterator[Row]:
    command = [sys.executable, "-X", "importtime", "-m", "streamer", "--help"]
    imported = " numba" in subprocess.run(command, capture_output=True, text=True).stderr
    beside = f"{_cpu_s([COMMAND, '--help']):.2f} s"
    yield Row("`--help`", "imports numba", "yes" if imported else "no", beside, "no", not imported)

    bare = min(_wall_s([sys.executable, "-c", f"import {_DEPENDENCIES}"]) for _ in range(3))
    with bench.pipeline(POSTS, bench.filled(posts(_EVENTS, 20))) as made:
        daemon, ours = caught_up(made, _EVENTS)[0], []
        made.wait_for("m", lambda document: document["status"] == "ready", timeout_s=300)
        for _ in range(3):
            daemon.stop()
            started, daemon = time.monotonic(), made.start().wait_until_ready()
            ours.append(time.monotonic() - started)
    times, beside = min(ours) / bare, f"{min(ours):.2f} to {bare:.2f} s of wall time"
    yield Row(
        "Restart, 10,000 keys",
        "until ready, over a bare import",
        f"{times:.1f}",
        beside,
        "3",
        times <= 3,
    )


def _cpu_s(command: list[Any]) -> float:
    before = sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2])
    subprocess.run(command, check=True, capture_output=True)
    return sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2]) - before


def _wall_s(command: list[Any]) -> float:
    started = time.monotonic()
    subprocess.run(command, check=True)
    return time.monotonic() - started
