"""Weighs the candidate forecasts by their past accuracy, in a non-negative ridge regression."""

import numpy as np
import scipy

from models.numerics.arrays import Bools, Floats
from models.volume.basis import MODEL_CANDIDATES, Basis, Candidates, is_lasting
from models.volume.calibration import KeyTraits
from models.volume.record import PastForecasts, Target

_LEAST_MODEL_SHARE, _UNTRIED_SHARE = 0.3, 0.4
_WEIGHT_SD = 0.3
"""The standard deviation of each weight's prior."""
_SUM_SD = 0.05
_FOLLOWERS_SD = 1.0
"""The same for the events that one level forecasts for each of a key's own."""
_STEADY_RELEVANCE = 0.1
"""Where all keys are steady, the weights should still suit one that ceases to be."""
_PRIOR_OUTCOMES = 5.0
_SHORTEST_LEVEL = 0.5
"""Levels that remember less than this share of the horizon start with no weight."""


def first_model_share(target: Target) -> float:
    """The model's weight before any outcome is known.

    Recent rates cannot tell that a key is dying away, or that a young feed's conversions are
    still rising. For a feed's first input they are the better guide.
    """
    return 1.0 if target.of_keys or target.role else _LEAST_MODEL_SHARE


def prior_weights(basis: Basis, model_share: float) -> Floats:
    """The weights before any outcome. The rest goes to steady levels and, by half, persistence."""
    steady = basis.rates <= max(1 / (_SHORTEST_LEVEL * basis.horizon_s), basis.rates[-1])
    persistence = np.eye(1, basis.rules.shape[1])[0] if basis.rules.shape[1] else [0.0]
    others = np.append(steady / steady.sum(), persistence)
    model = np.eye(MODEL_CANDIDATES)[0]
    return np.append(model_share * model, (1 - model_share) * others / others.sum())


def fitted_weights(
    target: Target, record: PastForecasts, candidates: Candidates, traits: KeyTraits | None
) -> Floats:
    """Where the record has no forecast of the model's, `candidates` get the others' blend there."""
    basis, values, penalty = record.basis, candidates.values, _penalty(target, record, candidates)
    is_model = np.arange(values.shape[1]) < MODEL_CANDIDATES
    used = ~is_model
    if not target.of_keys:  # Even a tiny weight on a fleeting level would blow up after an event.
        used[MODEL_CANDIDATES:][: len(basis.rates)] = is_lasting(basis.rates, basis.horizon_s)

    def solved(prior: Floats, used: Bools) -> Floats:
        weights, design, its_penalty = prior.copy(), values[:, used], penalty[np.ix_(used, used)]
        for _ in range(3):
            means = design @ weights[used]
            precision = _precision(means, record, 1.0 if target.of_keys else 1.5)
            if traits:
                precision *= traits.relevance(means, _STEADY_RELEVANCE)
            weights[used] = _non_negative_fit(
                design, record.actuals, precision, prior[used], its_penalty
            )
        return weights

    others = prior_weights(basis, 0.0)
    others = solved(others, used) if target.of_keys or target.role else others
    # As in a backlog. The model then neither gains nor loses by those outcomes.
    unfitted = np.isnan(basis.expected)
    values[unfitted, :MODEL_CANDIDATES] = (values[unfitted][:, used] @ others[used])[:, None]
    share = _prior_model_share(target, record, unfitted)
    return solved(share * prior_weights(basis, 1.0) + (1 - share) * others, used | is_model)


def _prior_model_share(target: Target, record: PastForecasts, unfitted: Bools) -> float:
    least = 0.0 if target.of_keys else _LEAST_MODEL_SHARE
    if target.role:  # Only the model knows how it follows the first input, but it must be tried.
        least = 1 - float(np.average(unfitted, weights=record.weights)) * (1 - _UNTRIED_SHARE)
    return max(_PRIOR_OUTCOMES / (_PRIOR_OUTCOMES + float(record.weights.sum())), least)


def _penalty(target: Target, record: PastForecasts, candidates: Candidates) -> Floats:
    """The precision matrix of the weights' prior."""
    stiffness, basis = np.full(candidates.values.shape[1], 1 / _WEIGHT_SD), record.basis
    if not target.of_keys:
        return np.diag(stiffness**2) + 1 / _SUM_SD**2
    # Keys are published just after an event, where the record has few, and fast levels are huge.
    per_event = basis.rates * basis.horizon_s / _FOLLOWERS_SD
    stiffness[MODEL_CANDIDATES:][: len(basis.rates)] = per_event.clip(1 / _WEIGHT_SD)
    return np.diag(stiffness**2) + 1 / _WEIGHT_SD**2


def _precision(means: Floats, record: PastForecasts, power: float) -> Floats:
    """Weigh outcomes whose variance grows as a `power` of the mean. One keeps the sum unbiased."""
    typical = float(np.average(means, weights=record.weights)) + 1e-3
    shape = (means + typical / 10) ** power
    scale = np.average((record.actuals - means) ** 2 / shape, weights=record.weights)
    return record.weights / (shape * max(float(scale), 1e-6))


def _non_negative_fit(
    candidates: Floats, actuals: Floats, precision: Floats, prior: Floats, penalty: Floats
) -> Floats:
    weighted = candidates.T * precision
    curvature, gradient = weighted @ candidates + penalty, weighted @ actuals + penalty @ prior
    root = np.linalg.cholesky(curvature + 1e-12 * np.diag(np.diag(curvature)))
    return scipy.optimize.nnls(root.T, np.linalg.solve(root, gradient), maxiter=1_000)[0]
