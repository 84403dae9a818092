"""Makes the keys' forecasts, and that for keys yet to come, add up to the whole feed's.

The feed's total is known far better than the sum of its keys' futures, so the keys give way, each
part as far as it is in doubt. The feed gives way only for what its own rates are slow to show: a
large key that has stopped or has just begun, or steady keys that all disagree with it.
"""

from typing import NamedTuple

import numpy as np

from models.numerics.arrays import Floats, ratio

_STEADY_SD, _UNSTEADY_SD, _SLIGHT_SD, _NEW_ODDS_SD = 0.03, 0.4, 1.2, 0.4
"""The relative errors of the parts."""


class KeyTotals(NamedTuple):
    """Sums over the living keys, each `[role, horizon]`. They add up over shards."""

    shifted: Floats
    steady: Floats
    unsteady: Floats
    slight: Floats
    """The parts of their forecasts, as in `Scales`."""
    stopped: Floats
    """What those that have stopped are no longer forecast to have."""
    begun: Floats
    """The forecasts of large keys that are new."""
    of_new_keys: Floats
    of_all_keys: Floats
    """The events within the last horizon: those of keys that began within it, and all."""


class FeedForecast(NamedTuple):
    """The whole feed's forecast, before the keys have had a say."""

    mean: float
    variance: float
    """That among the blend's candidates."""
    shifted: float
    """How far it has followed a sudden change, from zero to one."""
    long_run: float
    """The forecast at its long-run rate."""


class Scales(NamedTuple):
    """Factors for the parts of a key's forecast: what follows a shift of its own level, what is its
    own steady rate, and the rest, which is `slight` if the key has only one event to go by.
    """

    shifted: float = 1.0
    steady: float = 1.0
    unsteady: float = 1.0
    slight: float = 1.0


class Reconciled(NamedTuple):
    feed: float
    new_keys: float
    scales: Scales


def reconciled(whole: FeedForecast, totals: KeyTotals, role: int, horizon: int) -> Reconciled:
    """Share out the difference between the `whole` feed's mean and its parts, by least squares."""
    feed, variance, shifted, long_run = whole
    *of_keys, stopped, begun, of_new, of_all = (float(x[role, horizon]) for x in totals)
    new_share = max(of_new, 0.0) / (max(of_all, of_new, 0.0) + 1)
    if not sum(of_keys) > 0:
        return Reconciled(feed, feed, Scales())
    excess = feed - sum(of_keys) / (1 - new_share)
    feed -= float(np.clip(excess, -begun * (1 - shifted), stopped * (1 - shifted)))
    parts = moved = np.array([*of_keys, feed * new_share])
    # The feed sees a common change that most keys are too small to see.
    steady_sd = np.clip(abs(np.log((whole.mean + 1) / (long_run + 1))), _STEADY_SD, _UNSTEADY_SD)
    deviations = [_STEADY_SD, steady_sd, _UNSTEADY_SD, _SLIGHT_SD, _NEW_ODDS_SD * (1 - new_share)]
    variances = (parts * deviations) ** 2
    # Only keys that are sure of themselves may pull the feed along.
    variance *= ((parts[0] + parts[1] * _STEADY_SD / steady_sd) * (1 - shifted) / parts.sum()) ** 2
    feed += (parts.sum() - feed) * variance / (variance + variances.sum() + 1e-300)
    for _ in parts:  # A part that would fall below zero leaves the rest to the others.
        moved = (moved + (feed - moved.sum()) * ratio(variances, variances.sum())).clip(0)
        variances *= moved > 0
    *scales, _ = ratio(moved, parts, 1.0).tolist()
    return Reconciled(float(feed), float(moved[-1]), Scales(*scales))
