"""A window spread over the workers of a Dask cluster.

Each reads its share from a frozen copy in Redis. Whatever it makes of that, Dask can make again
elsewhere, so a worker that dies costs only time.
"""

import asyncio
import secrets
from collections.abc import AsyncIterator, Callable, Iterable, Mapping, Sequence
from concurrent.futures import CancelledError
from contextlib import asynccontextmanager, suppress
from dataclasses import dataclass
from functools import partial
from typing import Any, Generic, TypeVar

from connectors.errors import requires_extra
from models.core.parts import Remote
from models.core.settings import ModelSettings
from models.numerics.tables import Tables
from state.errors import StateError
from state.head import Head
from state.snapshot import FOR_FORECASTER, Snapshot, for_refit, for_stretch
from state.store.connection import REDIS_ERRORS, Address, Store
from state.store.shards import ShardStore
from state.window.history import WHOLE, Past, Stretch
from streamer.errors import RunError

_Part = TypeVar("_Part")
_Made = TypeVar("_Made")

_PATIENCE_S = 10.0
_EVENT_BYTES = 100
"""A rough figure. A share that seems to have no size would be moved about freely."""


@dataclass(frozen=True)
class Held(Generic[_Part]):
    parts: list[_Part]
    events: int

    def __sizeof__(self) -> int:
        return self.events * _EVENT_BYTES


class OnDask(Remote[_Part]):
    def __init__(self, client: Any, shares: Sequence[Any]) -> None:
        self._client, self._shares = client, shares

    def __len__(self) -> int:
        return len(self._shares)

    def ask(self, questions: Mapping[int, Callable[[Sequence[_Part]], _Made]]) -> list[_Made]:
        submit = self._client.submit
        asked = [submit(_answer, ask, self._shares[n], pure=False) for n, ask in questions.items()]
        try:
            return list(self._client.gather(asked))
        except (CancelledError, OSError) as error:
            raise RunError(f"the Dask cluster went away ({error})") from error

    def keep(self, function: Callable[[Sequence[_Part]], Iterable[_Made]]) -> "OnDask[_Made]":
        submit = self._client.submit
        return OnDask(self._client, [submit(_made, function, s, pure=False) for s in self._shares])


@dataclass(frozen=True)
class _Copy:
    """How a Dask worker finds the frozen shards."""

    address: Address
    model: str
    settings: ModelSettings
    meaning: dict[str, str]
    name: str

    def load(
        self, number: int, head: Head, stretch: Stretch, origin: Tables | None
    ) -> Held[tuple[int, Past]]:
        scopes = for_stretch(self.settings, head, stretch, with_origin=origin is None)
        snapshot = asyncio.run(self._read(number, scopes))
        if not snapshot:
            raise StateError("the copy of the window in Redis is gone")
        past = snapshot.past(self.settings, stretch, origin)
        return Held([(number, past)], len(past.times))

    async def _read(self, number: int, scopes: list[str]) -> Snapshot | None:
        store = Store(self.address)
        try:
            shards = ShardStore(store, self.model, self.settings, self.meaning, self.name)
            return await shards.snapshot(number, scopes)
        finally:
            await store.close()


@asynccontextmanager
async def distribute_to_dask(
    shards: ShardStore, scheduler: str, lifetime_s: float
) -> AsyncIterator[tuple[dict[int, Snapshot], OnDask[tuple[int, Past]]]]:
    """Yields the shards' heads and forecast logs, and their pasts as held by the cluster."""
    client, workers = await asyncio.to_thread(_joined, scheduler)
    frozen = shards.frozen(f"frozen-{secrets.token_hex(4)}:")
    try:
        await shards.copy_to(frozen, for_refit(shards.settings), lifetime_s)
        snapshots = await frozen.snapshots(FOR_FORECASTER)
        address = frozen.store.address
        copy = _Copy(address, frozen.model, frozen.settings, frozen.meaning, frozen.copy)
        heads = {number: s.head for number, s in snapshots.items() if any(s.head.seen)}
        shares = await asyncio.to_thread(_distributed, client, workers, copy, heads)
        yield snapshots, OnDask(client, shares)
    finally:
        await asyncio.to_thread(client.close)
        with suppress(*REDIS_ERRORS):
            await frozen.thaw()


def _joined(scheduler: str) -> tuple[Any, list[str]]:
    """Connect to the cluster. Returns a client and the workers' addresses."""
    with requires_extra("dask", "refits.dask"):
        import distributed
    try:
        client = distributed.Client(scheduler, timeout=_PATIENCE_S, set_as_default=False)
    except OSError as error:
        raise RunError(f"the Dask scheduler at {scheduler} is not answering") from error
    workers = sorted(client.nthreads())
    if not workers:
        client.close()
        raise RunError(f"the Dask scheduler at {scheduler} has no workers")
    return client, workers


def _distributed(
    client: Any, workers: list[str], copy: _Copy, heads: Mapping[int, Head]
) -> list[Any]:
    """Each stretch goes to the worker with the fewest events, and waits for the one before it."""
    total = sum(head.extent.held for head in heads.values())
    loads, pasts = dict.fromkeys(workers, 0.0), {worker: list[Any]() for worker in workers}
    submit = partial(client.submit, allow_other_workers=True, pure=False)
    for number, head in sorted(heads.items(), key=lambda each: -each[1].extent.held):
        count = round(len(workers) * head.extent.held / max(total, 1))
        by_time = copy.settings.divisible == "by time"
        stretches = Stretch.dividing(head.extent, count) if by_time else [WHOLE]
        origin = None
        for stretch in stretches:
            worker = min(loads, key=loads.__getitem__)
            loads[worker] += head.extent.held / len(stretches) + 1
            past = submit(partial(copy.load, number, head, stretch), origin, workers=[worker])
            pasts[worker].append(past)
            origin = None if stretch is stretches[-1] else submit(_boundary, past, workers=[worker])
    return [submit(_together, *its, workers=[worker]) for worker, its in pasts.items() if its]


def _boundary(held: Held[tuple[int, Past]]) -> Tables:
    return held.parts[0][1].boundary()


def _together(*shares: Held[_Part]) -> Held[_Part]:
    return Held([part for held in shares for part in held.parts], sum(h.events for h in shares))


def _answer(function: Callable[[Sequence[_Part]], _Made], held: Held[_Part]) -> _Made:
    return function(held.parts)


def _made(function: Callable[[Sequence[_Part]], Iterable[_Made]], held: Held[_Part]) -> Held[_Made]:
    return Held(list(function(held.parts)), held.events)
