"""Weighs the candidate forecasts by their past accuracy."""

from dataclasses import dataclass

import numpy as np
import scipy

from models.numerics.arrays import Bools, Floats
from models.volume.basis import MODEL_CANDIDATES, RULES, Basis, is_lasting
from models.volume.calendar import Calendar
from models.volume.intervals import ForecastErrorModel

LEAST_OUTCOMES = 3.0
LEAST_MODEL_SHARE = 0.3

_WEIGHT_SD = 0.3
"""The standard deviation of each weight's prior."""
_SUM_SD = 0.05
_PRIOR_OUTCOMES = 5.0
_NEGLIGIBLE_ERROR = 0.01
_RULE_MARGIN = 2.0
"""Two standard errors of the ratio of two mean absolute errors, at one outcome."""
_SHORTEST_LEVEL = 0.5
"""Levels that remember less than this share of the horizon start with no weight."""


@dataclass(frozen=True)
class PastForecasts:
    """The inputs of past forecasts, with the counts that followed."""

    basis: Basis
    actuals: Floats
    weights: Floats
    """Old forecasts weigh less. The weights add up to the number of independent outcomes."""
    is_recent: Bools | bool = True


@dataclass(frozen=True)
class Blend:
    """A weight for each candidate forecast, and the errors of their weighted sum."""

    weights: Floats
    spread: ForecastErrorModel
    gave_way: bool = False
    """A simple rule has lately done clearly better than the fitted weights, and has them all."""
    intervals_miss: bool = False
    """The intervals that were lately published have missed too often."""

    @classmethod
    def fitted(cls, record: PastForecasts, calendar: Calendar, *, of_keys: bool) -> "Blend | None":
        """Fit the weights and the errors. Return None if the record is too short."""
        if (outcomes := float(record.weights.sum())) < LEAST_OUTCOMES:
            return None
        basis, candidates = record.basis, record.basis.candidates(calendar)
        # Where there was no model yet, as in a backlog, let it neither gain nor lose.
        unfitted = np.isnan(basis.expected)
        stand_in = np.nan_to_num(candidates[unfitted]) @ prior_weights(basis, 0.0)
        candidates[unfitted, :MODEL_CANDIDATES] = stand_in[:, None]

        # A key's rate may be dying away, as a cascade's does. Only the model knows of that.
        trust = 1.0 if of_keys else _PRIOR_OUTCOMES / (_PRIOR_OUTCOMES + outcomes)
        prior = prior_weights(basis, max(trust, LEAST_MODEL_SHARE))
        weights, used = prior.copy(), np.ones(len(prior), bool)
        # Even a tiny weight on a fleeting level would blow up just after an event.
        used[MODEL_CANDIDATES:][: len(basis.rates)] = of_keys | is_lasting(
            basis.rates, basis.horizon_s
        )
        power, sum_sd = (1.0, _WEIGHT_SD) if of_keys else (1.5, _SUM_SD)
        for _ in range(3):
            precision = _precision(candidates @ weights, record, power)
            weights[used] = _non_negative_fit(
                candidates[:, used], record.actuals, precision, prior[used], sum_sd
            )
        better = _better_rule(candidates @ weights, record)
        if better is not None:
            weights = np.eye(len(weights))[better - len(RULES)]
        means, mean_variance = blended(candidates, weights)
        errors = ForecastErrorModel.fitted(means, record.actuals, record.weights, mean_variance)
        return cls(weights, errors, gave_way=better is not None)


def prior_weights(basis: Basis, model_share: float) -> Floats:
    """The weights before any outcome. The rest goes to steady levels and, by half, persistence."""
    steady = basis.rates <= max(1 / (_SHORTEST_LEVEL * basis.horizon_s), basis.rates[-1])
    persistence = np.eye(1, basis.rules.shape[1])[0]
    others = np.append(steady / steady.sum(), persistence)
    model = np.eye(MODEL_CANDIDATES)[0]
    return np.append(model_share * model, (1 - model_share) * others / others.sum())


def blended(candidates: Floats, weights: Floats) -> tuple[Floats, Floats]:
    """Return the means, and the variance among candidates, which rises as the feed changes."""
    means, total = (candidates @ weights).clip(0), max(float(weights.sum()), 1e-9)
    return means, total * (candidates - means[:, None] / total) ** 2 @ weights


def _better_rule(means: Floats, record: PastForecasts) -> int | None:
    """The simple rule with the least recent error, if that is below the `means`' beyond chance."""
    weights, rules = record.weights * record.is_recent, record.basis.rules
    if not rules.size or weights.sum() < LEAST_OUTCOMES:
        return None
    errors = weights @ np.abs(rules - record.actuals[:, None])
    margin = 1 + _RULE_MARGIN / np.sqrt(weights.sum())
    allowed = margin * errors.min() + _NEGLIGIBLE_ERROR * weights @ record.actuals
    return int(errors.argmin()) if weights @ np.abs(means - record.actuals) > allowed else None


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
