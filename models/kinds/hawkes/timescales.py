"""Weighing whole timescales against the baseline.

A slow kernel is nearly constant, so it can pose as baseline at almost no cost in likelihood. MM
takes thousands of steps along that ridge, and noise decides where it ends. A Newton step on one
factor per timescale crosses it at once, and timescales that explain no more than noise are dropped.
"""

from dataclasses import replace

import numpy as np
import scipy

from models.kinds.hawkes.parameters import Parameters
from models.kinds.hawkes.passes import Trade
from models.kinds.hawkes.update import Counts
from models.numerics.arrays import Bools, Floats

_LEAST_GAIN = 3.0
_GAIN_PER_WEIGHT = 0.5
"""In log-likelihood. A non-negative weight fitted to noise gains a quarter on average."""


def noise_gains(p: Parameters, counts: Counts) -> Floats:
    """For each part, more than its weights would gain on noise alone."""
    between = counts.mixing.clip(max=1).sum(axis=(1, 2)).clip(max=(p.groups or p.rank) ** 2)
    weights = counts.own.clip(max=1).sum(axis=0) + between
    habits = 0.0 if counts.habit is None else counts.habit.clip(max=1).sum()
    return _LEAST_GAIN + _GAIN_PER_WEIGHT * np.append(weights, habits)


def best_factors(trade: Trade, kept: Bools) -> tuple[float, Floats]:
    """The gain and the non-negative factors at the top of the quadratic, zero outside `kept`."""
    factors = np.zeros(len(kept))
    if kept.any():
        scale = np.sqrt(np.diag(trade.curvature)[kept]).clip(1e-100)
        curvature = trade.curvature[np.ix_(kept, kept)] / np.outer(scale, scale)
        root = np.linalg.cholesky(curvature + 1e-9 * np.eye(len(scale)))
        pull = (trade.slope + trade.curvature.sum(axis=1))[kept] / scale
        factors[kept] = (
            scipy.optimize.nnls(root.T, np.linalg.solve(root, pull), maxiter=1_000)[0] / scale
        )
    move = factors - 1
    return float(trade.slope @ move - move @ trade.curvature @ move / 2), factors


def worth_keeping(trade: Trade, prices: Floats) -> Bools:
    """Drop, one at a time, the parts that gain less than their price."""
    kept = np.diag(trade.curvature) > 0
    while kept.any():
        gain, _ = best_factors(trade, kept)
        surplus = {
            k: gain - best_factors(trade, kept & (np.arange(len(kept)) != k))[0] - prices[k]
            for k in np.flatnonzero(kept)
        }
        weakest = min(surplus, key=surplus.__getitem__)
        if surplus[weakest] > 0:
            break
        kept[weakest] = False
    return kept


def traded(p: Parameters, trade: Trade, factors: Floats) -> Parameters:
    """`p` with each part scaled by its factor, and the baseline making up the difference."""
    baseline = np.maximum(p.baseline + trade.level @ (1 - factors), p.baseline / 20)
    return replace(p.scaled(factors[:-1]), habit=p.habit * factors[-1], baseline=baseline)
