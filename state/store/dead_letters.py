"""The newest refused records, as a capped Redis list of JSON documents."""

from collections.abc import Sequence

from state.store.connection import Store


class DeadLetterStore:
    def __init__(self, store: Store, keep: int) -> None:
        self._store = store
        self._redis, self._key, self._keep = store.redis, store.key("dead-letters"), keep

    async def add(self, letters: Sequence[bytes]) -> None:
        if letters:
            transaction = self._store.transaction().rpush(self._key, *letters)
            await transaction.ltrim(self._key, -self._keep, -1).execute()

    async def all(self) -> list[bytes]:
        """Oldest first."""
        return await self._redis.lrange(self._key, 0, -1)

    async def remove(self, letters: Sequence[bytes]) -> None:
        pipeline = self._redis.pipeline(transaction=False)
        for letter in letters:
            pipeline.lrem(self._key, 0, letter)
        await pipeline.execute()

    async def replace(self, letters: Sequence[bytes]) -> None:
        transaction = self._store.transaction().execute_command("UNLINK", self._key)
        await (transaction.rpush(self._key, *letters) if letters else transaction).execute()
