"""What Redis holds for a pipeline as a whole."""

from contextlib import suppress

import msgspec
from redis.exceptions import ResponseError

from state.store.codec import FORMAT
from state.store.connection import Store
from state.store.lease import Lease

_CAUGHT_UP_MS = 3_000


class PipelineStore:
    def __init__(self, store: Store) -> None:
        self._store, self._redis, self._mark = store, store.redis, store.key("format")
        self.maintenance = Lease(store, store.key("maintenance"))
        """While a command holds this, workers claim no shard."""

    async def is_marked(self) -> bool:
        """Whether the pipeline has used this Redis. If the mark is gone, so is the state."""
        return bool(await self._redis.exists(self._mark))

    async def mark(self) -> None:
        await self._redis.set(self._mark, FORMAT, nx=True)

    async def eviction_policy(self) -> str | None:
        """Redis's maxmemory-policy, or None if it evicts nothing or will not say."""
        with suppress(ResponseError):
            found = (info.get("maxmemory_policy") for info in await self._store.infos("memory"))
            return next((str(each) for each in found if each not in (None, "noeviction")), None)
        return None


class RekeyedStore:
    """What the worker that re-keys a topic tells those that read the result."""

    def __init__(self, store: Store, source: str) -> None:
        self._redis, self._key = store.redis, store.key("rekeyed", source, "ends")
        self._copied = store.key("rekeyed", source, "copied")

    async def note_copied(self, source_id: str, target_id: str) -> None:
        await self._redis.set(self._copied, f"{source_id} {target_id}")

    async def copied_to(self, target_id: str) -> str | None:
        """The id of the topic that has been copied there."""
        source_id, _, target = (await self._redis.get(self._copied) or b"").decode().partition(" ")
        return source_id if target == target_id else None

    async def note_caught_up(self, ends: list[int]) -> None:
        """Say that all is copied, and where each partition of the internal topic ends."""
        await self._redis.set(self._key, msgspec.json.encode(ends), px=_CAUGHT_UP_MS)

    async def note_behind(self) -> None:
        await self._redis.unlink(self._key)

    async def ends(self) -> list[int] | None:
        """Those ends, or None unless the copy has been caught up lately."""
        ends = await self._redis.get(self._key)
        return msgspec.json.decode(ends, type=list[int]) if ends else None
