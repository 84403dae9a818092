"""Changing stored state from a command, whether or not workers are running."""

import asyncio
from collections.abc import AsyncIterator, Callable
from contextlib import asynccontextmanager
from typing import TypeVar

from state.errors import RefusedError
from state.shard import Shard
from state.store.connection import Store
from state.store.pipeline import PipelineStore
from state.versions import Update, Version, VersionHistory
from streamer.config.pipeline import Config
from streamer.services.servers import ModelStore, connected

_ATTEMPTS = 5
_T = TypeVar("_T")


@asynccontextmanager
async def maintaining(config: Config) -> AsyncIterator[Store]:
    """Connect, and keep workers from claiming shards. The owner of an edited one waits for this."""
    async with connected(config) as store, PipelineStore(store).maintenance.when_free():
        yield store


async def edit_shard(
    store: ModelStore, number: int, edit: Callable[[Shard], _T], erased: bytes | None = None
) -> _T:
    """Commit `edit`, and return what it returned. For `erased`, see `StoredTable.decoded`."""
    await store.shards.check_not_moving()
    await store.shards.drop_stage()
    for _ in range(_ATTEMPTS):
        writer, snapshot = await store.shards.claim(number, erased=erased)
        _, version = await store.parameters.current()
        shard = await asyncio.to_thread(Shard.restored, store.settings, version, snapshot)
        result = await asyncio.to_thread(edit, shard)
        try:
            await writer.commit(shard)
        except RefusedError:
            continue  # A worker was already on its way to claim it.
        await store.predictions.delete(writer, shard.names.take_expired())
        return result
    raise RefusedError(f"Workers keep taking shard {number} back. Stop them, and try again.")


async def edit_parameters(
    store: ModelStore, edit: Callable[[VersionHistory, Version], Update]
) -> Update:
    """Store `edit`. A running refit is overruled, since it rests on what is being changed."""
    async with store.parameters.lease.seized() as token:
        versions, current = await store.parameters.current()
        update = edit(versions, current)
        await store.parameters.write(token, versions, update)
    return update
