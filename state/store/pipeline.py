"""What Redis holds for a pipeline as a whole."""

from contextlib import suppress

from redis.exceptions import ResponseError

from state.store.codec import FORMAT
from state.store.connection import Store
from state.store.lease import Lease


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
