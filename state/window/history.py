"""The training window as a refit sees it: laid out for a fit, and replayed under its result."""

from collections.abc import Iterator, Sequence
from copy import deepcopy
from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np

from models.core.contract import Model
from models.core.events import TOTALS, History, Linked, in_time_order, time_order
from models.core.settings import ModelSettings
from models.core.statistics import Layout, Statistics
from models.numerics.arrays import Floats
from models.numerics.tables import Tables
from state.attribution.linker import LINK_SAMPLE
from state.attribution.sample import LinkSample
from state.head import Chunk, Extent, Head
from state.ingest.encoding import Encoder
from state.keyed.keys import Keys
from state.keyed.names import KeyNames
from state.keyed.state import LIVE, TRACKER, KeyedState
from state.versions import Periods
from state.window.events import HeldEvents
from state.window.recording import Common, Recording
from state.window.sample import SAMPLE, Sample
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
        if extent.sampling.share:
            return [cls()]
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
    """What a refit learns from in one shard: the held events, or past the cap a sample."""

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
        self._common = Common(
            list(encoder.types),
            list(encoder.feature_values()),
            [] if settings.independent else KeyNames(tables.within(LIVE))[:].tolist(),
            list(encoder.spellings.words) if encoder.spellings else [],
            _linked(settings, head, tables),
        )
        chunks = stretch.chunks(head.extent)
        events = HeldEvents(settings, tables, head.extent).joined(chunks)
        order = time_order(events)
        order = order[slice(*np.searchsorted(events["time"][order], [stretch.start, stretch.end]))]
        origin = origin or tables.within(ORIGIN)
        self.held = Recording(settings, self._common, events.take(order), origin, head.clock)
        arrived_in = np.repeat([c.bucket for c in chunks], [c.events for c in chunks])[order]
        self._arrived_in = arrived_in[len(order) - len(self.held.events) :]
        sampled = list(self._sampled(tables)) if head.extent.sampling.share else []
        self._learned = sampled if any(len(each.events) for each in sampled) else [self.held]

    @property
    def times(self) -> Floats:
        """Those of the events that `histories` has."""
        return np.sort(np.concatenate([each.events["time"] for each in self._learned]))

    def boundary(self) -> Tables:
        """The keyed state at the end of the stretch."""
        return self.held.since(self._stretch.end).origin

    def histories(self, ignored: Periods = (), until: float = np.inf) -> list[History]:
        until = min(until, self._stretch.end)
        found = (history for each in self._learned for history in each.histories(ignored, until))
        return [replace(h, continues=h.start == self._stretch.start) for h in found]

    def replayed(self, model: Model) -> Tables:
        """This stretch's share of what the closed buckets would hold, had `model` been in use.

        As in the stream, a late event counts in the bucket that it arrived in. If that is still
        open, it has the event already. One older than the origin is left out, as in the fit.
        """
        rebuilt = Tables()
        state = KeyedState(self._settings, model, self.held.origin.copy(), self._common.types)
        state.settle(self.held.start, Statistics(Tables(), model.layout))
        for bucket in self._head.extent.buckets[:-1]:
            rows = np.flatnonzero(self._arrived_in == bucket.number)
            until = min(bucket.end, self._stretch.end)
            if until <= max(self.held.start, bucket.start) and not len(rows):
                continue
            statistics = Statistics(bucket_tables(rebuilt, bucket), model.layout)
            for first in range(0, len(rows), _REPLAYED_AT_ONCE):
                state.advance(self.held.events.take(rows[first:][:_REPLAYED_AT_ONCE]), statistics)
            state.elapse(until, statistics)
            state.settle(state.clock, statistics)
        return rebuilt

    def _sampled(self, tables: Tables) -> Iterator[Recording]:
        """Sample the held events like the older ones, or the newest hours would outweigh those."""
        settings, head, types = self._settings, self._head, self._common.types
        origin = KeyedState(settings, settings.model(), tables.within(ORIGIN).copy(), types)
        sampling, room = deepcopy(head.extent.sampling), settings.max_window_events
        sample = Sample(settings, types, tables.within(SAMPLE).copy(), sampling, origin, room)
        for events in filter(len, HeldEvents(settings, tables, head.extent)):
            sample.add(in_time_order(events))
        for part in sample.starts.parts(sample.segments, *sample.events):
            events, end = in_time_order(part.events), min(part.end, head.clock)
            yield Recording(
                settings, self._common, events, part.origin, end, part.segments, sampling.share
            )


def _linked(settings: ModelSettings, head: Head, tables: Tables) -> Linked | None:
    if not head.linking:
        return None
    sample, live = (
        LinkSample(settings, tables.within(LINK_SAMPLE), head.linking),
        tables.within(LIVE),
    )
    keys, state = Keys(live, settings).table.rows, live.within(TRACKER).within(TOTALS)
    reach_s = min(settings.link_limits[0], head.clock - head.linking.dropped_until)
    missing = head.unreported(head.clock)
    return Linked(sample.clicks, sample.conversions, state, keys, head.clock, missing, reach_s)


def whole_buckets(
    head: Head, layout: Layout, start: float, parts: Sequence[Tables], *, empty_older: bool = False
) -> Tables:
    """Add up the stretches' rebuilt statistics for the buckets that began at `start` or later.

    Older ones cannot be rebuilt. They are left out, so that they stay as they are, or made empty.
    """
    total = Tables()
    for bucket in head.extent.buckets[:-1]:
        if bucket.start >= start or empty_older:
            statistics = Statistics(bucket_tables(total, bucket), layout)
            for tables in parts if bucket.start >= start else ():
                part = Statistics(bucket_tables(tables, bucket), layout)
                statistics.absorb(part, np.arange(len(part.by_type)))
    return total
