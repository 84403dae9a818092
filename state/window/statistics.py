"""The window's statistics, by bucket. They count every event, also past the cap on held ones."""

import math

from models.core.statistics import Layout, Statistics
from models.numerics.tables import Tables
from state.head import Bucket, Extent

BUCKETS = 24
STATISTICS = "statistics"
"""The scope of their tables."""


def bucket_tables(tables: Tables, bucket: Bucket) -> Tables:
    return tables.within(f"{STATISTICS}.{bucket.number}")


class WindowStatistics:
    """Events count in the bucket that is open when they arrive, whatever their time."""

    def __init__(self, span_s: float, layout: Layout, tables: Tables, extent: Extent) -> None:
        self._span_s, self._tables, self._extent = span_s, tables, extent
        self.use_layout(layout)

    @property
    def end(self) -> float:
        """When the open bucket ends."""
        return self._extent.buckets[-1].end if self._extent.buckets else -math.inf

    @property
    def open(self) -> Statistics:
        return self.of(self._extent.buckets[-1])

    @property
    def covered_s(self) -> float:
        """The span that they cover. A change of layout cuts it to what a refit could rebuild."""
        return sum(float(self.of(b).totals.rows["seconds"][0]) for b in self._extent.buckets)

    def of(self, bucket: Bucket) -> Statistics:
        return Statistics(bucket_tables(self._tables, bucket), self._layout)

    def use_layout(self, layout: Layout) -> None:
        """Gather these fields from now on. Statistics of another layout are dropped."""
        self._layout = layout
        if self._extent.layout != layout.name:
            self._extent.layout = layout.name
            self._tables.within(STATISTICS).clear()

    def install(self, rebuilt: Tables) -> None:
        """Take a refit's statistics for the closed buckets that it covered."""
        for bucket in self._extent.buckets[:-1]:
            if (tables := bucket_tables(rebuilt, bucket).copy()).named:
                bucket_tables(self._tables, bucket).replace(tables)

    def open_bucket(self, towards: float) -> None:
        """Open the next bucket on the way to a time. A long silence takes two, not thousands."""
        width_s, buckets = self._span_s / BUCKETS, self._extent.buckets
        index = math.floor(towards / width_s)
        start = self.end if buckets else towards
        edges = ((index + step) * width_s for step in (-BUCKETS, 0, 1, 2))
        end = next(edge for edge in edges if edge > start)
        buckets.append(Bucket(buckets[-1].number + 1 if buckets else 0, start, end))

    def slide(self, clock: float) -> None:
        """Drop the buckets that have left the window."""
        buckets = self._extent.buckets
        while buckets[0].end <= clock - self._span_s:
            bucket_tables(self._tables, buckets.pop(0)).clear()
