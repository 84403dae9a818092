"""Weighs the candidate forecasts by their past accuracy."""

from dataclasses import dataclass

import numpy as np
import scipy

from models.numerics.arrays import Floats
from models.volume.basis import MODEL_CANDIDATES, Basis
from models.volume.calendar import Calendar
from models.volume.intervals import ForecastErrorModel

_LEAST_OUTCOMES = 3.0
_WEIGHT_SD = 0.3
"""The standard deviation of each weight's prior."""
_SUM_SD = 0.05
_LEAST_MODEL_SHARE = 0.3
_PRIOR_OUTCOMES = 5.0
_SHORTEST_LEVEL = 0.5
"""Levels that remember less than this share of the horizon start with no weight."""


@dataclass(frozen=True)
class PastForecasts:
    """The inputs of past forecasts, with the counts that followed."""

    basis: Basis
    actuals: Floats
    weights: Floats
    """Old forecasts weigh less. The weights add up to the number of independent outcomes."""


@dataclass(frozen=True)
class Blend:
    """A weight for each candidate forecast, and the errors of their weighted sum."""

    weights: Floats
    spread: ForecastErrorModel

    @classmethod
    def fitted(cls, record: PastForecasts, calendar: Calendar, *, of_keys: bool) -> "Blend | None":
        """Fit the weights and the errors. Return None if the record is too short."""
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
        power, sum_sd = (1.0, _WEIGHT_SD) if of_keys else (1.5, _SUM_SD)
        for _ in range(3):
            precision = _precision(candidates @ weights, record, power)
            weights = _non_negative_fit(candidates, record.actuals, precision, prior, sum_sd)
        means, mean_variance = blended(candidates, weights)
        errors = ForecastErrorModel.fitted(means, record.actuals, record.weights, mean_variance)
        return cls(weights, errors)


def blended(candidates: Floats, weights: Floats) -> tuple[Floats, Floats]:
    """Return the means, and the variance among candidates, which rises as the feed changes."""
    means, total = (candidates @ weights).clip(0), max(float(weights.sum()), 1e-9)
    return means, total * (candidates - means[:, None] / total) ** 2 @ weights


def _precision(means: Floats, record: PastForecasts, power: float) -> Floats:
    """Weigh outcomes whose variance grows as a `power` of the mean. One keeps the sum unbiased."""
    typical = float(np.average(means, weights=record.weights)) + 1e-3
    shape = (means + typical / 10) ** power
    scale = np.average((record.actuals - means) ** 2 / shape, weights=record.weights)
    return record.weights / (shape * max(float(scale), 1e-6))


def _non_negative_fit(
    candidates: Floats, actuals: Floats, precision: Floats, prior: Floats, sum_sd: float
) -> Floats:
    penalty = np.eye(len(prior)) / _WEIGHT_SD**2 + 1 / sum_sd**2
    weighted = candidates.T * precision
    curvature, gradient = weighted @ candidates + penalty, weighted @ actuals + penalty @ prior
    root = np.linalg.cholesky(curvature + 1e-12 * np.diag(np.diag(curvature)))
    return scipy.optimize.nnls(root.T, np.linalg.solve(root, gradient), maxiter=1_000)[0]
