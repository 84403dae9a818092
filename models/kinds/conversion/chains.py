"""Tracks the clicks that have yet to convert, as a short vector with an exact recursion.

An Erlang delay is a chain of exponential stages. A click of age `t` is in stage `s` of the chain
with rate `b` with probability `exp(-b t) (b t)^s / s!`, and `chain[s, k]` sums that over clicks.
The delay of order `s + 1` then has the density `rates[k] * chain[s, k]`. Row `FRESH` holds clicks
at exactly the chain's time, which cause nothing until time moves on.
"""

from typing import Any, NamedTuple

import numpy as np

from models.numerics.arrays import Bools, Floats, Ints
from models.numerics.kernels import helper, inlined, kernel, prefetch
from models.numerics.simd import LANES, decayed_lanes, fill_decays, load, padded, spread, store

ORDERS = 4
FRESH = ORDERS + 1
ROWS = FRESH + 1
"""A chain has one stage more than delays use, for conversions that decay at a rate of the grid."""

ALL, HELD, LIFTED = 0, 1, 2
"""A key's three layers: the chains of all clicks, of those in the window, and of those by lift."""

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


def stages(chains: Floats) -> Floats:
    """Return `[..., stage, rate]`, with the fresh clicks added to the first stage."""
    counted = chains[..., :FRESH, :].copy()
    counted[..., 0, :] += chains[..., FRESH, :]
    return counted


def waiting(chains: Floats) -> Floats:
    """Return `[..., order, rate]`: the clicks for which each delay has not yet ended."""
    return np.cumsum(stages(chains)[..., :ORDERS, :], axis=-2)


def weighted(layers: Floats) -> Floats:
    """Merge a key's layers into one chain: held clicks at their own lift, others at one."""
    return layers[..., ALL, :, :] - layers[..., HELD, :, :] + layers[..., LIFTED, :, :]


@inlined
def _fill_stages(cells: Floats, rates: Floats, age_s: float) -> None:
    """Set `cells[stage, rate]` to the probability that a click of that age is in each stage."""
    fill_decays(cells, 0, rates, age_s)
    for s in range(1, FRESH):
        for k in range(len(rates)):
            cells[s, k] = cells[s - 1, k] * (rates[k] * (min(age_s, MAX_AGE_S) / s))


@helper
def _shares(x: Any) -> tuple[Any, Any, Any, Any, Any]:
    """Return the stage probabilities, in SIMD lanes, of a click whose age times rate is `x`."""
    c0 = decayed_lanes(x)
    c1 = c0 * x
    c2 = c1 * x * (1 / 2)
    c3 = c2 * x * (1 / 3)
    return c0, c1, c2, c3, c3 * x * (1 / 4)


@helper
def _move(chains: Floats, n: int, layer: int, k: int, shares: tuple[Any, ...]) -> None:
    """Age a chain at the SIMD lanes from `k` on. Unrolled to keep the stages in registers."""
    c0, c1, c2, c3, c4 = shares
    s0 = load(chains, (n, layer, 0, k)) + load(chains, (n, layer, FRESH, k))
    s1, s2 = load(chains, (n, layer, 1, k)), load(chains, (n, layer, 2, k))
    s3, s4 = load(chains, (n, layer, 3, k)), load(chains, (n, layer, 4, k))
    store(chains, (n, layer, 0, k), c0 * s0)
    store(chains, (n, layer, 1, k), c0 * s1 + c1 * s0)
    store(chains, (n, layer, 2, k), c0 * s2 + c1 * s1 + c2 * s0)
    store(chains, (n, layer, 3, k), c0 * s3 + c1 * s2 + c2 * s1 + c3 * s0)
    store(chains, (n, layer, 4, k), c0 * s4 + c1 * s3 + c2 * s2 + c3 * s1 + c4 * s0)
    store(chains, (n, layer, FRESH, k), spread(0.0))


@inlined
def _column(by_rate: Floats, k: int) -> int:
    """Lifts have a column for each rate, or one for all."""
    return min(k, by_rate.shape[1] - 1)


def aged(chains: Floats, rates: Floats, elapsed_s: Floats) -> Floats:
    """Return each `chains[n, layer]` aged by `elapsed_s[n]`, where that is positive."""
    chains = padded(chains)
    _age(chains, padded(rates), elapsed_s.clip(0, MAX_AGE_S))
    return chains[..., : len(rates)]


