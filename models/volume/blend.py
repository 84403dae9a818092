"""Weighs the candidate forecasts by their past accuracy."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import scipy

from models.numerics.arrays import Bools, Floats, ratio, require
from models.volume.basis import MODEL_CANDIDATES, RULES, Basis, Candidates, is_lasting
from models.volume.calendar import Calendar
from models.volume.calibration import CELLS, Calibration, KeyTraits
from models.volume.intervals import ForecastErrorModel
from models.volume.shifts import Shifts

LEAST_OUTCOMES = 3.0
STEADY_EVENTS = 75.0
"""With fewer, a key's own rate is no match for a blend that has been fitted to keys like it."""

_LEAST_FOR_SHIFTS = 0.9
_LEAST_MODEL_SHARE, _UNTRIED_SHARE = 0.3, 0.4
_WEIGHT_SD = 0.3
"""The standard deviation of each weight's prior."""
_SUM_SD = 0.05
_FOLLOWERS_SD = 1.0
"""The same for the events that one level forecasts for each of a key's own."""
_STEADY_RELEVANCE = 0.1
"""Where all keys are steady, the weights should still suit one that ceases to be."""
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


class Target(NamedTuple):
    """Identifies what a blend forecasts: keys or the feed, one input, and one horizon."""

    of_keys: bool
    role: int
    horizon_s: float

    def __str__(self) -> str:
        return f"{'keys' if self.of_keys else 'feed'} {self.role} {self.horizon_s:g}"

    @property
    def first_model_share(self) -> float:
        """The model's weight before any outcome is known.

        Recent rates cannot tell that a key is dying away, or that a young feed's conversions are
        still rising. For a feed's first input they are the better guide.
        """
        return 1.0 if self.of_keys or self.role else _LEAST_MODEL_SHARE


class Means(NamedTuple):
    """Forecast counts with the variance of their errors. `KeyForecasts` has the next two."""

    values: Floats
    variance: Floats
    steadiness: Floats | float = 0.0
    lost: Floats | float = 0.0
    shifted: Floats | float = 0.0
    """As `Moves.followed`."""


@dataclass(frozen=True)
class Blend:
    """A weight for each candidate forecast, what corrects their sum, and the errors that remain."""

    weights: Floats
    spread: ForecastErrorModel
    gave_way: bool = False
    """A simple rule has lately done clearly better than the fitted weights, and has them all."""
    intervals_miss: bool = False
    """The intervals that were lately published have missed too often."""
    shifts: Shifts | None = None
    calibration: Calibration | None = None
    steady_spread: ForecastErrorModel | None = None
    """The errors of steady keys. `spread` has those of the others."""

    @classmethod
    def fitted(cls, target: Target, record: PastForecasts, calendar: Calendar) -> "Blend | None":
        """Fit the weights, the corrections and the errors. None if the record is too short."""
        if record.weights.sum() < LEAST_OUTCOMES:
            return None
        basis, actuals, weights = record.basis, record.actuals, record.weights
        candidates, traits = candidates_of(target, basis, calendar)
        blend = cls(_weights(target, record, candidates, traits), ForecastErrorModel(1.0))
        if traits:
            means = blend.means(basis, candidates, traits).values
            errors = ForecastErrorModel.of_variance(means, actuals, weights)
            # What was forecast without the model says little of a blend that leans on it.
            unlike = np.isnan(basis.expected) * min(blend.model_share, 1.0)
            plain, alike = candidates.values @ blend.weights, weights * (1 - unlike) ** 2
            calibration = Calibration.fitted(traits, plain, actuals, alike, errors)
            blend = replace(blend, calibration=calibration)
        means = blend.means(basis, candidates, traits).values
        blend = replace(blend, shifts=Shifts.fitted(basis, candidates, means, actuals, weights))
        better = _better_rule(blend.means(basis, candidates, traits).values, record)
        if better is not None:
            only = np.eye(len(blend.weights))[better - len(RULES)]
            blend = cls(only, blend.spread, gave_way=True)
        return blend._with_errors(blend.means(basis, candidates, traits), record)

    @property
    def model_share(self) -> float:
        return float(self.weights[:MODEL_CANDIDATES].sum())

    def means(self, basis: Basis, candidates: Candidates, traits: KeyTraits | None) -> Means:
        """The variance is that among the candidates, which rises as the feed changes."""
        values, total = (
            candidates.values[:, : len(self.weights)],
            max(float(self.weights.sum()), 1e-9),
        )
        blended = (values @ self.weights).clip(0)
        means = Means(blended, total * (values - blended[:, None] / total) ** 2 @ self.weights)
        if traits:
            kept, steadiness, lost = traits.forecasts(blended, self.calibration)
            variance = means.variance * ratio(kept * (1 - steadiness), blended) ** 2
            variance += (kept * steadiness) ** 2 / (basis.recent[:, -1] + 1)
            means = Means(kept, variance + kept * lost, steadiness, lost)
        if not self.shifts:
            return means
        whole = means.values + means.lost
        moves, variance, followed = self.shifts.moves(basis, candidates, whole)
        kept = ratio(means.values, whole, 1.0)
        shifted, lost = (whole + moves) * kept, (whole + moves) * (1 - kept)
        return Means(shifted, means.variance + variance * kept, means.steadiness, lost, followed)

    def verify(self, rates: int, *, of_keys: bool) -> None:
        # Format 1 has no weight for a key's own rate.
        rules = int(self.calibration is not None) if of_keys else len(RULES)
        require("a blend", self.weights, (MODEL_CANDIDATES + rates + rules,))
        for spread in filter(None, (self.spread, self.steady_spread)):
            tails = [spread.below, spread.above, 0.5 - spread.below, 0.5 - spread.above]
            require("a spread", [spread.linear - 1, spread.quadratic, *tails], (6,))
            require("a stretch", 20 - abs(spread.stretch), ())
        if self.shifts:
            self.shifts.verify(rates)
        if self.calibration:
            require("the corrections", 20 - np.abs(self.calibration.corrections), (CELLS,))
            require("the returning share", 0.5 - abs(self.calibration.returning - 0.5), ())
            require("the doubt", self.calibration.doubt - 1, ())

    def _with_errors(self, means: Means, record: PastForecasts) -> "Blend":
        steady = record.weights * means.steadiness
        if steady.sum() < LEAST_OUTCOMES:
            steady = 0 * record.weights
        spread, steady_spread = (
            ForecastErrorModel.fitted(means.values, record.actuals, weights, means.variance)
            if weights.sum() >= LEAST_OUTCOMES / 2
            else None
            for weights in (record.weights - steady, steady)
        )
        return replace(
            self, spread=spread or steady_spread or self.spread, steady_spread=steady_spread
        )


