"""Makes the keys' forecasts, and that for keys yet to come, add up to the whole feed's.

The feed's total is known far better than the sum of its keys' futures, so the keys give way, each
part as far as it is in doubt. The feed gives way only for what its own rates are slow to show: a
large key that has stopped or has just begun, or steady keys that all disagree with it.

Scaling keeps the proportions within a part. Those are wrong after a change of the whole feed, which
large keys follow or overshoot and small keys miss, and where an untried model takes keys to be
alike. The keys' long-run rates then give the proportions instead.
"""

from typing import NamedTuple

import numpy as np

from models.numerics.arrays import Floats, ratio
from models.volume.common_change import common_share

_UNSTEADY_SD = 0.4
_KEY_SDS, _NEW_ODDS_SD = (0.03, _UNSTEADY_SD, 0.03, _UNSTEADY_SD, 1.2), 0.4
"""The relative errors of the keys' parts, and of the odds that an event is a new key's."""
MIDDLE = slice(1, 4)
"""The parts that may be shared out anew by long-run rates: all but `sure` and `slight`."""


class KeyTotals(NamedTuple):
    """Sums over the living keys, each `[role, horizon]`. They add up over shards."""

    sure: Floats
    busy: Floats
    steady: Floats
    unsteady: Floats
    slight: Floats
    long_run: Floats
    """What their forecasts add to the next shorter horizon's, in the parts of `Scales`."""
    stopped: Floats
    """What those that have stopped are no longer forecast to have."""
    begun: Floats
    """The forecasts of large keys that are new."""
    of_new_keys: Floats
    of_all_keys: Floats
    """The events within the last horizon: those of keys that began within it, and all."""
    untried: Floats
    """Their `MIDDLE` parts, if no blend has been fitted for them yet."""
    usual_squares: Floats
    products: Floats
    departure_squares: Floats
    """The sums of their `Departures`."""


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
    busy: float = 1.0
    """The unsteady part of a key that is large enough to follow a change by itself."""
    steady: float = 1.0
    """Its steady rate, where it is too small to have shown a recent change."""
    unsteady: float = 1.0
    slight: float = 1.0
    """The rest, of keys with more than one event and of those with one."""
    long_run: float = 0.0
    """No part of the forecast, but what its long-run rate would give for the `MIDDLE` parts."""


class Reconciled(NamedTuple):
    feed: float = 0.0
    new_keys: float = 0.0
    scales: Scales = Scales()


def reconciled(
    whole: FeedForecast, totals: KeyTotals, role: int, horizon: int, shorter: Reconciled
) -> Reconciled:
    """Share out the difference between the `whole` feed's mean and its parts, by least squares.

    Only what this horizon adds to the next `shorter` one is moved, so that no mean falls.
    """
    sums = [float(x[role, horizon]) for x in totals]
    of_keys, (long_run, stopped, begun, of_new, of_all, untried, *departures) = sums[:5], sums[5:]
    new_share = max(of_new, 0.0) / (max(of_all, of_new, 0.0) + 1)
    feed, unnoticed = whole.mean, 1 - whole.shifted
    if keys := sum(of_keys) + shorter.feed - shorter.new_keys:
        excess = feed - keys / (1 - new_share)
        feed -= float(np.clip(excess, -begun * unnoticed, stopped * unnoticed))
    added = max(feed - shorter.feed, 0.0)
    parts = np.array([*of_keys, max(feed * new_share - shorter.new_keys, 0.0)])
    if not sum(of_keys) > 0:
        return Reconciled(shorter.feed + added, shorter.new_keys + added)

    # The feed sees a common change that most keys are too small to see.
    needed = ratio(added - parts[:2].sum() - parts[-1], parts[2:-1].sum(), 1.0)
    change = (whole.mean + 1) / (whole.long_run + 1)
    common = float(np.clip(needed, min(change, 1.0), max(change, 1.0)))
    moved = parts * [1.0, 1.0, common, common, common, 1.0]
    variances = (moved * [*_KEY_SDS, _NEW_ODDS_SD * (1 - new_share)]) ** 2
    # Only keys that are sure of themselves may pull the feed along.
    variance = whole.variance * ((moved[0] + moved[2]) * unnoticed / moved.sum()) ** 2
    added += (moved.sum() - added) * variance / (variance + variances.sum() + 1e-300)
    for _ in parts:  # A part that would fall below zero leaves the rest to the others.
        moved = (moved + (added - moved.sum()) * ratio(variances, variances.sum())).clip(0)
        variances *= moved > 0
    *scales, _ = ratio(moved, parts, 1.0).tolist()
    if long_run > 0:
        allotted = moved[MIDDLE].sum()
        share = max(common_share(change, *departures), _refuted_share(untried, long_run, allotted))
        scales[MIDDLE] = [(1 - share) * scale for scale in scales[MIDDLE]]
        scales.append(share * allotted / long_run)
    return Reconciled(shorter.feed + moved.sum(), shorter.new_keys + moved[-1], Scales(*scales))


def _refuted_share(untried: float, long_run: float, allotted: float) -> float:
    """How far long-run rates should replace `untried` forecasts that add up to far too much.

    A model that takes each key for an average one errs on the small keys, so scaling all alike
    would take from those that it has right.
    """
    excess, long_run_error = np.log((np.array([untried, long_run]) + 1) / (allotted + 1))
    if excess <= _UNSTEADY_SD:
        return 0.0
    return float((excess**2 - _UNSTEADY_SD**2) / (excess**2 + long_run_error**2))
