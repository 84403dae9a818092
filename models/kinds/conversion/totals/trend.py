"""A change that many keys' rates have in common, as when a checkout breaks or a sale begins.

A small key's own conversions would take weeks to show it. So a refit finds the path that the rates
of some share of the keys have taken, and each key follows it as far as its own conversions allow.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy.special import expit, logit

from models.kinds.conversion.totals.changes import Periods, posterior
from models.numerics.arrays import Floats, Ints, ratio, require, sum_by

_ROUNDS = 25
_AMPLE_CONVERSIONS = 200.0
"""A key with more has no more say, or the largest would decide."""
_LEAST_KEYS = 3
_LEAST_CHANGE = 0.05
_LEAST_SUSPICION = 0.02
_MOST_SHARE = 0.98


@dataclass(frozen=True)
class Trend:
    times: Floats
    factors: Floats
    """From each time on, the rate over the present one."""
    share: float
    """Of the keys, those that follow."""

    @classmethod
    def fitted(
        cls, periods: Periods, starts: Floats, changed: Floats, day_s: float, unsteadiness: float
    ) -> Self | None:
        """Fit by EM to keys' periods, which have these `starts`. None if rates have stayed.

        The search starts from the keys that have most likely `changed`, by their own conversions.
        """
        key, (times, places) = _keys(periods), np.unique(starts, return_inverse=True)
        totals = sum_by(key, periods.counts)
        if np.count_nonzero(totals) < _LEAST_KEYS:
            return None
        log_odds = np.full(len(times), -np.inf)
        np.maximum.at(
            log_odds, places, np.where(np.diff(key, prepend=-1), -np.inf, periods.log_odds)
        )
        days = max((times[-1] - times[0]) / day_s, 1.0)
        trend, following = cls(times, np.ones(len(times)), 0.5), changed + _LEAST_SUSPICION
        for _ in range(_ROUNDS):
            rates = ratio(totals, sum_by(key, periods.exposures * trend.at(starts)))
            weights = following / (1 + totals / _AMPLE_CONVERSIONS)
            weights /= 1 + unsteadiness * (weights @ totals) / days
            counts = sum_by(places, periods.counts * weights[key])
            exposures = sum_by(places, periods.exposures * (rates * weights)[key])
            common = Periods(np.array([0, len(times)]), counts, exposures, log_odds.clip(-30))
            path = posterior(common, np.ones(1), 2.0).means
            trend = cls(times, path / path[-1], trend.share)
            following = trend.following(periods, starts)
            # A key with no conversions says nothing of the share.
            known = totals / (totals + 10)
            share = (known @ following + 0.5) / (known.sum() + 1)
            trend = cls(times, trend.factors, min(float(share), _MOST_SHARE))
        return trend if np.abs(np.log(trend.factors)).max() > _LEAST_CHANGE else None

    def at(self, times: Floats) -> Floats:
        return self.factors[(np.searchsorted(self.times, times, "right") - 1).clip(0)]

    def following(self, periods: Periods, starts: Floats) -> Floats:
        """Each key's chance of being one that follows."""
        key, factors = _keys(periods), self.at(starts)
        exposures, counts = sum_by(key, periods.exposures), sum_by(key, periods.counts)
        usual = ratio(sum_by(key, periods.exposures * factors), exposures, 1.0)
        gains = sum_by(key, periods.counts * np.log(factors)) - counts * np.log(usual)
        return expit(logit(self.share) + gains)

    def verify(self) -> None:
        require("the trend's times", self.times, (max(self.times.size, 1),), -np.inf)
        require("the trend", self.factors, self.times.shape, 1e-300)
        require("the trend's share", [self.share, 1 - self.share], (2,), 1e-300)


def _keys(periods: Periods) -> Ints:
    return np.repeat(np.arange(len(periods.bounds) - 1), np.diff(periods.bounds))
