"""Weighing the candidate forecasts by how they have done."""

from dataclasses import dataclass

import numpy as np
import scipy

from models.numerics.arrays import Floats
from models.volume.basis import MODEL_CANDIDATES, Basis
from models.volume.calendar import Calendar
from models.volume.intervals import ForecastErrorModel

_LEAST_OUTCOMES = 3.0
_WEIGHT_DOUBT = 0.3
"""The standard deviation of each weight's prior."""
_SUM_DOUBT = 0.05
_LEAST_MODEL_SHARE = 0.3
_PRIOR_OUTCOMES = 5.0
_SHORTEST_LEVEL = 0.5
"""Of the horizon. Faster levels start with no weight."""


@dataclass(frozen=True)
class Record:
    """Past forecasts, with what came of them."""

    basis: Basis
    actuals: Floats
    weights: Floats
    """Less for old ones. They add up to the number of independent outcomes."""


@dataclass(frozen=True)
class Blend:
    weights: Floats
    spread: ForecastErrorModel

    @classmethod
    def fitted(cls, record: Record, calendar: Calendar, *, of_keys: bool) -> "Blend | None":
        """None if the record is too short to say anything."""
        if (outcomes := float(record.weights.sum())) < _LEAST_OUTCOMES:
            return None
        basis, candidates = record.basis, record.basis.candidates(calendar)
        levels = np.zeros(candidates.shape[1])
        steady = basis.rates <= max(1 / (_SHORTEST_LEVEL * basis.horizon_s), basis.rates[-1])
        levels[MODEL_CANDIDATES + np.flatnonzero(steady)] = 1 / steady.sum()
        # Where there was no model yet, as in a backlog, let it neither gain nor lose.
        unfitted = np.isnan(basis.expected)
        stand_in = np.nan_to_num(candidates[unfitted]) @ levels
        candidates[unfitted, :MODEL_CANDIDATES] = stand_in[:, None]

        # A key's rate may be dying away, as a cascade's does. Only the model knows of that.
        trust = 1.0 if of_keys else _PRIOR_OUTCOMES / (_PRIOR_OUTCOMES + outcomes)
        share = max(trust, _LEAST_MODEL_SHARE)
        weights = prior = (1 - share) * levels + share * np.eye(len(levels))[0]
        for _ in range(3):
            precision = _precision(candidates @ weights, record, 1.0 if of_keys else 1.5)
            sum_doubt = _WEIGHT_DOUBT if of_keys else _SUM_DOUBT
            weights = _non_negative_fit(candidates, record.actuals, precision, prior, sum_doubt)
        means, doubts = blended(candidates, weights)
        return cls(
            weights, ForecastErrorModel.fitted(means, record.actuals, record.weights, doubts)
        )


def blended(candidates: Floats, weights: Floats) -> tuple[Floats, Floats]:
    """The means, and the variance among the candidates. They disagree when the feed is changing."""
    means, total = (candidates @ weights).clip(0), max(float(weights.sum()), 1e-9)
    return means, total * (candidates - means[:, None] / total) ** 2 @ weights


def _precision(means: Floats, record: Record, power: float) -> Floats:
    """Of each outcome. Its variance grows as a power of the mean; one keeps the sum unbiased."""
    typical = float(np.average(means, weights=record.weights)) + 1e-3
    shape = (means + typical / 10) ** power
    scale = np.average((record.actuals - means) ** 2 / shape, weights=record.weights)
    return record.weights / (shape * max(float(scale), 1e-6))


def _non_negative_fit(
    candidates: Floats, actuals: Floats, precision: Floats, prior: Floats, sum_doubt: float
) -> Floats:
    penalty = np.eye(len(prior)) / _WEIGHT_DOUBT**2 + 1 / sum_doubt**2
    weighted = candidates.T * precision
    curvature, pull = weighted @ candidates + penalty, weighted @ actuals + penalty @ prior
    root = np.linalg.cholesky(curvature + 1e-12 * np.diag(np.diag(curvature)))
    return scipy.optimize.nnls(root.T, np.linalg.solve(root, pull), maxiter=1_000)[0]
