"""Factors between Poisson counts and their expected values, as smooth as the counts allow."""

import numpy as np
import scipy

from models.numerics.arrays import Floats

_STIFFNESSES = 4.0 ** np.arange(7, -3, -1)
_ANCHOR = 1e-3
"""A slight pull towards a factor of one, for where there are no counts at all."""
_NEWTON_STEPS = 25
_WIDEST_STEP = 2.0


def smooth_factors(counts: Floats, expected: Floats) -> Floats:
    """The likeliest factors, if their logarithms are a random walk from each count to the next.

    The walk's stiffness is the one under which the counts are likeliest, by Laplace's method.
    """
    size, logs, best = len(counts), np.zeros(len(counts)), (-np.inf, np.zeros(len(counts)))
    neighbours = np.minimum(np.arange(size), 1) + np.minimum(np.arange(size)[::-1], 1)
    for stiffness in _STIFFNESSES:
        prior = np.array([np.full(size, -stiffness), stiffness * neighbours + _ANCHOR])
        for _ in range(_NEWTON_STEPS):
            means = expected * np.exp(logs)
            pulls = stiffness * np.diff(np.diff(logs), prepend=0, append=0) - _ANCHOR * logs
            root = scipy.linalg.cholesky_banded(prior + np.outer([0, 1], means))
            step = scipy.linalg.cho_solve_banded((root, False), counts - means + pulls)
            logs = logs + step / max(np.abs(step).max() / _WIDEST_STEP, 1)
            if np.abs(step).max() < 1e-2:
                break
        roughness = stiffness * (np.diff(logs) ** 2).sum() + _ANCHOR * logs @ logs
        value = counts @ logs - expected @ np.exp(logs) - roughness / 2
        value += np.log(scipy.linalg.cholesky_banded(prior)[-1] / root[-1]).sum()
        best = max(best, (value, logs), key=lambda each: each[0])
    return np.exp(best[1])