def candidates_of(
    target: Target, basis: Basis, calendar: Calendar, least_events: float = STEADY_EVENTS
) -> tuple[Candidates, KeyTraits | None]:
    if not target.of_keys:
        return basis.candidates(calendar), None
    traits = KeyTraits(basis, calendar, least_events, is_first=target.role == 0)
    return traits.candidates, traits


def _weights(
    target: Target, record: PastForecasts, candidates: Candidates, traits: KeyTraits | None
) -> Floats:
    """Fit the weights. Where the record has no model's forecast, fill in the others' blend."""
    basis, values = record.basis, candidates.values
    used = np.arange(values.shape[1]) >= MODEL_CANDIDATES
    # Even a tiny weight on a fleeting level would blow up just after an event.
    used[MODEL_CANDIDATES:][: len(basis.rates)] = target.of_keys | is_lasting(
        basis.rates, basis.horizon_s
    )
    power, sum_sd = (1.0, _WEIGHT_SD) if target.of_keys else (1.5, _SUM_SD)
    # Keys are published just after an event, where the record has few, and fast levels are huge.
    stiffness = np.full(len(used), 1 / _WEIGHT_SD)
    per_event = target.of_keys * basis.rates * basis.horizon_s / _FOLLOWERS_SD
    stiffness[MODEL_CANDIDATES:][: len(basis.rates)] = per_event.clip(1 / _WEIGHT_SD)
    penalty = np.diag(stiffness**2) + 1 / sum_sd**2

    def solved(prior: Floats, used: Bools) -> Floats:
        weights, design = prior.copy(), values[:, used]
        for _ in range(3):
            means = design @ weights[used]
            precision = _precision(means, record, power) * (
                traits.relevance(means, _STEADY_RELEVANCE) if traits else 1
            )
            weights[used] = _non_negative_fit(
                design, record.actuals, precision, prior[used], penalty[np.ix_(used, used)]
            )
        return weights

    others = prior_weights(basis, 0.0)
    others = solved(others, used) if target.of_keys or target.role else others
    # As in a backlog. The model then neither gains nor loses by those outcomes.
    unfitted = np.isnan(basis.expected)
    values[unfitted, :MODEL_CANDIDATES] = (values[unfitted][:, used] @ others[used])[:, None]
    trust = _PRIOR_OUTCOMES / (_PRIOR_OUTCOMES + float(record.weights.sum()))
    share = max(trust, 0.0 if target.of_keys else _LEAST_MODEL_SHARE)
    if target.role:  # Only the model knows how it follows the first input, but it must be tried.
        share = max(share, 1 - np.average(unfitted, weights=record.weights) * (1 - _UNTRIED_SHARE))
    prior = share * prior_weights(basis, 1.0) + (1 - share) * others
    return solved(prior, used | (np.arange(len(used)) < MODEL_CANDIDATES))


def early_shifts(target: Target, record: PastForecasts, calendar: Calendar) -> Shifts | None:
    """Shifts for a feed's prior weights, once the record spans a horizon and before it has more."""
    if target.of_keys or record.weights.sum() < _LEAST_FOR_SHIFTS:
        return None
    candidates = record.basis.candidates(calendar)
    means = np.nan_to_num(candidates.values) @ prior_weights(record.basis, 0.0)
    return Shifts.fitted(record.basis, candidates, means, record.actuals, record.weights)


def prior_weights(basis: Basis, model_share: float) -> Floats:
    """The weights before any outcome. The rest goes to steady levels and, by half, persistence."""
    steady = basis.rates <= max(1 / (_SHORTEST_LEVEL * basis.horizon_s), basis.rates[-1])
    persistence = np.eye(1, basis.rules.shape[1])[0] if basis.rules.shape[1] else [0.0]
    others = np.append(steady / steady.sum(), persistence)
    model = np.eye(MODEL_CANDIDATES)[0]
    return np.append(model_share * model, (1 - model_share) * others / others.sum())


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
    candidates: Floats, actuals: Floats, precision: Floats, prior: Floats, penalty: Floats
) -> Floats:
    weighted = candidates.T * precision
    curvature, gradient = weighted @ candidates + penalty, weighted @ actuals + penalty @ prior
    root = np.linalg.cholesky(curvature + 1e-12 * np.diag(np.diag(curvature)))
    return scipy.optimize.nnls(root.T, np.linalg.solve(root, gradient), maxiter=1_000)[0]
