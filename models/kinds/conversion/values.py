"""The values of conversions, summed by order of magnitude so that a stray one can be left out.

One mistyped amount would otherwise make the mean. Sums by magnitude add up over buckets and shards
and do not depend on the order of events, so a stray is found even if it came first.
"""

from typing import Self

import numpy as np

from models.core.events import MAX_VALUE, Events
from models.numerics.arrays import Floats, Ints, floats, ints, ratio, sum_by, sum_rows
from models.numerics.tables import Tables
from models.process.traces import IntervalCounts, Traces

COUNT, TOTAL, SQUARES, NEGATIVE = range(4)
_EDGES = np.append(1e-100, 10.0 ** np.arange(-9, 16))
SUMS_SHAPE = len(_EDGES) + 1, 4
"""`[magnitude, sum]`. Magnitude zero is for values of zero. Only format 1 has `NEGATIVE` ones."""

_STRAY_RATIO = 50.0
"""A lone value is a stray if it is this many times the root mean square of the smaller ones."""
_STRAY_POWER = 4
"""The ratio grows with this power of their number, since large values that recur are real."""


def value_sums(conversions: Events) -> tuple[Floats, Floats]:
    """The sums of the conversions' values, and of the sizes of the refunds'."""
    valued = conversions.compress(np.isfinite(conversions["value"]))
    values = np.abs(valued["value"]).clip(max=MAX_VALUE)  # Format 1 holds larger ones.
    columns = np.column_stack([values**0, values, values**2, 0 * values])
    amounts = valued["amount"][:, None]
    gross, refunds = (
        sum_rows(_magnitudes(values), columns * each, SUMS_SHAPE[0])
        for each in (amounts, amounts == 0)
    )
    return gross, refunds


def without_strays(sums: Floats) -> Floats:
    """The rows of `sums` that lie below all strays."""
    for first in np.flatnonzero(sums[1:, COUNT]) + 1:
        smaller, count = sums[1:first].sum(axis=0), sums[first:, COUNT].sum()
        least = _STRAY_RATIO * count**_STRAY_POWER * _root_mean_square(smaller)
        if smaller[COUNT] >= 2 * count and _root_mean_square(sums[first]) > least:
            return without_strays(sums[:first])
    return sums


def value_limit(sums: Floats) -> float:
    """The size above which a key's values count as strays, given the sums that have none."""
    usual = _root_mean_square(sums[1:].sum(axis=0))
    return max(_STRAY_RATIO * usual, 10 * max(map(_root_mean_square, sums))) or MAX_VALUE


class KeyValues:
    """Each key's decayed count and sum of values, apart for each sign and order of magnitude.

    They are held as traces of the type `4 * magnitude + 2 * is_negative + is_sum`.
    """

    def __init__(self, tables: Tables, rate: float) -> None:
        self._traces = Traces(tables.within("magnitudes"), np.array([rate]))
        if old := tables.pop("values"):  # Format 1 has one time, count and sum for each key.
            slots = np.flatnonzero(old.rows[:, 1])
            times, counts, totals = np.nan_to_num(old.rows[slots]).T
            largest = MAX_VALUE * counts
            self.add(slots, times, totals.clip(-largest, largest) / counts, counts)

    def add(self, slots: Ints, times: Floats, values: Floats, counts: Floats) -> None:
        values, times = values.clip(-MAX_VALUE, MAX_VALUE), floats(times)
        types = 4 * _magnitudes(values) + 2 * np.signbit(values)
        for is_sum, amounts in enumerate([floats(counts), counts * np.abs(values)]):
            self._traces.add_counts(slots, types + is_sum, IntervalCounts.at(times, amounts))

    def at(self, slots: Ints, now: float, limit: float) -> tuple[Floats, Floats]:
        """`[key, is_negative]`: counts and sizes, without magnitudes whose mean is over `limit`."""
        bounds, rows = self._traces.of(slots)
        key = np.repeat(np.arange(len(slots)), np.diff(bounds))
        types, amounts = self._traces.types(rows), self._traces.counts(rows, now)[:, 0]
        counts, sums = amounts * (types % 2 == 0), amounts * (types % 2 == 1)
        pair = np.unique(key << 32 | types // 2, return_inverse=True)[1]
        kept = (sum_by(pair, sums - limit * counts) <= 0)[pair]
        places, size = 2 * key + (types >> 1 & 1), 2 * len(slots)
        count, total = (sum_by(places, kept * each, size).reshape(-1, 2) for each in (counts, sums))
        return count, total

    def remove(self, slots: Ints) -> None:
        self._traces.remove(slots)

    def absorb(self, other: Self, theirs: Ints, ours: Ints) -> None:
        self._traces.absorb(other._traces, theirs, ours, np.arange(4 * SUMS_SHAPE[0]))


def _magnitudes(values: Floats) -> Ints:
    return ints(np.searchsorted(_EDGES, np.abs(values), "right"))


def _root_mean_square(sums: Floats) -> float:
    return float(np.sqrt(ratio(sums[SQUARES], sums[COUNT])))
