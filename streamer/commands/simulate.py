import sys
import time
from pathlib import Path

import msgspec
import numpy as np

from connectors.decoder import nest
from models.errors import ExplosionError
from models.events import Simulated
from models.settings import Input
from streamer.config import Config
from streamer.errors import RunError, UsageError
from streamer.servers import connected, model_store, settings_of


async def write_simulation(
    config: Config, name: str, folder: Path, seconds: float, *, keys: int, seed: int, example: bool
) -> None:
    settings = settings_of(config, name)
    model = settings.model().example()
    if not example:
        async with connected(config) as redis:
            _, version = await model_store(redis, config, name).parameters.current()
        if version.stamp.fit:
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
    for wanted, events in zip(settings.inputs, simulated, strict=True):
        records = files.setdefault(folder / f"{wanted.source}.jsonl", [])
        records += as_records(config, wanted, events, start)
    _write(files)


def as_records(config: Config, wanted: Input, events: Simulated, start: float) -> list[bytes]:
    """Simulated events as JSON, with the fields that the input maps."""
    time_field = config.time_field(wanted.source)
    columns = {time_field.path: time_field.write(events.time + start)}
    columns |= {path: events.columns[name].tolist() for name, path in wanted.columns().items()}
    build = nest if any("." in path for path in columns) else dict
    rows = zip(*columns.values(), strict=True)
    return [msgspec.json.encode(build(zip(columns, row, strict=True))) for row in rows]


def _write(files: dict[Path, list[bytes]]) -> None:
    for path, records in files.items():
        try:
            path.parent.mkdir(parents=True, exist_ok=True)
            path.write_bytes(b"".join(record + b"\n" for record in records))
        except OSError as error:
            raise RunError(f"Cannot write {path}: {error.strerror}") from error
        print(f"Wrote {len(records):,} events to {path}.")
