"""`export`, `import`, `pin`, `unpin`, `rollback` and `ignore`."""

from dataclasses import replace
from pathlib import Path

from state.store.export import exported, imported
from state.versions import Progress, Update, Version, VersionHistory
from state.window.statistics import BUCKETS
from streamer.config.pipeline import Config
from streamer.errors import RunError, UsageError
from streamer.learning.schedule import progress_of
from streamer.services.files import write_file
from streamer.services.maintenance import edit_parameters
from streamer.services.servers import ModelStore, connected, model_store, model_stores, settings_of


async def export_parameters(config: Config, name: str, path: Path | None) -> None:
    async with connected(config) as redis:
        store = model_store(redis, config, name)
        _, version = await store.parameters.current()
    _require_fit(name, version)
    write_file(path, [exported(store.settings, version)])


async def import_parameters(config: Config, name: str, path: Path, *, pin: bool) -> None:
    version = imported(settings_of(config, name), read_file(path), str(path))
    async with connected(config) as redis:
        await _install(model_store(redis, config, name), version, pin=pin)


async def roll_back(config: Config, name: str, number: int | None) -> None:
    async with connected(config) as redis:
        store = model_store(redis, config, name)
        versions = await store.parameters.versions()
        kept = {info.version: info for info in versions.refits}
        if number is None:
            last = versions.refits[-1].copy_of or versions.current.fit if kept else 0
            earlier = (n for n, info in kept.items() if n < last and not info.copy_of)
            number = max(earlier, default=0)
        version = await store.parameters.load(kept[number]) if number in kept else None
        if not version:
            listed = ", ".join(map(str, kept)) or "none"
            raise RunError(f"Model {name} has no such earlier version. Refits kept: {listed}.")
        print(f"Going back to the parameters of version {number}.")
        await _install(store, version, pin=True, copy_of=kept[number].copy_of or number)


async def set_pinned(config: Config, name: str, *, pinned: bool) -> None:
    def edit(versions: VersionHistory, current: Version) -> Update:
        if pinned:
            _require_fit(name, current)
        return Update(replace(versions, pinned=pinned))

    async with connected(config) as redis:
        _report(name, await edit_parameters(model_store(redis, config, name), edit))


async def ignore_period(
    config: Config, name: str | None, period: tuple[float, float], *, undo: bool
) -> None:
    start, end = period
    if start >= end:
        raise UsageError("The period must start before it ends.")

    def edit(versions: VersionHistory, current: Version) -> Update:
        parts = (((a, min(b, start)), (max(a, end), b)) for a, b in versions.ignored)
        others = [(a, b) for around in parts for a, b in around if a < b]
        ignored = tuple(others if undo else sorted([*others, period]))
        # With no attempt on record, a refit is due at once.
        return Update(replace(versions, ignored=ignored, attempted=Progress()))

    async with connected(config) as redis:
        for store in model_stores(redis, config, name):
            versions = (await edit_parameters(store, edit)).versions
            print(f"Periods that model {store.name} does not learn from: {len(versions.ignored)}.")


def read_file(path: Path) -> bytes:
    try:
        return path.read_bytes().removeprefix(b"\xef\xbb\xbf")
    except OSError as error:
        raise UsageError(f"Cannot read {path}: {error.strerror}") from error


async def _install(store: ModelStore, version: Version, *, pin: bool, copy_of: int = 0) -> None:
    progress = progress_of(await store.shards.heads())

    def edit(versions: VersionHistory, current: Version) -> Update:
        info = replace(versions.next_info(progress, refit=True), copy_of=copy_of)
        versions = replace(versions, pinned=pin or versions.pinned, attempted=progress)
        versions = versions.with_refit(info, store.settings.window / BUCKETS)
        return Update(versions, replace(version, info=info))

    _report(store.name, await edit_parameters(store, edit))


def _require_fit(name: str, version: Version) -> None:
    if not version.info.fit:
        raise RunError(f"Model {name} has not been fitted yet.")


def _report(name: str, update: Update) -> None:
    until = "pinned until `streamer unpin`" if update.versions.pinned else "and goes on learning"
    print(f"Model {name} is at version {update.versions.current.version}, {until}.")
