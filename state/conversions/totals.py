"""A shard's clicks and conversions by period, from which the live baselines are made."""

from typing import Self

import numpy as np

from models.core.events import Fields
from models.numerics.arrays import Array, Floats, Ints, ints
from models.numerics.tables import Tables
from state.conversions.links import Links
from state.conversions.triangle import Periods, Triangle

_COUNTS = "clicks", "unlinked", "conversions", "firsts"
_SPARE_ROWS = 8
"""For the open period, and for conversions that are dated before a click in a later one."""


class PeriodTotals:
    """A ring with a row for each period. A conversion counts in the period that it came in, by its
    age there, so that a commit changes one row.
    """

    def __init__(self, tables: Tables, periods: Periods) -> None:
        self._periods = periods
        fields: Fields = [("period", "f8"), ("clicks", "f8"), ("unlinked", "f8")]
        fields += [(name, "f8", (periods.ages,)) for name in ("conversions", "firsts")]
        self._ring = tables.open("totals", fields)
        self._ring.grow(periods.cohorts + _SPARE_ROWS)

    def add(self, click_times: Floats, links: Links, unlinked: int, now: float) -> None:
        periods, counts = np.unique(self._period_of(click_times), return_counts=True)
        self._count("clicks", periods, counts)
        if unlinked:
            self._count("unlinked", self._period_of(np.array([now])), np.array([unlinked]))
        came = self._period_of(links.time)
        ages = came - self._period_of(links.click_time)
        self._count("conversions", came, np.ones(len(came)), ages)
        self._count("firsts", came, links.is_first, ages)

    def triangle(self, now: float, *, firsts: bool = False) -> Triangle:
        """Of the periods that have ended by `now`, with all conversions or each click's first."""
        rows, periods = self.ended(now), self._periods
        came = np.arange(periods.cohorts)[:, None] + np.arange(periods.ages)
        by_period = np.pad(rows["firsts" if firsts else "conversions"], [(0, periods.ages), (0, 0)])
        return Triangle(rows["clicks"], by_period[came, np.arange(periods.ages)], periods.recent)

    def ended(self, now: float) -> Array:
        """The rows of the last periods that have ended by `now`, oldest first."""
        wanted = np.arange(-self._periods.cohorts, 0) + int(now // self._periods.width_s)
        rows = self._ring.rows[wanted % len(self._ring)]
        rows[rows["period"] != wanted] = 0
        return rows

    def absorb(self, other: Self, share: float) -> None:
        theirs = other._ring.rows[other._ring.rows["period"] != 0]
        for name in _COUNTS:
            self._count(name, ints(theirs["period"]), share * theirs[name])

    def _count(self, name: str, periods: Ints, counts: Array, *ages: Ints) -> None:
        if not len(periods):
            return
        ring, rows = self._ring.rows, periods % len(self._ring)
        newest = ring["period"].copy()
        np.maximum.at(newest, rows, periods)
        ring[newest > ring["period"]] = 0
        ring["period"] = newest
        held = newest[rows] == periods
        np.add.at(ring[name], tuple(index[held] for index in (rows, *ages)), counts[held])
        self._ring.touch(rows[held])

    def _period_of(self, times: Floats) -> Ints:
        return ints(np.floor(times / self._periods.width_s))
