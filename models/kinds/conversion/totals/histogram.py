"""Fits the delay to the conversions that name their click, against the exact cohorts.

In bin `b` of the delay, a key's conversions are Poisson with the mean

    exposures[key, b] * bent[key, b] * corrections[b] * sum_{s, k} mixture[s, k] * erlang[s, k, b]

where the exposure is its cohorts' eventual conversions, as far as they have reached that age. So a
change of a key's rate is not taken for a delay. The smooth mixture serves where conversions are
few, and beyond the ages seen so far. The corrections serve for delays as sharp as a trial's end.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from models.fitting.smoothing import smooth_factors
from models.fitting.squarem import converge
from models.kinds.conversion.totals.bends import fit_bends
from models.kinds.conversion.totals.delays import BINS_PER_DOUBLING, erlang_shares
from models.kinds.conversion.totals.population import Population
from models.kinds.conversion.totals.tail import tail_factors
from models.kinds.conversion.update import PRIOR_EVENTS, delay_prior
from models.numerics.arrays import Floats, ratio

_CYCLES = 60
_LOOSENING = 1e-3
_LEAST_EXPOSURE = 0.15
"""An age counts as seen once this share of clicks has reached it."""
_TELLING_COUNT, _TELLING_SHARE = 3, 0.1
_LEAST_ERROR = 0.02
_UNSEEN_ERROR = 0.5
"""The relative error of whatever part of the delay is extrapolated."""
_LONG_TAIL = 0.005
_UNSEEN_PER_LAST = np.array([10.0, 25.0])
"""The least errors of rates and of `pending`, over the share that came at the last ages seen."""


class Histogram(NamedTuple):
    """By step of the window, profile and bin."""

    counts: Floats
    """In units of sampled conversions."""
    exposures: Floats
    """What the counts would be, were all conversions to come at that delay."""

    weights: Floats
    """Of the steps."""

    @property
    def pooled(self) -> tuple[Floats, Floats]:
        """The counts and the exposures by profile and bin."""
        return np.tensordot(self.weights, self.counts, 1), np.tensordot(
            self.weights, self.exposures, 1
        )

    @property
    def reached(self) -> int:
        """How many bins have been observed."""
        counts, exposures = (each.sum(axis=(0, 1)) for each in (self.counts, self.exposures))
        seen = int(np.flatnonzero(exposures > _LEAST_EXPOSURE * exposures.max()).max(initial=0)) + 1
        # Where a large part of all conversions has just begun to come, few clicks will do.
        is_telling = (counts >= _TELLING_COUNT) & (counts > _TELLING_SHARE * exposures)
        further = np.flatnonzero(is_telling[seen : seen + BINS_PER_DOUBLING // 2])
        return seen + int(further.max(initial=-1)) + 1


def with_delay(population: Population, histogram: Histogram) -> Population:
    """Fit the common delay, given the keys' bends."""
    counts, exposures = histogram.pooled
    own = np.diff(population.delays.shares)
    counts, exposures = counts.sum(axis=0), (exposures * ratio(own, own[-1], 1.0)).sum(axis=0)
    shares = erlang_shares(population.rates, population.edges).reshape(-1, len(counts))
    matured = shares @ exposures
    totals = matured + delay_prior(matured, histogram.pooled[1][:, 0].sum(), counts.sum())

    def step(weights: Floats) -> tuple[float, Floats]:
        means = weights @ shares + 1e-300
        caused = weights * (shares @ (counts / means)) + PRIOR_EVENTS / len(weights)
        value = counts @ np.log(means) + PRIOR_EVENTS * np.log(weights).mean() - weights @ totals
        return value, caused / totals

    start = population.mixture.ravel() / population.mixture.sum()
    start += _LOOSENING * ratio(matured, matured.sum()) + 1e-12
    weights = converge(step, start, 1e-3, _CYCLES)[1]
    corrections = smooth_factors(counts, weights @ shares * exposures)
    corrections *= tail_factors(
        weights @ shares * corrections, counts, exposures, histogram.reached
    )
    mixture = weights.reshape(population.mixture.shape)
    return replace(population, mixture=mixture, corrections=corrections)


def with_bends(population: Population, histogram: Histogram) -> Population:
    shares, waits = np.diff(population.delays.shares[-1]), _waits(population, histogram)
    return replace(population, bends=fit_bends(*histogram.pooled, shares, waits))


def with_errors(population: Population, histogram: Histogram) -> Population:
    """Add how far all rates, and all pending conversions, may be out for want of the true delay."""
    shares = np.diff(population.delays.shares[-1])
    exposures, seen = histogram.exposures.sum(axis=(0, 1)), histogram.reached
    pooled = np.convolve(shares * exposures, np.ones(BINS_PER_DOUBLING // 2))[: len(shares)]
    noise = ratio(BINS_PER_DOUBLING / 2, pooled + 1)[:seen]
    unreached = shares * (1 - ratio(exposures, exposures.max()))
    rate_error, pending_error = (
        float(np.sqrt(each[:seen] ** 2 @ noise + (_UNSEEN_ERROR * each[seen:].sum()) ** 2))
        for each in (unreached, _waits(population, histogram))
    )
    if seen < len(shares):
        least = (_UNSEEN_PER_LAST * _last_share(population, histogram)).clip(max=1).tolist()
        rate_error, pending_error = max(rate_error, least[0]), max(pending_error, least[1])
    drift = population.drift
    pending_error = float(np.linalg.norm([pending_error, drift, _LEAST_ERROR]))
    rate_error = float(np.hypot(rate_error, drift * unreached.sum()))
    return replace(population, rate_error=rate_error, pending_error=pending_error)


def with_drift(population: Population, histogram: Histogram) -> Population:
    """Add by how much more than chance the sum of delays has varied from step to step."""
    shares, delays_s = np.diff(population.delays.shares), population.edges[1:]
    expected = (histogram.exposures * shares).sum(axis=1)
    came, due = histogram.counts.sum(axis=1) @ delays_s, expected @ delays_s
    excess = ((came - due) ** 2).sum() - (expected @ delays_s**2).sum()
    return replace(population, drift=float(np.sqrt(ratio(excess, due @ due).clip(0, 1))))


def has_long_tail(population: Population, histogram: Histogram) -> bool:
    """Whether conversions still come at the greatest age that has been seen."""
    return _last_share(population, histogram) > _LONG_TAIL


def _last_share(population: Population, histogram: Histogram) -> float:
    """Of the conversions up to the greatest age seen, the share in the last 8% of that age."""
    ages_s = np.array([0.92, 1.0]) * population.edges[histogram.reached]
    earlier, later = np.interp(ages_s, population.edges, population.delays.shares[-1])
    return float(1 - earlier / later)


def _waits(population: Population, histogram: Histogram) -> Floats:
    """Each bin's share of `pending`. That goes by its delay, up to the feed's age."""
    edges, shares = population.edges, np.diff(population.delays.shares[-1])
    waits = shares * ((edges[1:] + edges[:-1]) / 2).clip(max=edges[histogram.reached])
    return waits / waits.sum()
