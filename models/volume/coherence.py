"""Makes the keys' forecasts, and that for keys yet to come, add up to the whole feed's.

The feed's total is known far better than the sum of its keys' futures, so the keys give way, each
part as far as it is in doubt. The feed gives way only for what its own rates are slow to show: a
large key that has stopped or has just begun, or steady keys that all disagree with it.
"""

from typing import NamedTuple

import numpy as np

from models.numerics.arrays import Floats, ratio

_KEY_SDS, _NEW_ODDS_SD = (0.03, 0.03, 0.4, 1.2), 0.4
"""The relative errors of the keys' parts, and of the odds that an event is a new key's."""


class KeyTotals(NamedTuple):
    """Sums over the living keys, each `[role, horizon]`. They add up over shards."""

    sure: Floats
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
    """Factors for the parts of a key's forecast."""

    sure: float = 1.0
    """What the key's own latest events bear out."""
    steady: float = 1.0
    """Its steady rate, where it is too small to have shown a recent change."""
    unsteady: float = 1.0
    slight: float = 1.0
    """The rest, of keys with more than one event and of those with one."""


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
    parts = np.array([*of_keys, feed * new_share])
    # The feed sees a common change that most keys are too small to see.
    needed = ratio(feed - parts[0] - parts[-1], parts[1:-1].sum(), 1.0)
    common = np.clip(needed, *sorted([(whole.mean + 1) / (long_run + 1), 1.0]))
    moved = parts * [1.0, common, common, common, 1.0]
    variances = (moved * [*_KEY_SDS, _NEW_ODDS_SD * (1 - new_share)]) ** 2
    # Only keys that are sure of themselves may pull the feed along.
    variance *= (moved[:2].sum() * (1 - shifted) / moved.sum()) ** 2
    feed += (moved.sum() - feed) * variance / (variance + variances.sum() + 1e-300)
    for _ in parts:  # A part that would fall below zero leaves the rest to the others.
        moved = (moved + (feed - moved.sum()) * ratio(variances, variances.sum())).clip(0)
        variances *= moved > 0
    *scales, _ = ratio(moved, parts, 1.0).tolist()
    return Reconciled(float(feed), float(moved[-1]), Scales(*scales))
