"""What a model publishes beside its predictions: its members, and the missing parties."""

from collections.abc import Iterable, Mapping
from itertools import islice

from state.store.connection import Store

_AT_ONCE = 1_000


class ListingStore:
    def __init__(self, store: Store, model: str) -> None:
        self._store, self._redis = store, store.redis
        self._members, self._missing = store.key("members", model), store.key("missing", model)

    async def member(self, name: str) -> bytes | None:
        return await self._redis.hget(self._members, name)

    async def put_members(self, documents: Mapping[str, bytes]) -> None:
        """Replace all members' documents. A member who stays is never without one."""
        entries = iter(documents.items())
        while part := dict(islice(entries, _AT_ONCE)):
            await self._redis.hset(self._members, mapping=part)
        if await self._redis.hlen(self._members) > len(documents):
            stored = self._redis.hscan_iter(self._members, count=_AT_ONCE)
            gone = [name async for name, _ in stored if name.decode() not in documents]
            await self._redis.hdel(self._members, *gone)

    async def missing(self, most: int) -> list[bytes]:
        """The records that lack a party, newest first."""
        return await self._redis.zrevrange(self._missing, 0, most - 1)

    async def put_missing(
        self, documents: Iterable[tuple[bytes, float]], since: float, oldest: float
    ) -> None:
        """Replace the records from `since` on by these, by time. Any before `oldest` go."""
        transaction = self._store.transaction().zremrangebyscore(self._missing, since, "+inf")
        if scored := dict(documents):
            transaction.zadd(self._missing, scored)
        await transaction.zremrangebyscore(self._missing, "-inf", f"({oldest!r}").execute()

    async def clear_missing(self) -> None:
        await self._redis.unlink(self._missing)

    async def clear(self) -> None:
        await self._redis.unlink(self._members)
        await self.clear_missing()
