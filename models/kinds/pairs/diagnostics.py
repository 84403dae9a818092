"""Convergence diagnostics for Markov chains."""

import numpy as np

from models.numerics.arrays import Floats


def r_hat(draws: Floats) -> float:
    """Return the split R-hat of `draws[chain, n]`, which is near one if all half-chains agree."""
    halves = _halves(draws)
    within = halves.var(axis=1, ddof=1).mean()
    return float(np.sqrt(_pooled(halves) / within)) if within > 0 else 1.0


def effective_draws(draws: Floats) -> float:
    """Return how many independent draws would estimate the mean as precisely."""
    halves = _halves(draws)
    length, pooled = halves.shape[1], _pooled(halves)
    if pooled <= 0:
        return float(halves.size)
    spectrum = np.abs(np.fft.rfft(halves - halves.mean(axis=1, keepdims=True), 2 * length)) ** 2
    covariances = np.fft.irfft(spectrum)[:, : length // 2 * 2].mean(axis=0) / length
    pairs = (1 - (covariances[0] - covariances) / pooled).reshape(-1, 2).sum(axis=1)
    # Beyond the first negative pair, correlations are only noise.
    return float(halves.size / max(2 * pairs[np.cumprod(pairs > 0) > 0].sum() - 1, 1.0))


def _halves(draws: Floats) -> Floats:
    return draws[:, : draws.shape[1] // 2 * 2].reshape(2 * len(draws), -1)


def _pooled(halves: Floats) -> float:
    return float(halves.var(axis=1).mean() + halves.mean(axis=1).var(ddof=1))
