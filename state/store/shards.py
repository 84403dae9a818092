"""Shards in Redis: a head, and a hash of pages for each table. One script writes them together."""

import secrets
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from models.settings import ModelSettings
from models.statistics import Sums
from models.tables import Table, Tables
from state.codec import decode, decode_table, encode, encode_pages
from state.errors import RefusedError, StateError
from state.history import Snapshot
from state.shard import Head, Shard
from state.store.connection import Store

# KEYS: the head, then tables. ARGV: owner, expected commit number, head, summary, then for each
# table: whether to drop it first, a list of `field:size`, and the values end to end. The client
# takes longer over an argument than Redis over a write, so pages share arguments.
_COMMIT = """
local stored = redis.call('HMGET', KEYS[1], 'owner', 'commit')
if stored[1] ~= ARGV[1] or (stored[2] or '0') ~= ARGV[2] then return 0 end
for index = 2, #KEYS do
  local drop, sizes, values = unpack(ARGV, 3 * index - 1, 3 * index + 1)
  if drop == '1' then redis.call('UNLINK', KEYS[index]) end
  local done = 0
  for field, size in string.gmatch(sizes, '(%w+):(%d+)') do
    redis.call('HSET', KEYS[index], field, string.sub(values, done + 1, done + size))
    done = done + size
  end
end
redis.call('HSET', KEYS[1], 'head', ARGV[3], 'summary', ARGV[4])
return redis.call('HINCRBY', KEYS[1], 'commit', 1)
"""


@dataclass(frozen=True)
class _StoredHead:
    head: Head
    meaning: dict[str, str]
    tables: list[str]


@dataclass(frozen=True)
class Standing:
    """What other workers need to know of a shard."""

    head: Head
    commit: int
    summary: Sums


class ShardStore:
    """All shards of one model."""

    def __init__(
        self, store: Store, model: str, settings: ModelSettings, meaning: dict[str, str]
    ) -> None:
        self.store, self.model, self.settings, self.meaning = store, model, settings, meaning
        self._registry = f"{store.tagged('model', model)}:shards"

    def key(self, number: int, name: str = "head") -> str:
        return f"{self.store.tagged('shard', self.model, number)}:{name}"

    async def numbers(self) -> list[int]:
        return sorted(map(int, await self.store.redis.smembers(self._registry)))

    async def claim(self, number: int) -> tuple["Claim", Snapshot | None]:
        """Become the shard's only writer. The snapshot is None if nothing was ever committed."""
        await self._stored_head(number)  # A worker with other settings must not fence the owner.
        token = secrets.token_hex(16)
        await self.store.redis.sadd(self._registry, number)
        await self.store.redis.hset(self.key(number), "owner", token)
        commit, snapshot = await self._read(number, ("",))
        return Claim(self, number, token, commit, snapshot), snapshot

    async def snapshot(self, number: int) -> Snapshot | None:
        return (await self._read(number, ("",)))[1]

    async def snapshots(self, scopes: Sequence[str]) -> dict[int, Snapshot]:
        """Each shard as of its last commit, with the tables whose names start with `scopes`."""
        found = {number: (await self._read(number, scopes))[1] for number in await self.numbers()}
        return {number: snapshot for number, snapshot in found.items() if snapshot}

    async def standings(self) -> dict[int, Standing]:
        numbers, pipeline = await self.numbers(), self.store.redis.pipeline(transaction=False)
        for number in numbers:
            pipeline.hmget(self.key(number), "head", "commit", "summary")
        return {
            number: Standing(
                self._checked(number, head).head,
                int(commit),
                decode(summary, Sums, self.key(number)),
            )
            for number, (head, commit, summary) in zip(
                numbers, await pipeline.execute(), strict=True
            )
            if head
        }

    async def _read(self, number: int, scopes: Sequence[str]) -> tuple[int, Snapshot | None]:
        def wanted(stored: _StoredHead) -> list[str]:
            return [name for name in stored.tables if name.startswith(tuple(scopes))]

        stored = await self._stored_head(number)
        while stored:
            names, transaction = wanted(stored), self.store.redis.pipeline()
            transaction.hmget(self.key(number), "head", "commit")
            for name in names:
                transaction.hgetall(self.key(number, name))
            (head, commit), *contents = await transaction.execute()
            stored = self._checked(number, head) if head else None
            # A commit between the two reads may have added tables.
            if stored and wanted(stored) == names:
                tables = {n: decode_table(contents.pop(0), self.key(number, n)) for n in names}
                return int(commit), Snapshot(stored.head, Tables(tables))
        return 0, None

    async def _stored_head(self, number: int) -> _StoredHead | None:
        head = await self.store.redis.hget(self.key(number), "head")
        return self._checked(number, head) if head else None

    def _checked(self, number: int, data: bytes) -> _StoredHead:
        stored = decode(data, _StoredHead, self.key(number))
        for setting in stored.meaning | self.meaning:
            was, now = stored.meaning.get(setting, "unset"), self.meaning.get(setting, "unset")
            if was != now:
                raise StateError(
                    f"The state of model {self.model} was built with {setting} = {was}, and it is "
                    f"now {now}. Change it back, give the model a new name, or forget the state "
                    f"with `streamer reset CONFIG {self.model}`."
                )
        return stored


class Claim:
    """The right to write one shard, until someone else claims it."""

    def __init__(
        self, shards: ShardStore, number: int, token: str, commits: int, loaded: Snapshot | None
    ) -> None:
        self.number, self.commits = number, commits
        self._shards, self._token = shards, token
        self._stored: dict[str, Table] = dict(loaded.tables.named) if loaded else {}

    async def commit(self, shard: Shard, summary: Sums) -> None:
        """Write what changed. After any error the shard in memory must be dropped."""
        tables, shards = shard.tables.named, self._shards
        keys = [shards.key(self.number)]
        head = _StoredHead(shard.head, shards.meaning, list(tables))
        arguments: list[Any] = [self._token, self.commits, encode(head), encode(summary)]
        for name in self._stored.keys() - tables.keys():
            keys.append(shards.key(self.number, name))
            arguments += 1, b"", b""
        for name, table in tables.items():
            rows, new = table.take_changed(), self._stored.get(name) is not table
            if new or len(rows):
                sizes, values = bytearray(), bytearray()
                for field, page in encode_pages(table, np.arange(len(table)) if new else rows):
                    sizes += b"%s:%d " % (field, len(page))
                    values += page
                keys.append(shards.key(self.number, name))
                arguments += int(new), sizes, values
        self._stored = dict(tables)
        if not await shards.store.run(_COMMIT, keys, arguments):
            raise RefusedError(
                f"shard {self.number} of model {shards.model} has another owner or history"
            )
        self.commits += 1
