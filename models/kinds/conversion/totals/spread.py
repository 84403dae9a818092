"""Fits how rates vary: between keys, in common over time, and within one key from day to day."""

from dataclasses import replace

import numpy as np
from scipy.special import gammaln, kl_div

from models.kinds.conversion.totals.changes import posterior
from models.kinds.conversion.totals.cohorts import CLICKS, UNKNOWN, UNNAMED
from models.kinds.conversion.totals.evidence import Evidence
from models.kinds.conversion.totals.population import Population
from models.kinds.conversion.totals.tallies import Reading
from models.kinds.conversion.totals.trend import Trend
from models.numerics.arrays import ratio

_SHAPES = np.geomspace(0.25, 50.0, 24)
_SHAPE_SPREAD = 1.5
"""The standard deviation of the prior on the shape's logarithm."""
_UNSTEADINESS = np.geomspace(0.03, 1.0, 24) ** 2
_LEAST_COUNT = 5.0
_DEGREES = 5.0
"""Of Student's t, whose long tails leave room for real changes."""


def with_spread(evidence: Evidence) -> Population:
    unsteadiness = _within_keys(evidence)
    periods = evidence.plain_periods
    alone = posterior(periods, evidence.prior_means, evidence.population.shape)
    changed = (1 - alone.since[periods.bounds[:-1]]).clip(0) ** 2
    trend = Trend.fitted(periods, evidence.starts, changed, evidence.day_s, unsteadiness)
    population = replace(evidence.population, unsteadiness=unsteadiness, trend=trend)
    rate, shape = _between_keys(Evidence(evidence.reading, population, evidence.window_s))
    return replace(population, rate=rate, shape=shape)


def _between_keys(evidence: Evidence) -> tuple[float, float]:
    """The likeliest mean and shape of a Gamma distribution of the keys' present rates."""
    _, counts, exposures, _ = evidence.periods
    promise = evidence.population.profiles.promise[evidence.rows]
    counts, exposures = (
        evidence.by_key(evidence.rates.since * evidence.from_then_on(each))
        for each in (counts, exposures)
    )
    exposures *= promise
    is_one = evidence.reading.keys != 0
    shapes = _SHAPES[:, None] * np.where(is_one, 1, evidence.reading.members.clip(1))
    means = np.full((len(_SHAPES), 1), (counts.sum() + 0.5) / (exposures.sum() + 1))
    for _ in range(20):
        weights = 1 / (1 + exposures * means / shapes)
        # Half a conversion, at the weight of the key that has most, keeps the mean above zero.
        extra = (weights * exposures).max(axis=1) / max(exposures.max(), 1e-9)
        means = ((weights @ counts + extra / 2 + 1e-9) / (weights @ exposures + extra + 1e-6))[
            :, None
        ]
    scales = means / shapes
    terms = gammaln(shapes + counts) - gammaln(shapes) + counts * np.log(scales)
    terms -= (shapes + counts) * np.log1p(exposures * scales)
    prior = -((np.log(_SHAPES / Population.shape) / _SHAPE_SPREAD) ** 2) / 2
    best = int(np.argmax(terms.sum(axis=1) + prior))
    return float(means[best, 0]), float(_SHAPES[best])


def _within_keys(evidence: Evidence) -> float:
    """The `unsteadiness` that best explains the differences between neighbouring periods."""
    key, counts, exposures = evidence.key_of_period, evidence.counts, evidence.exposures
    both, share = counts[1:] + counts[:-1], ratio(exposures[1:], exposures[1:] + exposures[:-1])
    variances = both * share * (1 - share)
    used = (key[1:] == key[:-1]) & (variances > _LEAST_COUNT / 2)
    squares = (counts[1:] - both * share)[used] ** 2 / variances[used]
    daily = evidence.daily_of_key[key[1:][used]]
    dispersions = (evidence.population.clustering + np.outer(_UNSTEADINESS, daily)) * (
        1 - 2 / _DEGREES
    ) ** 0.5
    terms = np.log(dispersions) + (_DEGREES + 1) * np.log1p(squares / dispersions / _DEGREES)
    prior = np.log(_UNSTEADINESS / Population.unsteadiness) ** 2 / 4
    return float(_UNSTEADINESS[np.argmin(terms.sum(axis=1) + prior)])


def bounded_organic(reading: Reading, organic: float) -> float:
    """The organic rate, lowered until no key has had clearly fewer unnamed conversions than it.

    The fit to single clicks has one share of named conversions for all keys, and would put those
    of a key that never names its clicks down to the organic rate.
    """
    totals = reading.cells.by_key(reading.cells.counts).clip(0)
    counts = totals[:, UNNAMED] + totals[:, UNKNOWN]
    seconds = reading.ages_s * reading.members * (totals[:, CLICKS] > 0)
    for lowered in organic * 0.8 ** np.arange(30):
        fewer = counts < lowered * seconds
        if kl_div(counts[fewer], lowered * seconds[fewer]).sum() <= 2 + fewer.sum():
            return float(lowered)
    return organic * 1e-6
