"""The training window as a refit sees it: laid out for a fit, and replayed under its result."""

from collections.abc import Sequence
from copy import copy
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from models.core.contract import Model
from models.core.events import Batch, History, mentions, time_order
from models.core.settings import ModelSettings
from models.core.statistics import Layout, Statistics
from models.numerics.arrays import Floats
from models.numerics.tables import Tables
from state.attribution import ClickIndex
from state.head import Chunk, Extent, Head
from state.ingest.encoding import Encoder
from state.keyed.names import KeyNames
from state.keyed.state import LIVE, TRACKER, KeyedState
from state.versions import Periods
from state.window.events import HeldEvents
from state.window.statistics import bucket_tables
from state.window.training import ORIGIN

_REPLAYED_AT_ONCE = 50_000


@dataclass(frozen=True)
class Stretch:
    """A span of a shard's window, for a refit that is spread over machines."""

    start: float = -np.inf
    end: float = np.inf

    @classmethod
    def dividing(cls, extent: Extent, count: int) -> list["Stretch"]:
        """Cut a window into up to `count` stretches, with about as many events in each."""
        chunks = sorted((chunk for chunk in extent.chunks if chunk.events), key=lambda c: c.latest)
        totals = np.cumsum([chunk.events for chunk in chunks])
        shares = range(1, count) if chunks else ()
        lasts = {int(np.abs(totals - totals[-1] * n / count).argmin()) for n in shares}
        cuts = {chunks[at].latest for at in lasts} - {chunk.latest for chunk in chunks[-1:]}
        edges = sorted(
            cut for cut in cuts if cut > max(extent.dropped_until, extent.buckets[0].start)
        )
        return [cls(*ends) for ends in pairwise([-np.inf, *edges, np.inf])]

    def chunks(self, extent: Extent) -> list[Chunk]:
        return [c for c in extent.chunks if c.latest >= self.start and c.earliest < self.end]


WHOLE = Stretch()


class Past:
    """The events that a shard holds, in time order, and the state that they start from."""

    def __init__(
        self,
        settings: ModelSettings,
        head: Head,
        tables: Tables,
        stretch: Stretch = WHOLE,
        origin: Tables | None = None,
    ) -> None:
        """A later stretch takes the `boundary` of the one before as its `origin`."""
        self._settings, self._head, self._stretch = settings, head, stretch
        encoder = Encoder(settings, tables)
        self._types, self._feature_values = encoder.types, list(encoder.feature_values())
        self._words = encoder.spellings.words if encoder.spellings else []
        self._members = [] if settings.independent else KeyNames(tables.within(LIVE))[:].tolist()
        chunks = stretch.chunks(head.extent)
        events = HeldEvents(settings, tables, head.extent).joined(chunks)
        # Conversions that came before their clicks can be attributed now.
        clicks = ClickIndex(settings.event_form)
        clicks.add(events)
        clicks.resolve(events)
        order = time_order(events)
        order = order[slice(*np.searchsorted(events["time"][order], [stretch.start, stretch.end]))]
        self.events = events.take(order)
        self._arrived_in = np.repeat([c.bucket for c in chunks], [c.events for c in chunks])[order]
        self._tables = origin or tables.within(ORIGIN)
        self._start_at(-np.inf)

    def boundary(self) -> Tables:
        """The keyed state at the end of the stretch."""
        rest = copy(self)
        rest._start_at(self._stretch.end)
        return rest._tables

    def histories(self, ignored: Periods, until: float = np.inf) -> list[History]:
        """A history for each span between ignored periods, whose events still excite the next."""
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
        held = self.events[: np.searchsorted(self.events["time"], until)]
        events = mentions(held)
        by_key = np.argsort(events["key"], kind="stable") if self._settings.keyed else None
        if by_key is not None:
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
        """This stretch's share of what the closed buckets would hold, had `model` been in use.

        As in the stream, a late event counts in the bucket that it arrived in. If that is still
        open, it has the event already. One older than the origin is left out, as in the fit.
        """
        rebuilt = Tables()
        state = KeyedState(self._settings, model, self._tables.copy(), self._types)
        state.settle(self._start, Statistics(Tables(), model.layout))
        for bucket in self._head.extent.buckets[:-1]:
            rows = np.flatnonzero(self._arrived_in == bucket.number)
            until = min(bucket.end, self._stretch.end)
            if until <= max(self._start, bucket.start) and not len(rows):
                continue
            statistics = Statistics(bucket_tables(rebuilt, bucket), model.layout)
            for first in range(0, len(rows), _REPLAYED_AT_ONCE):
                state.advance(self.events.take(rows[first:][:_REPLAYED_AT_ONCE]), statistics)
            state.elapse(until, statistics)
            state.settle(state.clock, statistics)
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
        self._arrived_in = self._arrived_in[early:]


def whole_buckets(head: Head, layout: Layout, start: float, parts: Sequence[Tables]) -> Tables:
    """Add up the stretches' rebuilt statistics, leaving out buckets that began before `start`."""
    total = Tables()
    for bucket in (bucket for bucket in head.extent.buckets[:-1] if bucket.start >= start):
        statistics = Statistics(bucket_tables(total, bucket), layout)
        for part in (Statistics(bucket_tables(tables, bucket), layout) for tables in parts):
            statistics.absorb(part, np.arange(len(part.by_type)))
    return total
