"""Runs the daemon over files as a new user would, with a Redis of its own."""

import tempfile
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from streamer.config.pipeline import model_settings
from tests.support.logs import write_csv
from tests.support.pipeline import Pipeline
from tests.support.redis import RedisServer

Columns = dict[str, Any]


@contextmanager
def caught_up(
    model: dict[str, Any], inputs: Sequence[Columns], zone: str = "UTC"
) -> Iterator[Pipeline]:
    """A pipeline whose model `m` has read the `inputs`. Settings that are not given are default."""
    with tempfile.TemporaryDirectory() as scratch, RedisServer(Path(scratch)) as redis:
        folder, sources = Path(scratch), {}
        for wanted, columns in zip(model_settings(model).inputs, inputs, strict=True):
            file = write_csv(folder / f"{wanted.source}.csv", columns)
            sources[wanted.source] = {"file": str(file), "time": "time"}
        made = Pipeline(folder, redis, timezone=zone, sources=sources, models={"m": model})
        made.configure(commit_every=None)
        try:
            made.start("--until-idle").process.wait()
            made.daemons[0].wait_for_exit(0)
            yield made
        finally:
            made.close()
