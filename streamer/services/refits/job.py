"""A refit from Redis to Redis, and how the refit process is asked for one."""

import asyncio
from contextlib import AsyncExitStack
from dataclasses import dataclass
from typing import Any

from state.errors import RefusedError
from state.snapshot import for_refit
from state.store.connection import Address, Store
from state.versions import Version, VersionInfo
from streamer.config.pipeline import Config, model_settings
from streamer.errors import RunError
from streamer.learning.refit import Outcome
from streamer.learning.trainer import Trainer
from streamer.services.refits.dask import distribute_to_dask
from streamer.services.servers import ModelStore


@dataclass(frozen=True)
class Dask:
    scheduler: str
    timeout_s: float

    @classmethod
    def of(cls, config: Config) -> "Dask | None":
        return cls(config.refits.dask, config.refits.timeout) if config.refits.dask else None


@dataclass(frozen=True)
class Request:
    address: Address
    model: str
    settings: dict[str, Any]
    meaning: dict[str, str]
    token: str
    dask: Dask | None


@dataclass(frozen=True)
class Answer:
    outcome: Outcome
    detail: str


async def refit(
    store: ModelStore, token: str, dask: Dask | None, trainer: Trainer | None = None
) -> Answer:
    """Refit a model from its committed shards. The caller holds the lease that `token` is of."""
    versions, current = await store.parameters.current()
    if versions.pinned:
        return Answer("skipped", "the parameters are pinned; see `streamer unpin`")
    loop, trainer = asyncio.get_running_loop(), trainer or Trainer(store.settings)

    def load(info: VersionInfo) -> Version | None:
        return asyncio.run_coroutine_threadsafe(store.parameters.load(info), loop).result()

    async with AsyncExitStack() as stack:
        if dask and store.settings.divisible != "never":
            distributing = distribute_to_dask(store.shards, dask.scheduler, dask.timeout_s)
            snapshots, pasts = await stack.enter_async_context(distributing)
        else:
            snapshots, pasts = await store.shards.snapshots(for_refit(store.settings)), None
        if not any(snapshot.head.extent.held for snapshot in snapshots.values()):
            return Answer("skipped", "the window holds no events")
        result = await asyncio.to_thread(trainer.refit, versions, current, snapshots, load, pasts)
    if result.update:
        await store.parameters.write(token, versions, result.update)
    where = f", on {len(pasts)} Dask workers" if pasts else ""
    return Answer(result.outcome, result.detail + where)


async def answer_to(request: Request) -> Answer:
    """What the refit process does for each request. It never raises."""
    store = Store(request.address)
    try:
        settings = model_settings(request.settings)
        model = ModelStore(store, request.model, settings, request.meaning)
        return await refit(model, request.token, request.dask)
    except RefusedError as error:
        return Answer("skipped", str(error))
    except RunError as error:
        return Answer("failed", str(error))
    except Exception as error:
        return Answer("failed", f"{type(error).__name__}: {error}")
    finally:
        await store.close()
