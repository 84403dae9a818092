"""Published predictions. They lie outside the commit, so each write checks what it replaces."""

import math
from collections.abc import Sequence

from state.store.connection import Store

# Documents start with their shard and commit number, so that no JSON is parsed here.
# ARGV: shard, commit number, lifetime in milliseconds, then a document for each key, empty to
# delete it. Returns the positions of keys that another shard has published.
_PUBLISH = """
local shard, commit, foreign = ARGV[1], tonumber(ARGV[2]), {}
for index, key in ipairs(KEYS) do
  local start, document = redis.call('GETRANGE', key, 0, 47), ARGV[index + 3]
  local its_shard, its_commit = string.match(start, '^{"shard":(%w+),"commit":(%d+)')
  if its_shard and its_shard ~= shard then
    foreign[#foreign + 1] = index - 1
  elseif not its_commit or tonumber(its_commit) <= commit then
    if document == '' then redis.call('DEL', key)
    elseif ARGV[3] == '0' then redis.call('SET', key, document)
    else redis.call('SET', key, document, 'PX', ARGV[3]) end
  end
end
return foreign
"""


class PredictionStore:
    def __init__(self, store: Store, model: str, key_ttl_s: float) -> None:
        self._store, self._stem = store, store.key("prediction", model)
        self._lifetime_ms = math.ceil(key_ttl_s * 1000)

    async def get(self, key: str | None) -> bytes | None:
        return await self._store.redis.get(self._stem if key is None else f"{self._stem}:{key}")

    async def put(
        self, shard: int, commit: int, keys: Sequence[str], documents: Sequence[bytes]
    ) -> list[str]:
        """Returns the keys that were left alone because another shard has them too."""
        names = [f"{self._stem}:{key}" for key in keys]
        foreign = await self._store.run(
            _PUBLISH, names, [shard, commit, self._lifetime_ms, *documents]
        )
        return [keys[position] for position in foreign]

    async def delete(self, shard: int, commit: int, keys: Sequence[str]) -> None:
        await self.put(shard, commit, keys, [b""] * len(keys))

    async def put_feed(self, commit: int, document: bytes) -> None:
        await self._store.run(_PUBLISH, [self._stem], ["null", commit, 0, document])

    async def clear_key(self, key: str) -> None:
        await self._store.redis.unlink(f"{self._stem}:{key}")

    async def clear(self) -> None:
        await self._store.redis.unlink(self._stem)
        async for names in self._store.scan(f"{self._stem}:*"):
            await self._store.redis.unlink(*names)
