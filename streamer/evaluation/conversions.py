"""The measures for `pending`, `rate` and clicks' chances, in the backtest and in the daemon."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from scipy.special import ndtri

from models.numerics.arrays import Array, Bools, Floats, Ints, ratio
from models.volume.intervals import TAIL
from state.conversions.estimates import BASELINES

_LEAST_PROBABILITY = 1e-6
_GROUPS = 10

Entries = Mapping[str, Array] | Array
"""Columns named like those of an `EstimateRing`."""


def pending_scores(entries: Entries) -> dict[str, Any]:
    """Score `pending` against the conversions that `came`."""
    actual = entries["came"]
    covered = (entries["pending_low"] <= actual) & (actual <= entries["pending_high"])
    return _scores(entries, "pending", actual, np.ones(len(actual)), covered)


def rate_scores(entries: Entries, repeat_share: float) -> dict[str, Any]:
    """Score `rate` against the conversions per click of the clicks that came next.

    Each estimate weighs as much as it had such clicks, and all must have some. Their outcome
    scatters around the true rate that the interval is for, so that is widened to allow for it.
    """
    clicks, rate = entries["clicks"], entries["rate"]
    actual = entries["converted"] / clicks
    # The variance of a click's conversions, if each one leads to another with one chance.
    variance = rate * ((1 + repeat_share) / (1 - repeat_share) - rate).clip(0)
    noise = ndtri(1 - TAIL) * np.sqrt(variance / clicks)
    bound = np.where(actual < rate, entries["rate_low"], entries["rate_high"])
    return _scores(
        entries, "rate", actual, clicks, abs(actual - rate) <= np.hypot(bound - rate, noise)
    )


def chance_scores(chances: Floats, converted: Bools) -> dict[str, float | None]:
    """Score clicks' chances of converting. A measure is None if the outcomes cannot give it."""
    chances = chances.astype(float)
    of_outcome = np.where(converted, chances, 1 - chances).clip(_LEAST_PROBABILITY)
    sizes, predicted, actual = by_tenths(chances, converted)
    return {
        "log_loss": float(-np.log(of_outcome).mean()),
        "calibration": float(chances.sum() / converted.sum()) if converted.any() else None,
        "calibration_error": float(np.average(np.abs(predicted - actual), weights=sizes)),
        "auc": _area_under_curve(chances, converted),
    }


def by_tenths(chances: Floats, converted: Bools) -> tuple[Ints, Floats, Floats]:
    """The size, mean chance and converted share of each decile. Equal chances stay together."""
    edges = np.quantile(chances, np.arange(1, _GROUPS) / _GROUPS)
    groups = np.searchsorted(edges, chances)
    sizes = np.bincount(groups)
    predicted, actual = (ratio(np.bincount(groups, x), sizes) for x in (chances, converted))
    return sizes[sizes > 0], predicted[sizes > 0], actual[sizes > 0]


def _area_under_curve(chances: Floats, converted: Bools) -> float | None:
    """How often a click that converted had a higher chance than one that did not. Ties are half."""
    if converted.all() or not converted.any():
        return None
    others, theirs = np.sort(chances[~converted]), chances[converted]
    below = np.searchsorted(others, theirs, "left") + np.searchsorted(others, theirs, "right")
    return float(below.mean() / 2 / len(others))


def _scores(
    entries: Entries, quantity: str, actual: Floats, weights: Floats, covered: Bools
) -> dict[str, Any]:
    mean = float(np.average(actual, weights=weights))
    estimates = {"model": entries[quantity]}
    estimates |= {name: entries[f"{quantity}_{name}"] for name in BASELINES[quantity]}
    return {
        "estimates": len(actual),
        "mean_actual": mean,
        "coverage": float(covered.mean()),
        "by_predictor": {
            name: _errors(values - actual, weights, mean)
            for name, values in estimates.items()
            if not np.isnan(values).any()
        },
    }


def _errors(errors: Floats, weights: Floats, mean_actual: float) -> dict[str, float | None]:
    mae, square, bias = np.average([abs(errors), errors**2, errors], 1, weights).tolist()
    return {
        "mae": mae,
        "rmse": square**0.5,
        "bias": bias,
        "relative_error": mae / mean_actual if mean_actual else None,
        "relative_bias": bias / mean_actual if mean_actual else None,
    }
