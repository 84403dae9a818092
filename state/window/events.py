"""The events that a shard holds for refits: the window's newest."""

from collections.abc import Iterator

import numpy as np

from models.core.events import NO_ROLE, Events, joined, mentions
from models.core.settings import ModelSettings
from models.numerics.tables import Table, Tables
from state.head import Bucket, Chunk, Extent

EVENTS = "events"
"""The scope of their tables."""

_CHUNKS = 32
"""Past the cap, the oldest of about this many chunks goes."""


class HeldEvents:
    def __init__(self, settings: ModelSettings, tables: Tables, extent: Extent) -> None:
        self._cap, self._dtype = settings.max_window_events, settings.event_form.dtype
        self._tables, self._extent = tables.within(EVENTS), extent

    def __iter__(self) -> Iterator[Events]:
        """The events of each chunk, oldest first. Later appends leave these arrays alone."""
        return map(self.of, self._extent.chunks)

    def of(self, chunk: Chunk) -> Events:
        rows = self._table(chunk).rows
        return rows[rows["role"] != NO_ROLE] if chunk.erased else rows

    def joined(self, chunks: list[Chunk]) -> Events:
        return joined([np.zeros(0, self._dtype), *map(self.of, chunks)])

    def append(self, events: Events, bucket: Bucket) -> None:
        extent, size = self._extent, self._cap // _CHUNKS
        while len(events):
            last = extent.chunks[-1] if extent.chunks else None
            if last is None or last.bucket != bucket.number or last.events >= size:
                last = Chunk(extent.chunks_made, bucket.number)
                extent.chunks.append(last)
                extent.chunks_made += 1
            part, events = events[: size - last.events], events[size - last.events :]
            self._table(last).append(part)
            last.events += len(part)
            last.earliest = min(last.earliest, float(part["time"].min()))
            last.latest = max(last.latest, float(part["time"].max()))

    def erase(self, key: int) -> Iterator[Events]:
        """Blank the events that name a key, and yield them."""
        for chunk in self._extent.chunks:
            events = blank_events(self._table(chunk), key)
            chunk.events -= len(events)
            chunk.erased += len(events)
            if len(events):
                yield events

    def pop(self) -> tuple[Chunk, Events]:
        """Drop the oldest chunk, and return it with its events."""
        chunk = self._extent.chunks.pop(0)
        self._extent.dropped_until = max(self._extent.dropped_until, chunk.latest)
        events = self.of(chunk)
        self._tables.within(str(chunk.number)).clear()
        return chunk, events

    def _table(self, chunk: Chunk) -> Table:
        return self._tables.open(f"{chunk.number}.rows", self._dtype)


def blank_events(table: Table, key: int) -> Events:
    """Blank the rows that name a key, and return them. No other row moves or is rewritten."""
    named = mentions(table.rows)["key"] == key
    rows = np.flatnonzero(named.reshape(len(table), -1).any(axis=1) if named.any() else [])
    events, blank = table.rows[rows], np.zeros(1, table.rows.dtype)
    blank["role"] = NO_ROLE
    table.put(rows, blank)
    return events
