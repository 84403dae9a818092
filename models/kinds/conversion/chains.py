"""Sums of Erlang delays over many clicks, each by a short recursion.

An Erlang delay is a chain of exponential stages. A click of age `t` is in stage `s` of the chain
with rate `b` with probability `exp(-b t) (b t)^s / s!`, and `chain[s, k]` sums that over clicks.
The delay of order `s + 1` then has the density `rates[k] * chain[s, k]`.
"""

from typing import NamedTuple

import numpy as np

from models.numerics.arrays import Floats, Ints
from models.numerics.kernels import inlined, kernel
from models.numerics.simd import fill_decays

ORDERS = 4

MAX_AGE_S = 1e18
"""Stands in for an infinite age, since infinity times zero is NaN."""


class Gaps(NamedTuple):
    """Conversions that name no click, ordered by key and then time, with the clicks between."""

    since_last_s: Floats
    """The time since the key's last such conversion."""
    bounds: Ints
    """The clicks in that time before conversion `j` are `bounds[j] : bounds[j + 1]`."""
    leads_s: Floats
    """How long before it each of them came."""


@inlined
def _fill_stages(cells: Floats, rates: Floats, age_s: float) -> None:
    """Set `cells[stage, rate]` to the probability that a click of that age is in each stage."""
    fill_decays(cells, 0, rates, age_s)
    for s in range(1, ORDERS):
        for k in range(len(rates)):
            cells[s, k] = cells[s - 1, k] * (rates[k] * (min(age_s, MAX_AGE_S) / s))


@inlined
def _age(chain: Floats, cells: Floats) -> None:
    """Age `chain[stage, rate]` by the time for which `_fill_stages` has filled `cells`."""
    for k in range(chain.shape[1]):
        for s in range(ORDERS - 1, -1, -1):
            total = 0.0
            for earlier in range(s + 1):
                total += chain[earlier, k] * cells[s - earlier, k]
            chain[s, k] = total


@inlined
def _column(by_rate: Floats, k: int) -> int:
    """Lifts have a column for each rate, or one for all."""
    return min(k, by_rate.shape[1] - 1)


@kernel
def aged(chains: Floats, rates: Floats, elapsed_s: Floats) -> Floats:
    """Return each `chains[n]` aged by `elapsed_s[n]`, where that is positive."""
    chains, cells = chains.copy(), np.empty((ORDERS, len(rates)))
    for n in range(len(chains)):
        if elapsed_s[n] > 0:
            _fill_stages(cells, rates, elapsed_s[n])
            _age(chains[n], cells)
    return chains


@kernel
def of_runs(rates: Floats, rows: Ints, ages_s: Floats, clicks: Floats, size: int) -> Floats:
    """Return `[row, stage, rate]`, for runs of clicks that are even between two `ages_s[run]`."""
    chains = np.zeros((size, ORDERS, len(rates)))
    young, old, middle = [np.empty((ORDERS, len(rates))) for _ in range(3)]
    for i in range(len(rows)):
        _fill_stages(young, rates, ages_s[i, 0])
        _fill_stages(old, rates, ages_s[i, 1])
        _fill_stages(middle, rates, (ages_s[i, 0] + ages_s[i, 1]) / 2)
        for k in range(len(rates)):
            width, left = rates[k] * (ages_s[i, 1] - ages_s[i, 0]), 0.0
            for s in range(ORDERS):
                # A stage's integral is what has left the stages up to it.
                left += young[s, k] - old[s, k]
                share = left / width if width > 0.01 else middle[s, k]
                chains[rows[i], s, k] += clicks[i] * max(share, 0.0)
    return chains


@kernel
def densities(rates: Floats, delays_s: Floats) -> Floats:
    """Return `[i, order, rate]`: each Erlang density at `delays_s[i]`."""
    result, cells = np.empty((len(delays_s), ORDERS, len(rates))), np.empty((ORDERS, len(rates)))
    for i in range(len(delays_s)):
        _fill_stages(cells, rates, delays_s[i])
        for s in range(ORDERS):
            for k in range(len(rates)):
                result[i, s, k] = rates[k] * cells[s, k]
    return result


@kernel
def matured(rates: Floats, ages_s: Floats, lifts: Floats) -> Floats:
    """Return `[order, rate]`: the sum over clicks of lift times Erlang distribution function."""
    total, cells = np.zeros((ORDERS, len(rates))), np.empty((ORDERS, len(rates)))
    for i in range(len(ages_s)):
        _fill_stages(cells, rates, ages_s[i])
        for k in range(len(rates)):
            through = 1.0
            for s in range(ORDERS):
                through = max(through - cells[s, k], 0.0)
                total[s, k] += lifts[i, _column(lifts, k)] * through
    return total


@kernel
def converted(rates: Floats, ages_s: Floats, delay: Floats) -> Floats:
    """Return `[click, rate]`: the sum over orders of `delay` times Erlang distribution function."""
    total, cells = np.zeros((len(ages_s), len(rates))), np.empty((ORDERS, len(rates)))
    for i in range(len(ages_s)):
        _fill_stages(cells, rates, ages_s[i])
        for k in range(len(rates)):
            through = 1.0
            for s in range(ORDERS):
                through = max(through - cells[s, k], 0.0)
                total[i, k] += delay[s, k] * through
    return total


@kernel
def gather(rates: Floats, gaps: Gaps, lifts: Floats) -> Floats:
    """Return `[j, order, rate]`: the density at conversion `j` from its key's earlier clicks."""
    gaps_s, bounds, leads_s = gaps
    size = len(rates)
    result = np.empty((len(gaps_s), ORDERS, size))
    chain, cells = np.zeros((ORDERS, size)), np.empty((ORDERS, size))
    for j in range(len(gaps_s)):
        _fill_stages(cells, rates, gaps_s[j])
        _age(chain, cells)
        for i in range(bounds[j], bounds[j + 1]):
            _fill_stages(cells, rates, leads_s[i])
            for s in range(ORDERS):
                for k in range(size):
                    chain[s, k] += lifts[i, _column(lifts, k)] * cells[s, k]
        for s in range(ORDERS):
            for k in range(size):
                result[j, s, k] = rates[k] * chain[s, k]
    return result


@kernel
def scatter(rates: Floats, gaps: Gaps, delay: Floats, weights: Floats, width: int) -> Floats:
    """Return `[click, column]`: the sum over later conversions of `weights[j]` times density.

    Times the lift, this is `B(n)` of Tran §5.3.3, from one backward pass and not from all pairs.
    """
    gaps_s, bounds, leads_s = gaps
    size = len(rates)
    result = np.zeros((len(leads_s), width))
    ahead, cells = np.zeros((ORDERS, size)), np.empty((ORDERS, size))
    for j in range(len(gaps_s) - 1, -1, -1):
        for s in range(ORDERS):
            for k in range(size):
                ahead[s, k] += weights[j] * delay[s, k] * rates[k]
        for i in range(bounds[j], bounds[j + 1]):
            _fill_stages(cells, rates, leads_s[i])
            for k in range(size):
                total = 0.0
                for s in range(ORDERS):
                    total += ahead[s, k] * cells[s, k]
                result[i, _column(result, k)] += total
        _fill_stages(cells, rates, gaps_s[j])
        for k in range(size):
            for s in range(ORDERS):
                total = 0.0
                for later in range(s, ORDERS):
                    total += ahead[later, k] * cells[later - s, k]
                ahead[s, k] = total
    return result
