"""A refit from Redis to Redis, and how the refit process is asked for one."""

import asyncio
from contextlib import AsyncExitStack
from dataclasses import dataclass
from typing import Any

from state.errors import RefusedError
from state.store.connection import Address, Store
from state.window.history import for_refit
from streamer.config.pipeline import Config, model_settings
from streamer.errors import RunError
from streamer.learning.trainer import Outcome, Refitting
from streamer.services.refits.dask import spread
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


async def refit(store: ModelStore, token: str, dask: Dask | None) -> Answer:
    """`token` is that of the lease, which the caller holds."""
    versions, current = await store.parameters.current()
    if versions.pinned:
        return Answer("skipped", "the parameters are pinned; see `streamer unpin`")
    async with AsyncExitStack() as stack:
        if dask and store.settings.divisible != "never":
            spreading = spread(store.shards, dask.scheduler, dask.timeout_s)
            snapshots, pasts = await stack.enter_async_context(spreading)
        else:
            snapshots, pasts = await store.shards.snapshots(for_refit(store.settings)), None
        if not any(snapshot.head.extent.held for snapshot in snapshots.values()):
            return Answer("skipped", "the window holds no events")
        refitting = await asyncio.to_thread(Refitting, store.settings, versions, snapshots, pasts)
        del snapshots
        rival = await store.parameters.load(info) if (info := refitting.rival) else None
        result = await asyncio.to_thread(refitting.run, current, rival)
    await store.parameters.write(token, versions, result.update)
    return Answer(
        result.outcome, result.detail + (f", on {len(pasts)} Dask workers" if pasts else "")
    )


async def answer_to(request: Request) -> Answer:
    store = Store(request.address)
    try:
        settings = model_settings(request.settings)
        return await refit(
            ModelStore.of(store, request.model, settings, request.meaning),
            request.token,
            request.dask,
        )
    except RefusedError as error:
        return Answer("skipped", str(error))
    except RunError as error:
        return Answer("failed", str(error))
    except Exception as error:
        return Answer("failed", f"{type(error).__name__}: {error}")
    finally:
        await store.close()
