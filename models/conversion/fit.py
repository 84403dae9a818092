"""A refit of the conversion side: MM for what has a closed form, L-BFGS for the features."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np
import scipy
from scipy.special import expit, logit

from models.arrays import Floats
from models.conversion.likelihood import Likelihood
from models.conversion.parameters import Level, Parameters, scores
from models.conversion.update import Prior, compensator, explain, guess, update
from models.errors import NothingToLearnError
from models.events import History, feature_bin
from models.squarem import converge

_RIDGE = 4.0
"""The precision of each feature weight's normal prior."""
_TOLERANCE = 1e-6
"""Log-likelihood per conversion."""
_ROUNDS = 4
_CYCLES = 60
_FEATURE_STEPS = 15
_LOOSENING = 0.05
_TAIL = 0.1
_TAIL_GAIN = 2.5
"""The log-likelihood that the slowest tenth of the delay must gain to stay."""
_NAMED_LEVELS = 100


def fit(last: Parameters, keyed: bool, histories: Sequence[History]) -> Parameters:
    likelihood = Likelihood(last.rates, keyed, histories)
    if not likelihood.clicks:
        raise NothingToLearnError("the window holds no clicks; it may be shorter than the delay")
    prior = prior_for(likelihood)
    *_, (_, p) = ascend(last, likelihood, prior)
    p = _Delays(p, likelihood).without_idle_tail(p, prior)
    values = likelihood.values[np.isfinite(likelihood.values)]
    return replace(
        p,
        mean_value=float(values.mean()) if len(values) else 0.0,
        levels=_levels(p, likelihood, histories),
        fitted=True,
    )


def log_likelihood(p: Parameters, likelihood: Likelihood) -> float:
    lifts = p.lifts(likelihood.bins)
    return explain(p, likelihood.evidence(lifts))[0] - compensator(p, likelihood.exposure(lifts))


def ascend(
    last: Parameters, likelihood: Likelihood, prior: Prior
) -> Iterator[tuple[float, Parameters]]:
    """Yield the objective and the parameters after each round."""
    features = _Features(likelihood)
    p, best = features.recentred(_loosened(last, likelihood)), -np.inf
    for _ in range(_ROUNDS):
        value, p = _Delays(p, likelihood).fit(p, prior)
        value -= _RIDGE * float(p.weights @ p.weights) / 2
        yield value, p
        if not features.size or value - best < 100 * _TOLERANCE * likelihood.conversions:
            return
        best, p = value, features.improved(p)


def prior_for(likelihood: Likelihood) -> Prior:
    return Prior.of(likelihood.plain_exposure, likelihood.clicks, likelihood.conversions)


def _loosened(last: Parameters, likelihood: Likelihood) -> Parameters:
    """MM is slow to move what is near zero, so a warm start gets some of the cold one."""
    weight = _LOOSENING if last.fitted else 1.0
    exposure, conversions = likelihood.plain_exposure, likelihood.conversions
    cold = guess(last, exposure, likelihood.clicks, conversions)
    organic = _LOOSENING * (conversions + 1) / (exposure.key_seconds + 1)
    return replace(
        last,
        delay=(1 - weight) * last.delay + weight * cold.delay,
        organic=(1 - weight) * last.organic + weight * organic,
        attributed=(1 - weight) * last.attributed + weight / 2,
    )


