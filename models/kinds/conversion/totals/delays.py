"""Delays as histograms on a logarithmic grid, and how far cohorts have come through them."""

import math
from typing import NamedTuple

import numpy as np
from scipy.special import gammainc

from models.kinds.conversion.chains import ORDERS
from models.kinds.conversion.totals.cohorts import CLICKS, Cells
from models.numerics.arrays import Floats, Ints, floats
from models.numerics.kernels import inlined, kernel

BINS_PER_DOUBLING = 8
_LEAST_WIDTH_S = 1e-3


def delay_edges(longest_s: float) -> Floats:
    """Zero, one second, and so on up to `longest_s`."""
    steps = np.arange(max(math.ceil(BINS_PER_DOUBLING * math.log2(longest_s) - 1e-6), 0))
    return np.concatenate([[0.0], 2 ** (steps / BINS_PER_DOUBLING), [longest_s]])


def erlang_shares(rates: Floats, edges: Floats) -> Floats:
    """`[order, rate, bin]`: the chance that each Erlang delay ends in each bin."""
    orders = np.arange(1, ORDERS + 1)[:, None, None]
    return np.diff(gammainc(orders, np.outer(rates, edges))).clip(0)


class Delays(NamedTuple):
    """Several distributions of the delay, each with an even density within a bin.

    The first bin's conversions come at once, as they do where times are given by day.
    """

    edges: Floats
    shares: Floats
    """`[row, edge]`: the distribution functions."""
    integrals: Floats
    """Their integrals from zero."""

    @classmethod
    def of(cls, edges: Floats, masses: Floats) -> "Delays":
        """From `masses[row, bin]`, which need not add up to one."""
        sums = np.pad(masses + 1e-300, [(0, 0), (1, 0)]).cumsum(axis=1)
        shares = sums / sums[:, -1:]
        areas = (shares[:, 1:] + shares[:, :-1]) / 2 * np.diff(edges)
        areas[:, 0] *= 2
        return cls(edges, shares, np.pad(areas, [(0, 0), (1, 0)]).cumsum(axis=1))

    def passed(self, cells: Cells, rows: Ints, times: Floats) -> Floats:
        """`[cell, time]`: the share of the cell's conversions that have come by then.

        `rows` has each key's distribution.
        """
        return _passed(self, cells, rows, floats(times))

    def in_time(self, spans_s: Floats) -> Floats:
        """`[row, span]`: of a span's clicks' conversions, the share that comes within it."""
        return _in_time(self, floats(spans_s))

    def quantile_s(self, share: float) -> float:
        """Of the last row."""
        return float(np.interp(share, self.shares[-1], self.edges))

    def matured(self, cells: Cells, rows: Ints, firsts: Ints, times: Floats) -> Floats:
        """`[time]`: a key's clicks, each counted by the share of its delay that is over by then.

        Key `n` is asked at `times[firsts[n] : firsts[n + 1]]`.
        """
        return _matured(self, cells, rows, firsts, floats(times))

    def exposures(self, cells: Cells, weights: Floats, start: float, end: float) -> Floats:
        """`[key, bin]`: the cells' `weights`, by their share that was of that age in a span."""
        ages_s = np.append(-_LEAST_WIDTH_S, (self.edges[2:] + self.edges[1:-1]) / 2)
        return _exposures(ages_s, cells, weights, start, end)


@inlined
def _at(delays: Delays, row: int, age_s: float) -> tuple[float, float]:
    """The distribution function and its integral."""
    edges, shares, integrals = delays
    if age_s < 0:
        return 0.0, 0.0
    if age_s >= edges[-1]:
        return 1.0, integrals[row, -1] + age_s - edges[-1]
    if age_s < 1:
        return shares[row, 1], shares[row, 1] * age_s
    bin = min(1 + int(BINS_PER_DOUBLING * np.log2(age_s)), len(edges) - 2)
    past_s, low = age_s - edges[bin], shares[row, bin]
    share = low + (shares[row, bin + 1] - low) * past_s / (edges[bin + 1] - edges[bin])
    return share, integrals[row, bin] + past_s * (low + share) / 2


@inlined
def _mean_share(delays: Delays, row: int, least_s: float, most_s: float) -> float:
    """The mean of the distribution function between two ages."""
    share, integral = _at(delays, row, most_s)
    if most_s - least_s <= 1e-3 * abs(most_s) or least_s >= delays.edges[-1]:
        return share
    return min((integral - _at(delays, row, least_s)[1]) / (most_s - least_s), 1.0)


@kernel
def _passed(delays: Delays, cells: Cells, rows: Ints, times: Floats) -> Floats:
    passed = np.zeros((len(cells.starts), len(times)))
    for n in range(len(rows)):
        for cell in range(cells.bounds[n], cells.bounds[n + 1]):
            first, last = cells.firsts[cell], cells.lasts[cell]
            for t in range(len(times) if cells.counts[cell, CLICKS] else 0):
                passed[cell, t] = _mean_share(delays, rows[n], times[t] - last, times[t] - first)
    return passed


@kernel
def _in_time(delays: Delays, spans_s: Floats) -> Floats:
    shares = np.empty((len(delays.shares), len(spans_s)))
    for row in range(len(shares)):
        for n in range(len(spans_s)):
            shares[row, n] = _at(delays, row, spans_s[n])[1] / spans_s[n]
    return shares


@kernel
def _matured(delays: Delays, cells: Cells, rows: Ints, firsts: Ints, times: Floats) -> Floats:
    totals = np.zeros(len(times))
    for n in range(len(rows)):
        for t in range(firsts[n], firsts[n + 1]):
            for cell in range(cells.bounds[n], cells.bounds[n + 1]):
                least_s, most_s = times[t] - cells.lasts[cell], times[t] - cells.firsts[cell]
                if most_s >= 0:
                    share = _mean_share(delays, rows[n], least_s, most_s)
                    totals[t] += cells.counts[cell, CLICKS] * share
    return totals


@kernel
def _exposures(ages_s: Floats, cells: Cells, weights: Floats, start: float, end: float) -> Floats:
    exposures = np.zeros((len(cells.bounds) - 1, len(ages_s)))
    for n in range(len(exposures)):
        for cell in range(cells.bounds[n], cells.bounds[n + 1]):
            first, width_s = (
                cells.firsts[cell],
                max(cells.lasts[cell] - cells.firsts[cell], _LEAST_WIDTH_S),
            )
            for bin in range(len(ages_s) if weights[cell] else 0):
                earliest = first + ages_s[bin]
                inside_s = min(end - earliest, width_s) - max(start - earliest, 0.0)
                exposures[n, bin] += weights[cell] * max(inside_s, 0.0) / width_s
    return exposures
