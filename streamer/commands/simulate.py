import sys
import time
from pathlib import Path

import numpy as np

from models.core.errors import ExplosionError
from streamer.config.pipeline import Config
from streamer.errors import UsageError
from streamer.output.records import as_records, shared_among_sources
from streamer.services.files import write_file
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
            notice = f"Model {name} has not been fitted, so this uses example parameters."
            print(notice, file=sys.stderr)
    names = [f"key{number}" for number in range(keys if settings.keyed else 1)]
    try:
        simulated = model.simulate(np.random.default_rng(seed), names, seconds)
    except ExplosionError as error:
        raise UsageError(str(error)) from error

    start = float(int(time.time() - seconds))
    files: dict[Path, list[bytes]] = {}
    for role, events in enumerate(simulated):
        mappings = [wanted for wanted in settings.mappings if wanted.role == role]
        for wanted, share in shared_among_sources(mappings, events):
            records = files.setdefault(folder / f"{wanted.source}.jsonl", [])
            records += as_records(config, wanted, share, start)
    for path, records in files.items():
        write_file(path, (record + b"\n" for record in records), make_folder=True)
        print(f"Wrote {len(records):,} events to {path}.")