class _Delays:
    """The fit of all but the features' weights, which stay those of `p`."""

    def __init__(self, p: Parameters, likelihood: Likelihood) -> None:
        lifts = p.lifts(likelihood.bins)
        self._evidence, self._exposure = likelihood.evidence(lifts), likelihood.exposure(lifts)
        self._tolerance = _TOLERANCE * likelihood.conversions

    def fit(self, p: Parameters, prior: Prior) -> tuple[float, Parameters]:
        def pack(q: Parameters) -> Floats:
            return np.append(q.delay, [q.organic, q.attributed / (1 - q.attributed)])

        def unpack(point: Floats) -> Parameters:
            delay, (organic, odds) = point[:-2].reshape(p.delay.shape), point[-2:].tolist()
            return replace(p, delay=delay, organic=organic, attributed=odds / (1 + odds))

        def step(point: Floats) -> tuple[float, Floats]:
            q = unpack(point)
            value, counts = explain(q, self._evidence)
            objective = value - compensator(q, self._exposure) + prior.log_density(q)
            return objective, pack(update(q, counts, self._exposure, prior))

        value, point = converge(step, pack(p), self._tolerance, _CYCLES)
        return value, unpack(point)

    def without_idle_tail(self, p: Parameters, prior: Prior) -> Parameters:
        """Cut off as much of the delay's tail as the data have no use for.

        Without click ids, chance puts a little weight on very slow delays. That weight would
        dominate the mean delay and the pending conversions.
        """
        means_s, best, needed = p.component_means_s, p, self.fit(p, prior)[0] - _TAIL_GAIN
        cuts = [c for c in np.unique(means_s)[:-1] if p.delay[means_s > c].sum() < _TAIL * p.rate]
        while cuts:
            middle = len(cuts) // 2
            barred = np.where(means_s > cuts[middle], 1e4, 1.0)
            value, cut = self.fit(p, replace(prior, delay=prior.delay * barred))
            best, cuts = (cut, cuts[:middle]) if value > needed else (best, cuts[middle + 1 :])
        return best


class _Features:
    """The hashed features that occur in the window."""

    def __init__(self, likelihood: Likelihood) -> None:
        self._likelihood = likelihood
        clicks = np.bincount(likelihood.bins.ravel())
        self._bins = np.flatnonzero(clicks)
        self._clicks = clicks[self._bins]
        self._columns = (np.cumsum(clicks > 0, dtype=np.int32) - 1)[likelihood.bins]
        self.size = len(self._bins)

    def recentred(self, p: Parameters) -> Parameters:
        """With the bias at which the mean probability is about the conversion rate."""
        weights = p.dense_weights[self._bins]
        effects, wanted = scores(weights, self._columns), logit(np.clip(p.rate, 1e-6, 0.5))
        bias = float(wanted)
        for _ in range(3):
            bias += float(wanted - logit(expit(bias + effects).mean()))
        return self._with(replace(p, bias=bias), weights)

    def improved(self, p: Parameters) -> Parameters:
        costs = self._likelihood.costs(p)
        # Common and rare features differ in curvature by orders of magnitude.
        scale = 1 / np.sqrt(self._clicks * costs.mean() + _RIDGE)

        def loss(point: Floats) -> tuple[float, Floats]:
            weights = point * scale
            chances = self._chances(p, weights)
            lifts = chances / chances.mean()
            value, by_lift = self._likelihood.by_lifts(p, lifts, costs)
            by_score = (by_lift - by_lift @ lifts / len(lifts)) * lifts * (1 - chances)
            gradient = sum(np.bincount(column, by_score, self.size) for column in self._columns.T)
            return _RIDGE * weights @ weights / 2 - value, (_RIDGE * weights - gradient) * scale

        start = p.weights / scale
        found = scipy.optimize.minimize(
            loss, start, jac=True, method="L-BFGS-B", options={"maxiter": _FEATURE_STEPS}
        )
        return self._with(p, found.x * scale)

    def _chances(self, p: Parameters, weights: Floats) -> Floats:
        return expit(p.bias + scores(weights, self._columns)).clip(1e-100)

    def _with(self, p: Parameters, weights: Floats) -> Parameters:
        mean = float(self._chances(p, weights).mean())
        return replace(p, bins=self._bins, weights=weights, mean_probability=mean)


def _levels(
    p: Parameters, likelihood: Likelihood, histories: Sequence[History]
) -> tuple[Level, ...]:
    """The commonest values of each feature, with the mean lift of their clicks."""
    lifts, bins = p.lifts(likelihood.bins), likelihood.bins
    clicks = np.bincount(bins.ravel())
    lifted = sum((np.bincount(column, lifts, len(clicks)) for column in bins.T), 0.0 * clicks)
    by_feature: dict[str, list[Level]] = {}
    for feature, value in dict.fromkeys(pair for h in histories for pair in h.feature_values):
        if (at := feature_bin(feature, value)) < len(clicks) and clicks[at]:
            share, lift = float(clicks[at] / len(lifts)), float(lifted[at] / clicks[at])
            by_feature.setdefault(feature, []).append(Level(feature, value, share, lift))
    return tuple(
        level
        for levels in by_feature.values()
        for level in sorted(levels, key=lambda level: -level.share)[:_NAMED_LEVELS]
    )
