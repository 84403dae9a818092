"""A shard's window as a refit sees it, read from the shard's tables."""

from collections.abc import Sequence
from copy import copy
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from models.core.contract import Model
from models.core.events import Batch, History, joined, mentions
from models.core.settings import ModelSettings
from models.core.statistics import Layout, Statistics, Sums
from models.numerics.arrays import Floats
from models.numerics.tables import Tables
from state.attribution import ClickIndex
from state.forecasts.log import JOURNAL
from state.head import Head
from state.ingest.encoding import NAMES, Encoder, type_table
from state.keyed.keys import ROSTER, KeyNames
from state.keyed.state import TRACKER, KeyedState
from state.shard import LIVE, ORIGIN
from state.versions import Periods
from state.window.window import (
    EVENTS,
    STATISTICS,
    Chunk,
    Extent,
    bucket_tables,
    chunk_table,
    time_order,
)

FOR_STEP = (NAMES, STATISTICS, JOURNAL)
"""The scopes of the tables that a step needs."""

_REPLAYED_AT_ONCE = 50_000


def for_refit(settings: ModelSettings) -> tuple[str, ...]:
    return NAMES, ORIGIN, EVENTS, JOURNAL, *[f"{LIVE}.{ROSTER}"] * (not settings.independent)


@dataclass(frozen=True)
class Snapshot:
    head: Head
    tables: Tables

    def statistics(self, model: Model, ignored: Periods = ()) -> list[Sums]:
        """Of each bucket that is complete and clear of `ignored`, if they suit `model`."""
        if self.head.extent.layout != model.layout.name:
            return []
        types = type_table(self.tables).rows.tolist()
        # The open bucket lacks exposure unless it is settled, as it is before the first fit.
        return [
            Statistics(bucket_tables(self.tables, bucket), model.layout).named(types)
            for bucket in self.head.extent.buckets[: -1 if self.head.fit else None]
            if not any(start < bucket.end and bucket.start < end for start, end in ignored)
        ]


@dataclass(frozen=True)
class Stretch:
    """Of a shard's window, for a refit that is spread over machines."""

    start: float = -np.inf
    end: float = np.inf

    @classmethod
    def dividing(cls, extent: Extent, count: int) -> list["Stretch"]:
        """Up to so many, with about as many events in each."""
        chunks = sorted((chunk for chunk in extent.chunks if chunk.events), key=lambda c: c.latest)
        totals = np.cumsum([chunk.events for chunk in chunks])
        lasts = (
            {int(np.abs(totals - totals[-1] * n / count).argmin()) for n in range(1, count)}
            if chunks
            else set()
        )
        cuts = {chunks[at].latest for at in lasts} - {chunk.latest for chunk in chunks[-1:]}
        edges = sorted(
            cut for cut in cuts if cut > max(extent.dropped_until, extent.buckets[0].start)
        )
        return [cls(*ends) for ends in pairwise([-np.inf, *edges, np.inf])]

    def chunks(self, extent: Extent) -> list[Chunk]:
        return [c for c in extent.chunks if c.latest >= self.start and c.earliest < self.end]


WHOLE = Stretch()


