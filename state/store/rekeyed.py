"""Word from the worker that re-keys a topic to those that read the result."""

import msgspec

from state.store.connection import Store

_LIFETIME_MS = 3_000


class RekeyedStore:
    def __init__(self, store: Store, source: str) -> None:
        self._redis, self._key = store.redis, store.key("rekeyed", source)

    async def note_caught_up(self, ends: list[int]) -> None:
        """With the end of each partition of the internal topic."""
        await self._redis.set(self._key, msgspec.json.encode(ends), px=_LIFETIME_MS)

    async def note_behind(self) -> None:
        await self._redis.unlink(self._key)

    async def ends(self) -> list[int] | None:
        """None unless it has been caught up lately."""
        return msgspec.json.decode(
            await self._redis.get(self._key) or b"null", type=list[int] | None
        )
