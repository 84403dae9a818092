"""A key's rate as a step function of time (a product partition model; Barry and Hartigan 1992).

A key's time is cut into periods, each with a Poisson count of conversions and an exposure. Before
each period the rate may change, at the given odds. The first rate has a Gamma prior from the key's
peers, and each later one a wide Gamma prior around the key's mean. One pass forwards and one
backwards sum over all the ways to place changes.
"""

import math
from typing import NamedTuple

import numpy as np

from models.numerics.arrays import Floats, Ints
from models.numerics.kernels import inlined, kernel

_SHAPE_AFTER_CHANGE = 2.0
_NEGLIGIBLE = 1e-3
_HALVINGS = 10


class Periods(NamedTuple):
    """The periods of key `n` are `bounds[n] : bounds[n + 1]`, oldest first."""

    bounds: Ints
    counts: Floats
    exposures: Floats
    log_odds: Floats


class Rates(NamedTuple):
    """What is known of the rate, with a row for each period."""

    means: Floats
    deviations: Floats
    """Of the rate in that period."""
    since: Floats
    """The chance that the present rate has held since that period, and no longer."""
    means_since: Floats
    variances_since: Floats
    """Of the present rate, if so."""


@inlined
def _log_gamma(x: float) -> float:
    """Stirling's series is several times quicker, and exact enough from three on."""
    if x < 3:
        return math.lgamma(x)
    return (x - 0.5) * math.log(x) - x + 0.9189385332046727 + (1 - 1 / (30 * x * x)) / (12 * x)


@inlined
def _log_sum(terms: Floats) -> float:
    highest, total = -np.inf, 0.0
    for term in terms:
        highest = max(highest, term)
    for term in terms:
        total += math.exp(term - highest) if term > highest - 20 else 0.0
    return highest + math.log(total)


@kernel
def posterior(periods: Periods, means: Floats, shape: float) -> Rates:
    """`means[key]` and `shape` are those of the first rate's prior."""
    bounds, counts, exposures, log_odds = periods
    found, most = np.zeros((5, len(counts))), 1
    for n in range(len(means)):
        most = max(most, bounds[n + 1] - bounds[n])
    # By first and last period of a run with one rate: its log-likelihood, and that rate's Gamma.
    logs, shapes, scales = np.empty((most, most)), np.empty((most, most)), np.empty((most, most))
    before, after, terms = np.empty(most + 1), np.empty(most + 1), np.empty(most)
    for n in range(len(means)):
        at, size = bounds[n], bounds[n + 1] - bounds[n]
        prior, weight = shape, shape / means[n]
        for i in range(size):
            constant = prior * math.log(weight) - _log_gamma(prior) + (log_odds[at + i] if i else 0)
            count, exposure = prior, weight
            for j in range(i, size):
                count, exposure = count + counts[at + j], exposure + exposures[at + j]
                logs[i, j] = constant + _log_gamma(count) - count * math.log(exposure)
                shapes[i, j], scales[i, j] = count, 1 / exposure
            if i == 0:
                prior, weight = _SHAPE_AFTER_CHANGE, _SHAPE_AFTER_CHANGE * exposure / count
        before[0], after[size] = 0.0, 0.0
        for j in range(size):
            for i in range(j + 1):
                terms[i] = before[i] + logs[i, j]
            before[j + 1] = _log_sum(terms[: j + 1])
        for i in range(size - 1, -1, -1):
            for j in range(i, size):
                terms[j] = logs[i, j] + after[j + 1]
            after[i] = _log_sum(terms[i:size])
            total, spread = 0.0, 0.0
            for j in range(size - 1, i - 1, -1):
                log_chance = before[i] + terms[j] - before[size]
                chance = math.exp(log_chance) if log_chance > -20 else 0.0
                mean = shapes[i, j] * scales[i, j]
                total, spread = total + chance * mean, spread + chance * mean * scales[i, j]
                found[0, at + j] += total
                found[1, at + j] += spread
                if j == size - 1:
                    found[2, at + i], found[3, at + i] = chance, mean
                    found[4, at + i] = mean * scales[i, j]
    return Rates(found[0], np.sqrt(found[1]), found[2], found[3], found[4])


@kernel
def mixture_bounds(
    bounds: Ints, chances: Floats, means: Floats, variances: Floats, tail: float, score: float
) -> Floats:
    """`[key, 2]`: the quantiles at `tail` and `1 - tail` of each key's mixture of Gammas.

    `score` is the normal distribution's upper one. The cube root of a Gamma is close to normal
    (Wilson and Hilferty 1931), so the search is over cube roots.
    """
    found = np.zeros((len(bounds) - 1, 2))
    weights, centres, spreads = np.empty(len(means)), np.empty(len(means)), np.empty(len(means))
    for n in range(len(found)):
        size, total = 0, 0.0
        for i in range(bounds[n], bounds[n + 1]):
            if chances[i] > _NEGLIGIBLE and means[i] > 1e-12:
                root, ninth = means[i] ** (1 / 3), min(variances[i] / (9 * means[i] ** 2), 0.9)
                centres[size], spreads[size] = root * (1 - ninth), root * np.sqrt(ninth) + 1e-12
                weights[size], total, size = chances[i], total + chances[i], size + 1
        for side in range(2 if size else 0):
            low, high = np.inf, -np.inf
            for i in range(size):
                own = centres[i] + (2 * side - 1) * score * spreads[i]
                low, high = min(low, own), max(high, own)
            for _ in range(_HALVINGS if size > 1 else 0):
                middle, below = (low + high) / 2, 0.0
                for i in range(size):
                    below += weights[i] * math.erfc((centres[i] - middle) / (2**0.5 * spreads[i]))
                is_low = below < 2 * total * (1 - tail if side else tail)
                low, high = (middle, high) if is_low else (low, middle)
            found[n, side] = max((low + high) / 2, 0.0) ** 3
    return found