class Past:
    """The events that a snapshot holds, and the state that they start from."""

    def __init__(
        self,
        settings: ModelSettings,
        snapshot: Snapshot,
        stretch: Stretch = WHOLE,
        origin: Tables | None = None,
    ) -> None:
        """A later stretch takes the `boundary` of the one before as its `origin`."""
        self._settings, self._head, self._stretch = settings, snapshot.head, stretch
        blank = settings.model()
        encoder = Encoder(settings, blank.event_fields, snapshot.tables)
        self._types, self._feature_values = encoder.types, list(encoder.feature_values())
        self._words = encoder.spellings.words if encoder.spellings else []
        roster = None if settings.independent else KeyNames(snapshot.tables.within(LIVE))
        self._members = roster.names.tolist() if roster else []
        chunks = [
            chunk_table(snapshot.tables, c, blank.event_fields)
            for c in stretch.chunks(self._head.extent)
        ]
        events = joined([np.zeros(0, blank.event_fields), *(c.rows for c in chunks)])
        # Links that came before their target can be followed now.
        links = ClickIndex()
        links.add(events)
        links.resolve(events)
        events = events.take(time_order(events))
        self.events = events[slice(*np.searchsorted(events["time"], [stretch.start, stretch.end]))]
        self._tables = origin or snapshot.tables.within(ORIGIN)
        self._start_at(-np.inf)

    def boundary(self) -> Tables:
        """The state as its stretch ends."""
        (rest := copy(self))._start_at(self._stretch.end)
        return rest._tables

    def histories(self, ignored: Periods, until: float = np.inf) -> list[History]:
        """One for each stretch between ignored periods. Their events still excite what follows."""
        until = min(until, self._stretch.end)
        histories, rest, end = [], self, min(until, np.nextafter(self._head.clock, np.inf))
        for stop, resume in (*ignored, (np.inf, np.inf)):
            if rest._start < min(stop, end):
                histories.append(rest.history(min(stop, until)))
            if resume >= end:
                break
            if resume > rest._start:
                rest = copy(rest)
                rest._start_at(resume)
        return histories

    def history(self, until: float = np.inf) -> History:
        """The window, or the part of it before `until`."""
        ttl_s, end = self._settings.lifetime_s, max(min(until, self._head.clock), self._start)
        keyed, held = (
            self._settings.keyed,
            self.events[: np.searchsorted(self.events["time"], until)],
        )
        events = mentions(held)
        if (by_key := np.argsort(events["key"], kind="stable") if keyed else None) is not None:
            events = events.take(by_key)
        times, carried = events["time"], self._keys.table.rows

        slots, opens = self._keys.find(events["key"]), np.ones(len(events), bool)
        opens[1:] = events["key"][1:] != events["key"][:-1]
        previous = np.roll(times, 1)
        previous[opens] = np.append(carried["last"], 0.0)[slots[opens]]
        arrival = (times > previous + ttl_s) | (opens & (slots < 0))
        firsts = np.flatnonzero(opens | arrival)
        sizes, born = np.diff(firsts, append=len(events)), arrival[firsts]
        numbers = np.where(born, len(carried) + np.cumsum(born) - 1, slots[firsts])
        lives = np.repeat(numbers, sizes)

        life_start = np.append(np.full(len(carried), self._start), times[arrival])
        last: Floats = np.append(carried["last"], times[arrival])
        last[numbers] = np.maximum(last[numbers], times[firsts + sizes - 1])
        life_end = np.clip(last + ttl_s, life_start, end)
        life_end[np.flatnonzero(~self._keys.in_use)] = self._start

        batch = Batch(events, lives, arrival)
        if by_key is not None and not self._settings.independent:
            batch = batch.take(np.argsort(by_key)).for_events(held)
        elif len(firsts) > 1:
            batch = batch.take(np.argsort(lives, kind="stable"))
        return History(
            batch,
            self._tables.within(TRACKER),
            self._began,
            self._start,
            end,
            life_start,
            life_end,
            self._types,
            self._feature_values,
            self._members,
            self._words,
            continues=self._start == self._stretch.start,
        )

    def replayed(self, model: Model) -> Tables:
        """Its stretch's share of what the closed buckets would hold, had `model` been in use."""
        tables, rebuilt = self._tables.copy(), Tables()
        population = KeyedState(self._settings, model, tables, self._types)
        population.tracker.settle(self._start, Statistics(Tables(), model.layout))
        times = np.ascontiguousarray(self.events["time"])
        for bucket in self._head.extent.buckets[:-1]:
            if (until := min(bucket.end, self._stretch.end)) <= max(self._start, bucket.start):
                continue
            statistics = Statistics(bucket_tables(rebuilt, bucket), model.layout)
            start, end = np.searchsorted(times, [bucket.start, until])
            for first in range(start, end, _REPLAYED_AT_ONCE):
                population.advance(
                    self.events[first : min(first + _REPLAYED_AT_ONCE, end)], statistics
                )
            population.elapse(until, statistics)
            population.tracker.settle(until, statistics)
        return rebuilt

    @property
    def start(self) -> float:
        return self._start

    def _start_at(self, time: float) -> None:
        """Fold into the origin the events before `time`, and late ones from before its clock."""
        self._tables = self._tables.copy()
        origin = KeyedState(self._settings, self._settings.model(), self._tables, self._types)
        self._start = max(time, origin.clock)
        early = int(np.searchsorted(self.events["time"], self._start))
        origin.advance(self.events[:early], None)
        origin.elapse(self._start, None)
        self._began, self._keys, self.events = origin.began, origin.keys, self.events[early:]


def whole_buckets(head: Head, layout: Layout, start: float, parts: Sequence[Tables]) -> Tables:
    """The sum of a shard's stretches' rebuilt statistics, without those that began before it."""
    total = Tables()
    for bucket in (bucket for bucket in head.extent.buckets[:-1] if bucket.start >= start):
        statistics = Statistics(bucket_tables(total, bucket), layout)
        for part in (Statistics(bucket_tables(tables, bucket), layout) for tables in parts):
            statistics.absorb(part, np.arange(len(part.by_type)))
    return total
