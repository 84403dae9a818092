"""How many events each input has had, whatever their keys and types."""

import math

import numpy as np

from models.durations import WEEK
from models.numerics.arrays import Array, Floats, Ints, distinct, ints
from models.numerics.kernels import kernel
from models.numerics.tables import Tables
from models.process.traces import (
    COUNTS,
    TIME,
    IntervalCounts,
    add_counts,
    add_events,
    blank_trace,
    counts_at,
)
from models.volume.local_time import QUARTER

RATES = 1 / 4.0 ** np.arange(2, 11)
"""At which counts fade: over 16 seconds to 12 days."""

SPAN_S = 12 * WEEK
_QUARTERS = round(SPAN_S / QUARTER)
_WEEKS = 4
_LEAST_PIECES = 12


class Traffic:
    """Faded counts, and a ring of counts by quarter hour."""

    def __init__(self, tables: Tables, roles: int) -> None:
        self._roles = np.arange(roles)
        self._faded = tables.open("faded", float, (COUNTS + len(RATES),))
        self._faded.grow(roles, blank_trace(RATES))
        self._ring = tables.open("quarters", [("quarter", "i8"), ("counts", "f8", (roles,))])
        self._ring.grow(_QUARTERS, (np.iinfo(np.int64).min, 0.0))

    def add(self, times: Floats, roles: Ints) -> None:
        """`times` are in order."""
        add_events(self._faded.rows, RATES, roles, times)
        self._faded.touch()
        self._add_to_ring(times, roles, None)

    def add_counts(self, spread: IntervalCounts, roles: Ints) -> None:
        add_counts(self._faded.rows, RATES, roles, spread)
        self._faded.touch()
        cells, which = np.unique([*spread[:2], roles], axis=1, return_inverse=True)
        pieces = max(math.ceil(spread.spans_s.max() / QUARTER), _LEAST_PIECES)
        times = (cells[0, :, None] + np.outer(cells[1], np.arange(0.5, pieces) / pieces)).ravel()
        amounts, order = np.bincount(which.ravel(), spread.amounts) / pieces, np.argsort(times)
        self._add_to_ring(times[order], ints(cells[2])[order // pieces], amounts[order // pieces])

    def _add_to_ring(self, times: Floats, roles: Ints, amounts: Floats | None) -> None:
        quarters = (times // QUARTER).astype(np.int64)
        first = max(int(quarters[0]), int(quarters[-1]) - _QUARTERS + 1)
        kept = slice(np.searchsorted(quarters, first), None)
        steps, which = distinct(quarters[kept] - first)
        size = len(self._roles)
        counts = np.bincount(
            which * size + roles[kept],
            None if amounts is None else amounts[kept],
            len(steps) * size,
        )

        quarters, ring = first + steps, self._ring.rows
        current = quarters >= ring["quarter"][quarters % _QUARTERS]
        totals = (self.counts(quarters) + counts.reshape(-1, size))[current].clip(0)
        rows = quarters[current] % _QUARTERS
        ring["quarter"][rows], ring["counts"][rows] = quarters[current], totals
        self._ring.touch(rows)

    def absorb(self, other: "Traffic", share: float) -> None:
        """Add that share of its counts."""
        ours, theirs = self._faded.rows, other._faded.rows
        now = max(ours[:, TIME].max(), theirs[:, TIME].max())
        if now > -np.inf:
            ours[:, COUNTS:] = self.recent(now) + share * other.recent(now)
            ours[:, TIME] = now
        ring = self._ring.rows
        quarters = np.maximum(ring["quarter"], other._ring.rows["quarter"])
        counts = [
            each._ring.rows["counts"] * (each._ring.rows["quarter"] == quarters)[:, None]
            for each in (self, other)
        ]
        ring["quarter"], ring["counts"] = quarters, counts[0] + share * counts[1]

    def counts(self, quarters: Ints) -> Floats:
        """`[quarter, role]`"""
        ring, rows = self._ring.rows, quarters % _QUARTERS
        return ring["counts"][rows] * (ring["quarter"][rows] == quarters)[:, None]

    def recent(self, now: float) -> Floats:
        """`[role, rate]`"""
        return counts_at(self._faded.rows, RATES, self._roles, np.full(len(self._roles), now))

    def rules(self, now: float, began: float, horizon_s: float) -> Floats:
        """`[role, rule]`. While the feed is too young for a rule, the one before it stands in."""
        span_s = min(horizon_s, now - began, SPAN_S / 2)
        # A horizon of over a week would reach from the same hours into the future.
        weeks_ago = (now - (back + math.ceil(horizon_s / WEEK)) * WEEK for back in range(_WEEKS))
        starts = [start for start in weeks_ago if start >= max(began, now - SPAN_S + QUARTER)]
        spans = np.array([(now - span_s, now), *((start, start + horizon_s) for start in starts)])
        counts = _between(self._ring.rows, len(self._roles), spans, now)
        counts[0] *= horizon_s / max(span_s, 1e-9)
        weeks = counts[1:] if starts else counts
        return np.array([counts[0], weeks[0], weeks.sum(axis=0) / len(weeks)]).T


@kernel
def _between(ring: Array, roles: int, spans: Floats, now: float) -> Floats:
    """`[span, role]`. Events are taken to be spread over as much of their quarter as has passed."""
    counts = np.zeros((len(spans), roles))
    for n in range(len(spans)):
        start, end = spans[n, 0], spans[n, 1]
        for quarter in range(int(start // QUARTER), int(end // QUARTER) + 1):
            row, opens = ring[quarter % len(ring)], quarter * QUARTER
            closes = min(opens + QUARTER, now)
            inside_s = min(closes, end) - max(opens, start)
            if row["quarter"] == quarter and inside_s > 0:
                for role in range(roles):
                    counts[n, role] += row["counts"][role] * inside_s / (closes - opens)
    return counts
