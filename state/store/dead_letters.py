"""The newest refused records, as a capped Redis list of JSON documents."""

from collections.abc import Mapping, Sequence

from state.store.connection import Store

# KEYS: the list. ARGV: pairs of a letter and its replacement, which is empty to remove it.
_EDIT = """
local changes = {}
for at = 1, #ARGV, 2 do changes[ARGV[at]] = ARGV[at + 1] end
for at, letter in ipairs(redis.call('LRANGE', KEYS[1], 0, -1)) do
  if changes[letter] then redis.call('LSET', KEYS[1], at - 1, changes[letter]) end
end
redis.call('LREM', KEYS[1], 0, '')
"""


class DeadLetterStore:
    def __init__(self, store: Store, keep: int) -> None:
        self._store = store
        self._redis, self._key, self._keep = store.redis, store.key("dead-letters"), keep

    async def add(self, letters: Sequence[bytes]) -> None:
        if letters:
            transaction = self._store.transaction().rpush(self._key, *letters)
            await transaction.ltrim(self._key, -self._keep, -1).execute()

    async def all(self) -> list[bytes]:
        """The stored letters, oldest first."""
        return await self._redis.lrange(self._key, 0, -1)

    async def edit(self, changes: Mapping[bytes, bytes | None]) -> None:
        """Replace these letters, or with None remove them. Any appended meanwhile stay."""
        pairs = [part for old, new in changes.items() for part in (old, new or b"")]
        await self._store.run(_EDIT, [self._key], pairs)

    async def clear(self) -> None:
        await self._redis.unlink(self._key)
