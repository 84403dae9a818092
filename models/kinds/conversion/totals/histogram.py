"""Fits the delay to the conversions that name their click, against the exact cohorts.

In bin `b` of the delay, a key's conversions are Poisson with the mean

    exposures[key, b] * corrections[b] * sum_{s, k} lifts[key, k] * mixture[s, k] * erlang[s, k, b]

where the exposure is its cohorts' eventual conversions, as far as they have reached that age. So a
change of a key's rate is not taken for a delay. The smooth mixture serves where conversions are
few, and beyond the ages seen so far. The corrections serve for delays as sharp as a trial's end.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import scipy

from models.fitting.squarem import converge
from models.kinds.conversion.totals.delays import BINS_PER_DOUBLING, erlang_shares
from models.kinds.conversion.totals.population import Population
from models.kinds.conversion.update import PRIOR_EVENTS, delay_prior
from models.numerics.arrays import Floats, Ints, ratio

_CYCLES = 60
_LOOSENING = 1e-3
_LEAST_ERROR = 0.02
_UNSEEN_ERROR = 0.5
"""The relative error of whatever part of the delay is extrapolated."""
_LONG_TAIL = 0.02
"""More than this share of conversions in the last 30% of the ages seen is a sign of more."""


class Histogram(NamedTuple):
    """By profile and bin."""

    counts: Floats
    """In units of sampled conversions."""
    exposures: Floats
    """What the counts would be, were all conversions to come at that delay."""

    @property
    def reached(self) -> int:
        """How many bins have been observed."""
        exposures = self.exposures.sum(axis=0)
        return int(np.flatnonzero(exposures > 1e-3 * exposures.max()).max(initial=0)) + 1


def with_delay(population: Population, histogram: Histogram) -> Population:
    counts, exposures = histogram
    lifts = population.profiles.lifts
    # Each profile's delay is scaled to add up to one.
    masses = (lifts + 0 * population.rates) @ population.by_rate
    totals = (masses * _corrections_of(population)).sum(axis=1, keepdims=True)
    exposures = exposures / totals * totals[-1]
    if lifts.shape[1] == 1:
        counts, exposures = (each.sum(axis=0)[None] for each in (counts, exposures * lifts))
        lifts = np.ones((1, 1))
    lifts, mixture = lifts + 0 * population.rates, population.mixture / totals[-1]
    shares = erlang_shares(population.rates, population.edges)
    matured = np.einsum("skb,kb->sk", shares, lifts.T @ exposures)
    prior = delay_prior(matured, exposures[:, 0].sum(), counts.sum())
    rows, bins = np.nonzero(counts)
    found, their_lifts = counts[rows, bins], lifts[rows]
    by_bin = _indicator(bins, counts.shape[1])

    def step(point: Floats) -> tuple[float, Floats]:
        weights = point.reshape(mixture.shape)
        by_rate = np.einsum("sk,skb->bk", weights, shares)
        means = (their_lifts * by_rate[bins]).sum(axis=1) + 1e-300
        pulls = by_bin @ (their_lifts * (found / means)[:, None])
        caused = weights * np.einsum("skb,bk->sk", shares, pulls) + PRIOR_EVENTS / weights.size
        value = found @ np.log(means) + PRIOR_EVENTS * np.log(weights).mean()
        return value - (weights * (matured + prior)).sum(), (caused / (matured + prior)).ravel()

    start = mixture + _LOOSENING * ratio(matured, matured.sum()) + 1e-12
    mixture = converge(step, start.ravel(), 1e-3, _CYCLES)[1].reshape(mixture.shape)
    expected = (lifts @ np.einsum("sk,skb->kb", mixture, shares) * exposures).sum(axis=0)
    corrections = _corrections(counts.sum(axis=0), expected, histogram.reached)
    return replace(population, mixture=mixture, corrections=corrections)


def with_errors(population: Population, histogram: Histogram) -> Population:
    """Add how far all rates, and all pending conversions, may be out for want of the true delay."""
    shares, edges = np.diff(population.delays.shares[-1]), population.edges
    exposures, seen = histogram.exposures.sum(axis=0), histogram.reached
    # Under steady clicks, a bin adds to `pending` by its delay, up to the feed's age.
    waits = shares * ((edges[1:] + edges[:-1]) / 2).clip(max=edges[seen])
    waits /= waits.sum()
    pooled = np.convolve(shares * exposures, np.ones(BINS_PER_DOUBLING // 2))[: len(shares)]
    noise = ratio(BINS_PER_DOUBLING / 2, pooled + 1)[:seen]
    unreached = shares * (1 - ratio(exposures, exposures.max()))
    rate_error, pending_error = (
        float(np.sqrt(each[:seen] ** 2 @ noise + (_UNSEEN_ERROR * each[seen:].sum()) ** 2))
        for each in (unreached, waits)
    )
    pending_error = float(np.hypot(pending_error, _LEAST_ERROR))
    return replace(population, rate_error=rate_error, pending_error=pending_error)


def has_long_tail(population: Population, seen_s: float) -> bool:
    """Whether conversions still come at the greatest age that has been seen."""
    ages_s = np.array([0.7, 1.0]) * min(seen_s, population.longest_s)
    earlier, later = np.interp(ages_s, population.edges, population.delays.shares[-1])
    return bool(later - earlier > _LONG_TAIL * later)


def _indicator(bins: Ints, size: int) -> "scipy.sparse.csr_array[np.float64]":
    cells = bins, np.arange(len(bins))
    return scipy.sparse.csr_array((np.ones(len(bins)), cells), (size, len(bins)))


def _corrections_of(population: Population) -> Floats | float:
    return 1.0 if population.corrections is None else population.corrections


def _corrections(counts: Floats, expected: Floats, seen: int) -> Floats:
    """Each bin's count over the expected one, shrunk to one as far as the gaps may be chance."""
    last = slice(max(seen - BINS_PER_DOUBLING // 2, 0), seen)
    weights = 1 / (1 + expected) ** 2
    excess = weights @ ((counts - expected) ** 2 - expected) / (weights @ expected**2 + 1e-9)
    strength = 1 / float(np.clip(excess, 1e-4, 10.0))
    corrections = (counts + strength) / (expected + strength)
    # If conversions have dried up sooner than the mixture says, they will not start again.
    corrections[seen:] = min((counts[last].sum() + strength) / (expected[last].sum() + strength), 1)
    return corrections