@kernel
def _age(chains: Floats, rates: Floats, elapsed_s: Floats) -> None:
    for n in range(len(chains)):
        for k in range(0, len(rates) if elapsed_s[n] > 0 else 0, LANES):
            shares = _shares(load(rates, (k,)) * elapsed_s[n])
            for layer in range(chains.shape[1]):
                _move(chains, n, layer, k, shares)


@kernel
def advance(
    chains: Floats,
    chain_times: Floats,
    rates: Floats,
    rows: Ints,
    times: Floats,
    amounts: Floats,
    lifts: Floats,
    is_click: Bools,
) -> Floats:
    """Add each click to `chains[rows[i]]`, and return the chains as each other event found them.

    A click counts `amounts[layer]` times, and layers beyond `amounts` are not updated. Rates are
    padded to whole SIMD lanes, and so are lifts unless they have one column.
    """
    layers, size = len(amounts), len(rates)
    found, seen = np.zeros((len(times) - is_click.sum(), chains.shape[1], ROWS, size)), 0
    for i in range(len(times)):
        n, ahead = rows[i], rows[min(i + 2, len(rows) - 1)]
        if ahead != n:
            prefetch(chains, ahead)
        elapsed_s = times[i] - chain_times[n]
        chain_times[n] = max(chain_times[n], times[i])
        for k in range(0, size, LANES):
            shares = _shares(load(rates, (k,)) * min(abs(elapsed_s), MAX_AGE_S))
            lift = load(lifts, (i, k)) if lifts.shape[1] > 1 else spread(lifts[i, 0])
            for layer in range(layers):
                if elapsed_s > 0:
                    _move(chains, n, layer, k, shares)
                amount = (lift if layer == LIFTED else spread(1.0)) * amounts[layer]
                if not is_click[i]:
                    for s in range(ROWS):
                        store(found, (seen, layer, s, k), load(chains, (n, layer, s, k)))
                elif elapsed_s >= 0:
                    store(chains, (n, layer, FRESH, k), load(chains, (n, layer, FRESH, k)) + amount)
                elif amounts[layer]:
                    for s, share in enumerate(shares):
                        at = n, layer, s, k
                        store(chains, at, load(chains, at) + amount * share)
        seen += not is_click[i]
    return found


@kernel
def densities(rates: Floats, delays_s: Floats) -> Floats:
    """Return `[i, order, rate]`: each Erlang density at `delays_s[i]`."""
    result, cells = np.empty((len(delays_s), ORDERS, len(rates))), np.empty((FRESH, len(rates)))
    for i in range(len(delays_s)):
        _fill_stages(cells, rates, delays_s[i])
        for s in range(ORDERS):
            for k in range(len(rates)):
                result[i, s, k] = rates[k] * cells[s, k]
    return result


@kernel
def matured(rates: Floats, ages_s: Floats, lifts: Floats) -> Floats:
    """Return `[order, rate]`: the sum over clicks of lift times Erlang distribution function."""
    total, cells = np.zeros((ORDERS, len(rates))), np.empty((FRESH, len(rates)))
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
    total, cells = np.zeros((len(ages_s), len(rates))), np.empty((FRESH, len(rates)))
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
    filled = np.zeros(size + -size % LANES)
    for k in range(size):
        filled[k] = rates[k]
    chain, cells = np.zeros((1, 1, ROWS, len(filled))), np.empty((FRESH, size))
    for j in range(len(gaps_s)):
        for k in range(0, size, LANES):
            _move(chain, 0, 0, k, _shares(load(filled, (k,)) * min(gaps_s[j], MAX_AGE_S)))
        for i in range(bounds[j], bounds[j + 1]):
            _fill_stages(cells, rates, leads_s[i])
            for s in range(ORDERS):
                for k in range(size):
                    chain[0, 0, s, k] += lifts[i, _column(lifts, k)] * cells[s, k]
        for s in range(ORDERS):
            for k in range(size):
                result[j, s, k] = rates[k] * chain[0, 0, s, k]
    return result


@kernel
def scatter(rates: Floats, gaps: Gaps, delay: Floats, weights: Floats, width: int) -> Floats:
    """Return `[click, column]`: the sum over later conversions of `weights[j]` times density.

    Times the lift, this is `B(n)` of Tran §5.3.3, from one backward pass and not from all pairs.
    """
    gaps_s, bounds, leads_s = gaps
    size = len(rates)
    result = np.zeros((len(leads_s), width))
    ahead, cells = np.zeros((ORDERS, size)), np.empty((FRESH, size))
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
