"""What the worker that re-keys a topic tells those that read the result."""

import msgspec

from state.store.connection import Store

_LIFETIME_MS = 3_000


class RekeyedStore:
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
        await self._redis.set(self._key, msgspec.json.encode(ends), px=_LIFETIME_MS)

    async def note_behind(self) -> None:
        await self._redis.unlink(self._key)

    async def ends(self) -> list[int] | None:
        """Those ends, or None unless the copy has been caught up lately."""
        return msgspec.json.decode(
            await self._redis.get(self._key) or b"null", type=list[int] | None
        )
