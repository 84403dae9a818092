import sys
import time
from pathlib import Path

import numpy as np

from models.core.errors import ExplosionError
from streamer.config.pipeline import Config
from streamer.errors import RunError, UsageError
from streamer.output.records import as_records, shared_among_sources
from streamer.services.servers import connected, model_store, settings_of


async def write_simulation(
    config: Config, name: str, folder: Path, seconds: float, *, keys: int, seed: int, example: bool
) -> None:
    settings = settings_of(config, name)
    model = settings.model().example()
    if not example:
        async with connected(config) as redis:
            _, version = await model_store(redis, config, name).parameters.current()
        if version.info.fit:
            model = version.model
        else:
            print(
                f"Model {name} has not been fitted, so this uses example parameters.",
                file=sys.stderr,
            )
    names = [f"key{number}" for number in range(keys if settings.keyed else 1)]
    try:
        simulated = model.simulate(np.random.default_rng(seed), names, seconds)
    except ExplosionError as error:
        raise UsageError(str(error)) from error

    start = float(int(time.time() - seconds))
    files: dict[Path, list[bytes]] = {}
    for role, events in enumerate(simulated):
        for wanted, share in shared_among_sources(
            [m for m in settings.mappings if m.role == role], events
        ):
            records = files.setdefault(folder / f"{wanted.source}.jsonl", [])
            records += as_records(config, wanted, share, start)
    _write(files)


def _write(files: dict[Path, list[bytes]]) -> None:
    for path, records in files.items():
        try:
            path.parent.mkdir(parents=True, exist_ok=True)
            path.write_bytes(b"".join(record + b"\n" for record in records))
        except OSError as error:
            raise RunError(f"Cannot write {path}: {error.strerror}") from error
        print(f"Wrote {len(records):,} events to {path}.")
