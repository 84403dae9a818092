"""Gives each key a delay of its own, as far as keys really differ.

A key's delay is the common one times `exp(bend)`, where the bend is a smooth function of the
delay's logarithm. It has a Gaussian prior with two parts: one stretches the delay in time, and one
moves weight between distant delays. The sizes of both are those under which all keys' conversions
are likeliest, and are zero if keys are alike.
"""

from dataclasses import dataclass
from itertools import product
from typing import NamedTuple

import numpy as np
import scipy

from models.kinds.conversion.totals.delays import BINS_PER_DOUBLING
from models.numerics.arrays import Floats, ratio

BINS_PER_KNOT = BINS_PER_DOUBLING // 2
_STRETCHES, _SHIFTS = (0.0, 0.1, 0.3, 0.8), (0.0, 0.15, 0.4, 1.2, 4.0)
"""Standard deviations: of the time scale's logarithm, and of the weight's."""
_SMOOTH_KNOTS = 7.0
_SHAPES = 7
_STEEPEST = 4.0
_LEVEL_SPREAD = 3.0
_LEAST_GAIN = 3.0
_NEWTON_STEPS = 12


@dataclass(frozen=True)
class Bends:
    """By profile. The last, which stands for many keys, has no bend and the prior's errors."""

    logs: Floats
    """`[profile, knot]`"""
    errors: Floats
    """Relative, of the mean delay."""


def knots_of(by_bin: Floats) -> Floats:
    """Sum the last axis over the bins of each knot."""
    return np.add.reduceat(by_bin, np.arange(0, by_bin.shape[-1], BINS_PER_KNOT), axis=-1)


def factors_of(logs: Floats, bins: int) -> Floats:
    """`[profile, bin]`, by straight lines between the knots."""
    places, knots = (np.arange(bins) + 0.5) / BINS_PER_KNOT - 0.5, np.arange(logs.shape[1])
    return np.exp(logs @ np.array([np.interp(places, knots, each) for each in np.eye(len(knots))]))


def fit_bends(counts: Floats, exposures: Floats, shares: Floats, waits: Floats) -> Bends | None:
    """Fit to a pooled `Histogram`, given the common delay's `shares` and each bin's part of the
    pending conversions. Returns None if keys do not clearly differ.
    """
    counts, expected = knots_of(counts[:-1]), knots_of(exposures[:-1] * shares)
    counts *= expected > 0
    if len(counts) < 2 or counts.shape[1] < 3:
        return None
    shares, waits = knots_of(shares), knots_of(waits)
    stretch, shapes = _directions(shares, expected.sum(axis=0))
    bases = [
        np.column_stack([_LEVEL_SPREAD + 0 * stretch, a * stretch, b * shapes])
        for a, b in product(_STRETCHES, _SHIFTS)
    ]
    fits = [_Fit.of(counts, expected, basis) for basis in bases]
    best = max(range(len(fits)), key=lambda n: fits[n].value)
    if fits[best].value < fits[0].value + _LEAST_GAIN:
        return None
    basis, (_, weights, precisions) = bases[best], fits[best]
    logs = (weights[:, 1:] @ basis[:, 1:].T).clip(-30, 30)
    logs -= np.log(np.exp(logs) @ shares)[:, None]
    effect = (waits - shares) @ basis
    variances = np.append(np.linalg.inv(precisions) @ effect @ effect, effect @ effect)
    return Bends(np.pad(logs, [(0, 1), (0, 0)]), np.sqrt(variances).clip(max=1))


def _directions(shares: Floats, expected: Floats) -> tuple[Floats, Floats]:
    """`[knot]`: the bend of a stretch. `[knot, shape]`: smooth ones. All stop where data do."""
    smooth = scipy.ndimage.gaussian_filter1d(shares, 1.0, mode="nearest")
    stretch = -np.gradient(np.log(smooth + 1e-9)) * 2 / np.log(2)
    reached = np.flatnonzero(ratio(expected, shares) > 0).max(initial=0)
    knots = np.arange(len(shares)).clip(max=reached)
    variances, shapes = np.linalg.eigh(
        np.exp(-(((knots[:, None] - knots) / _SMOOTH_KNOTS) ** 2) / 2)
    )
    shapes = (shapes * np.sqrt(variances.clip(0)))[:, -_SHAPES:]
    return stretch.clip(-_STEEPEST, _STEEPEST)[knots], shapes


class _Fit(NamedTuple):
    """Each key's Poisson regression on a basis whose weights have a standard normal prior."""

    value: float
    """The log-likelihood with the weights integrated out, by Laplace's method."""
    weights: Floats
    precisions: Floats

    @classmethod
    def of(cls, counts: Floats, expected: Floats, basis: Floats) -> "_Fit":
        size = basis.shape[1]
        weights = np.zeros((len(counts), size))
        products = (basis[:, :, None] * basis[:, None]).reshape(len(basis), -1)
        for _ in range(_NEWTON_STEPS):
            means = expected * np.exp(weights @ basis.T)
            precisions = (means @ products).reshape(-1, size, size) + np.eye(size)
            steps = np.linalg.solve(precisions, ((counts - means) @ basis - weights)[..., None])[
                ..., 0
            ]
            moves = np.abs(steps @ basis.T).max(axis=1, keepdims=True)
            weights += steps / (moves / 2).clip(1)
            if moves.max() < 0.02:
                break
        logs = weights @ basis.T
        value = (counts * logs - expected * np.exp(logs)).sum() - (weights**2).sum() / 2
        return cls(float(value - np.linalg.slogdet(precisions)[1].sum() / 2), weights, precisions)
