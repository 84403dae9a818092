"""Expected counts with their central 90% intervals."""

from collections.abc import Sequence
from functools import lru_cache

import numpy as np
from scipy.special import nbdtrik, ndtri

from models.arrays import Floats, Ints
from models.contract import Predictions

_TAILS = (0.05, 0.95)
_MEANS = np.geomspace(1e-3, 1e6, 300)


def volumes(horizons: Sequence[str], means: Floats, dispersions: Floats) -> Predictions:
    """Negative binomial counts with `means[key, horizon]` and variance `dispersion * mean`."""
    return {
        horizon: {"mean": mean, **dict(zip(("low", "high"), interval(mean, spread), strict=True))}
        for horizon, mean, spread in zip(horizons, means.T.clip(0), dispersions, strict=True)
    }


def interval(means: Floats, dispersion: float) -> list[Ints]:
    dispersion = max(dispersion, 1.001)
    bounds = []
    for tail, table in zip(_TAILS, _quantiles(dispersion), strict=True):
        normal = means + ndtri(tail) * np.sqrt(dispersion * means)
        quantile = np.where(means < _MEANS[-1], np.interp(means, _MEANS, table), normal)
        bounds.append(np.ceil(quantile.clip(0, 1e18)).astype(np.int64))
    return bounds


@lru_cache(maxsize=64)
def _quantiles(dispersion: float) -> list[Floats]:
    """Solving for a quantile takes longer than all else in a prediction, so tabulate it."""
    return [
        np.nan_to_num(nbdtrik(tail, _MEANS / (dispersion - 1), 1 / dispersion)) for tail in _TAILS
    ]
