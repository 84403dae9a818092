"""The sliding window: statistics by time bucket, and the events that a refit goes over."""

import math
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import DTypeLike

from models.core.events import Events, Fields, has, joined, mentions
from models.core.settings import ModelSettings
from models.core.statistics import Layout, Statistics
from models.numerics.arrays import Ints
from models.numerics.tables import Table, Tables

BUCKETS = 24
_CHUNKS = 32
"""Past the cap on events, the oldest of about this many chunks goes."""

EVENTS, STATISTICS = "events", "statistics"
"""Scopes of tables."""


@dataclass
class Bucket:
    number: int
    start: float
    end: float


@dataclass
class Chunk:
    """Events in the order that they came, all within one bucket but for late ones."""

    number: int
    bucket: int
    events: int = 0
    earliest: float = math.inf
    latest: float = -math.inf


@dataclass
class Extent:
    """What the window has, apart from its tables."""

    layout: str = ""
    buckets: list[Bucket] = field(default_factory=list)
    """The last one is open."""
    chunks: list[Chunk] = field(default_factory=list)
    chunks_made: int = 0
    dropped_until: float = -math.inf
    """The latest time of an event that is held no more."""

    @property
    def held(self) -> int:
        return sum(chunk.events for chunk in self.chunks)


def bucket_tables(tables: Tables, bucket: Bucket) -> Tables:
    return tables.within(f"{STATISTICS}.{bucket.number}")


def chunk_table(tables: Tables, chunk: Chunk, fields: DTypeLike) -> Table:
    return tables.within(f"{EVENTS}.{chunk.number}").open("rows", fields)


class Window:
    def __init__(
        self,
        settings: ModelSettings,
        fields: Fields,
        layout: Layout,
        tables: Tables,
        extent: Extent,
    ) -> None:
        self._span_s, self._cap = settings.window, settings.max_window_events
        self._dtype, self._tables, self.extent = np.dtype(fields), tables, extent
        self.use_layout(layout)

    @property
    def end(self) -> float:
        """Of the open bucket."""
        return self.extent.buckets[-1].end if self.extent.buckets else -np.inf

    @property
    def statistics(self) -> Statistics:
        """Of the open bucket."""
        return self.statistics_of(self.extent.buckets[-1])

    def statistics_of(self, bucket: Bucket) -> Statistics:
        return Statistics(bucket_tables(self._tables, bucket), self._layout)

    def use_layout(self, layout: Layout) -> None:
        """Statistics of another layout mean nothing any more, and are dropped."""
        self._layout = layout
        if self.extent.layout != layout.name:
            self.extent.layout = layout.name
            self._tables.within(STATISTICS).clear()

    def open_bucket(self, towards: float) -> None:
        """Open the next bucket on the way to a time. A long silence takes two, not thousands."""
        width_s, buckets = self._span_s / BUCKETS, self.extent.buckets
        index = math.floor(towards / width_s)
        start = self.end if buckets else towards
        edges = ((index + step) * width_s for step in (-BUCKETS, 0, 1, 2))
        end = next(edge for edge in edges if edge > start)
        buckets.append(Bucket(buckets[-1].number + 1 if buckets else 0, start, end))

    def events_of(self, chunk: Chunk) -> Table:
        return chunk_table(self._tables, chunk, self._dtype)

    def append(self, events: Events, to: Bucket | None = None) -> None:
        """To the open bucket, unless another is given."""
        extent, size = self.extent, self._cap // _CHUNKS
        bucket = (to or extent.buckets[-1]).number
        while len(events):
            last = extent.chunks[-1] if extent.chunks else None
            if last is None or last.bucket != bucket or last.events >= size:
                extent.chunks.append(last := Chunk(extent.chunks_made, bucket))
                extent.chunks_made += 1
            part, events = events[: size - last.events], events[size - last.events :]
            self.events_of(last).append(part)
            last.events += len(part)
            last.earliest = min(last.earliest, float(part["time"].min()))
            last.latest = max(last.latest, float(part["time"].max()))

    def remove(self, key: int) -> list[Events]:
        """Take out the events that name a key, and return them."""
        removed = []
        for chunk in self.extent.chunks:
            events = self.events_of(chunk).rows
            its = (mentions(events)["key"] == key).reshape(len(events), 1 + has(events, "peer"))
            if (its := its.any(axis=1)).any():
                removed.append(events[its])
                self._drop(chunk)
                self.events_of(chunk).append(events[~its])
                chunk.events -= int(its.sum())
        return removed

    def linked(self, event_id: int) -> tuple[Events, int]:
        """The held events that have this id, and how many name it."""
        held = [self.events_of(chunk).rows for chunk in self.extent.chunks]
        having = [np.zeros(0, self._dtype), *(events[events["id"] == event_id] for events in held)]
        return joined(having), sum(int((events["link"] == event_id).sum()) for events in held)

    def slide(self, clock: float) -> list[tuple[Chunk, Events]]:
        """Drop the buckets that have left the window. Returns the chunks that go, oldest first."""
        buckets, chunks = self.extent.buckets, self.extent.chunks
        while buckets[0].end <= clock - self._span_s:
            bucket_tables(self._tables, buckets.pop(0)).clear()
        dropped = []
        while chunks and (chunks[0].bucket < buckets[0].number or self.extent.held > self._cap):
            chunk = chunks.pop(0)
            dropped.append((chunk, self.events_of(chunk).rows))
            self.extent.dropped_until = max(self.extent.dropped_until, chunk.latest)
            self._drop(chunk)
        return dropped

    def _drop(self, chunk: Chunk) -> None:
        self._tables.within(f"{EVENTS}.{chunk.number}").clear()


def time_order(events: Events) -> Ints:
    """At equal times, earlier roles go first: a click before its conversion."""
    if not events["role"].any():
        return np.argsort(events["time"], kind="stable")
    by_role = np.argsort(events["role"], kind="stable")
    return by_role[np.argsort(events["time"][by_role], kind="stable")]
