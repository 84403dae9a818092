"""A lock in Redis that runs out when its holder stops renewing it."""

import asyncio
import secrets
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager, suppress

from state.store.connection import REDIS_ERRORS, Store

_LIFETIME_MS = 6_000
_EXTEND = """
if redis.call('GET', KEYS[1]) ~= ARGV[1] then return 0 end
return redis.call('PEXPIRE', KEYS[1], ARGV[2])
"""


class Lease:
    """It can be lost unnoticed, so a write that depends on it must check the token too."""

    def __init__(self, store: Store, key: str) -> None:
        self._store, self.key = store, key

    async def is_held(self) -> bool:
        return bool(await self._store.redis.exists(self.key))

    @asynccontextmanager
    async def if_free(self) -> AsyncIterator[str | None]:
        """Yields the holder's token, or None if someone else has the lease."""
        async with self._holding() as token:
            taken = await self._store.redis.set(self.key, token, nx=True, px=_LIFETIME_MS)
            yield token if taken else None

    @asynccontextmanager
    async def seized(self) -> AsyncIterator[str]:
        """Take the lease from whoever has it."""
        async with self._holding() as token:
            await self._store.redis.set(self.key, token, px=_LIFETIME_MS)
            yield token

    @asynccontextmanager
    async def when_free(self) -> AsyncIterator[str]:
        while True:
            async with self.if_free() as token:
                if token:
                    yield token
                    return
            await asyncio.sleep(0.01)

    @asynccontextmanager
    async def _holding(self) -> AsyncIterator[str]:
        """Begins before the lease is asked for, so that a cancelled request gives it back too."""
        token = secrets.token_hex(16)
        renewing = asyncio.create_task(self._keep(token))
        try:
            yield token
        finally:
            renewing.cancel()
            await self._extend(token, 0)

    async def _keep(self, token: str) -> None:
        task = asyncio.current_task()
        while task and not task.cancelling():
            await asyncio.sleep(_LIFETIME_MS / 4_000)
            await self._extend(token, _LIFETIME_MS)

    async def _extend(self, token: str, milliseconds: int) -> None:
        with suppress(*REDIS_ERRORS):
            await self._store.run(_EXTEND, [self.key], [token, milliseconds])
