"""The run-off triangle of conversions, and the simple estimates that are read off it."""

import math
from functools import cached_property
from typing import NamedTuple

import numpy as np

from models.numerics.arrays import Floats, ratio

_AGES = 64
_MOST_RECENT = 256
RATE_PERIODS = 4
"""A `rate` is held against the clicks of so many periods after it."""


class Estimate(NamedTuple):
    pending: float
    rate: float


class Periods(NamedTuple):
    """How time is cut up for a triangle."""

    width_s: float
    ages: int
    """In how many periods a click can convert, its own included."""
    recent: int
    """How many make up the window."""

    @classmethod
    def of(cls, longest_s: float, window_s: float, unit_s: float) -> "Periods":
        """Periods that are whole multiples of `unit_s`."""
        least_s = max(longest_s / _AGES, window_s / _MOST_RECENT)
        width_s = max(math.ceil(least_s / unit_s), 1) * unit_s
        return cls(width_s, math.ceil(longest_s / width_s) + 1, max(round(window_s / width_s), 1))

    @property
    def cohorts(self) -> int:
        """How many have clicks that can convert within the window."""
        return self.recent + self.ages - 1


class Triangle:
    """Clicks by period, and their conversions by how many periods later they came.

    The last cohort is that of the period which has just ended. Delays are judged by the conversions
    of the last `recent` periods.
    """

    def __init__(self, clicks: Floats, conversions: Floats, recent: int) -> None:
        """`clicks[cohort]` and `conversions[cohort, age]`, which are zero for ages yet to come."""
        self._clicks, self._conversions, self._recent = clicks, conversions, recent
        self._totals = conversions.cumsum(axis=1)
        cohorts, ages = conversions.shape
        reached = np.arange(cohorts)[::-1]
        self._ages = reached.clip(max=ages - 1)
        periods_ago = reached[:, None] - np.arange(ages)
        self._is_recent = (periods_ago >= 0) & (periods_ago < recent)

    @cached_property
    def masses(self) -> Floats:
        """By age: the conversions per click."""
        return ratio(self._recent_sums(self._conversions), self._clicks @ self._is_recent)

    def chain_ladder(self) -> Estimate:
        """Each cohort's total grows from one age to the next as those of older cohorts have.

        See Mack (1993). The rate is that of the window's clicks, once they are fully grown.
        """
        earlier = self._totals - self._conversions
        factors = ratio(self._recent_sums(self._totals), self._recent_sums(earlier), 1.0)
        so_far = self._totals[:, -1]
        eventual = so_far * _products_after(factors)[self._ages]
        rate = ratio(eventual[-self._recent :].sum(), self._clicks[-self._recent :].sum())
        return Estimate(float((eventual - so_far).sum()), float(rate))

    def kaplan_meier(self) -> Estimate:
        """For a triangle of first conversions: at each age, a share of waiting clicks converts."""
        waiting = (self._clicks[:, None] - self._totals + self._conversions).clip(0)
        hazards = ratio(self._recent_sums(self._conversions), self._recent_sums(waiting))
        stays = 1 - hazards.clip(max=1)
        unconverted = (self._clicks - self._totals[:, -1]).clip(0)
        pending = unconverted @ (1 - _products_after(stays)[self._ages])
        return Estimate(float(pending), float(1 - stays.prod()))

    def _recent_sums(self, cells: Floats) -> Floats:
        return (cells * self._is_recent).sum(axis=0)


def _products_after(factors: Floats) -> Floats:
    """For each place: the product of the later factors."""
    return np.append(np.cumprod(factors[:0:-1])[::-1], 1.0)
