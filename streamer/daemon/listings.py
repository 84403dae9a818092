"""Keeping a model's members and missing parties published, beside the main loop as it is slow."""

import asyncio
import time
from contextlib import suppress

import msgspec
import numpy as np

from models.core.contract import MemberReporter, MissingPartyFinder
from models.core.events import Events, in_time_order, joined
from models.numerics.arrays import Floats
from state.shard import Shard
from state.store.connection import REDIS_ERRORS
from state.versions import Version
from streamer.output.documents import member_documents
from streamer.services.servers import ModelStore

_REVISED = 2_000
"""How many of the newest incomplete records are revised as events come."""
_REST = 3
"""After an update it rests this many times as long as that took."""


class Listings:
    def __init__(self, store: ModelStore, shard: Shard) -> None:
        self._store, self._shard = store, shard
        self._task: asyncio.Task[None] | None = None
        self._rests_until = 0.0
        self._members_of = 0
        self._attributed: tuple[int, int] | None = None
        self._known: Floats = np.zeros(0)
        """The times of the incomplete records that have been published."""

    async def update(self, *, wait: bool) -> None:
        """Call right after a commit. Without `wait`, it is skipped while the last one goes on."""
        if self._task and (wait or self._task.done()):
            await self._task
            self._task = None
        if wait:
            await self._update()
        elif not self._task and time.monotonic() >= self._rests_until:
            self._task = asyncio.create_task(self._in_background())

    def stop(self) -> None:
        if self._task:
            self._task.cancel()

    async def _in_background(self) -> None:
        started = time.monotonic()
        with suppress(*REDIS_ERRORS):  # The main loop meets the same trouble, and deals with it.
            await self._update()
        self._rests_until = time.monotonic() + _REST * (time.monotonic() - started)

    async def _update(self) -> None:
        version, listings = self._shard.version, self._store.listings
        outputs, number = version.model.extra_outputs, version.info.version
        if outputs.members and version.info.fit and self._members_of != number:
            documents = await asyncio.to_thread(self._members, outputs.members, version)
            await listings.put_members(documents)
            self._members_of = number
        if finder := outputs.missing_parties:
            progress = number, sum(self._shard.head.seen) if finder.enabled else 0
            if progress != self._attributed:
                await (self._attribute(finder) if finder.enabled else listings.clear_missing())
                self._attributed = progress

    def _members(self, reporter: MemberReporter, version: Version) -> dict[str, bytes]:
        names, facts = reporter.members()
        documents = member_documents(self._store.name, version, names, facts)
        return dict(zip(names, documents, strict=True))

    async def _attribute(self, model: MissingPartyFinder) -> None:
        shard = self._shard
        held, names = list(shard.window.events), shard.names[:].tolist()
        oldest = shard.head.clock - shard.settings.window
        if held:
            since, times, documents = await asyncio.to_thread(self._revised, model, held, names)
            await self._store.listings.put_missing(documents, since, oldest)
            self._known = times

    def _revised(
        self, model: MissingPartyFinder, held: list[Events], names: list[str]
    ) -> tuple[float, Floats, list[tuple[bytes, float]]]:
        """From when on records are revised, the times of all, and the revised documents."""
        events = in_time_order(joined(held))
        rows = np.flatnonzero(model.incomplete(events))
        times = events["time"][rows]
        due = np.append(times[-_REVISED:], np.setdiff1d(times, self._known))
        since = float(due.min(initial=np.inf))
        found = model.attribute(events, rows[times >= since], names)
        return since, times, [(msgspec.json.encode(each), each["time"]) for each in found]
