"""A refit of the conversion side: MM for what has a closed form, L-BFGS for the features."""

from collections.abc import Iterator
from dataclasses import replace
from itertools import chain
from operator import attrgetter

import numpy as np

from models.core.errors import NothingToLearnError
from models.core.events import Histories
from models.core.parts import kept, mapped, regrouped, summed
from models.core.settings import ModelSettings
from models.fitting.squarem import converge
from models.kinds.conversion.hours import Hours
from models.kinds.conversion.levels import levels
from models.kinds.conversion.likelihood import Likelihood
from models.kinds.conversion.parameters import Parameters
from models.kinds.conversion.regression import Regression
from models.kinds.conversion.update import Evidence, Exposure, Prior, explain, guess, update
from models.kinds.conversion.values import value_sums
from models.numerics.arrays import Floats

_TOLERANCE = 1e-6
"""Log-likelihood per conversion."""
_ROUNDS = 6
_CYCLES = 60
_LOOSENING = 0.05
_TAIL = 0.1
_TAIL_GAIN = 2.5
"""The log-likelihood that the slowest tenth of the delay must gain to stay."""


class WindowLikelihood:
    """The window's likelihoods, one for each place, with their totals."""

    def __init__(self, rates: Floats, keyed: bool, histories: Histories) -> None:
        self.parts = regrouped(
            histories, lambda local: [Likelihood(rates, keyed, local)] if local else []
        )
        self.clicks, self.conversions, self.values, self.exposure = summed(self.parts, _totals)
        self.prior = Prior.of(self.exposure, self.clicks, self.conversions)


def fit(last: Parameters, settings: ModelSettings, histories: Histories) -> Parameters:
    funnel = WindowLikelihood(last.rates, settings.keyed, histories)
    if not funnel.clicks:
        raise NothingToLearnError("the window holds no clicks; it may be shorter than the delay")
    p = _with_hours(last, Hours(settings.timezone, last.rates, histories), funnel)
    p = _Delays(p, funnel).without_idle_tail(p, funnel.prior)
    named = chain.from_iterable(mapped(histories, attrgetter("feature_values")))
    found = levels(p, funnel.parts, settings.features, [*dict.fromkeys(named)])
    return replace(p.with_values(funnel.values), levels=found, fitted=True)


def _totals(part: Likelihood) -> tuple[int, int, Floats, Exposure]:
    values = value_sums(part.values[np.isfinite(part.values)])
    return part.clicks, part.conversions, values, part.plain_exposure


def _with_hours(p: Parameters, hours: Hours, funnel: WindowLikelihood) -> Parameters:
    """A calendar must explain what delays cannot. Once it does, it starts with all the credit."""

    def ascended(start: Parameters) -> Parameters:
        *_, (_, found) = ascend(start, funnel)
        return found

    if not (p.calendar and hours.matter(p)):
        p = ascended(replace(p, calendar=None, met=None))
        if not hours.matter(p):
            return p
        p = ascended(hours.fitted(p, given_delays=False))
    return ascended(hours.fitted(p, given_delays=True))


def log_likelihood(p: Parameters, funnel: WindowLikelihood) -> float:
    def of_one(part: Likelihood) -> tuple[float]:
        lifts = p.effects.lifts(part.features)
        value = explain(p, part.evidence(lifts))[0] - part.exposure(lifts).compensator(p)
        return (value + float(np.log(p.calendar.at(part.times)).sum() if p.calendar else 0.0),)

    return summed(funnel.parts, of_one)[0]


def ascend(last: Parameters, funnel: WindowLikelihood) -> Iterator[tuple[float, Parameters]]:
    """Yield the objective and the parameters after each round."""
    regression = Regression(funnel.parts, last)
    p, best = regression.recentred(_loosened(last, funnel)), -np.inf
    for left in reversed(range(_ROUNDS)):
        value, p = _Delays(p, funnel).fit(p, funnel.prior)
        value += regression.log_prior
        yield value, p
        gain = value - best
        if not (left and regression.weights.size) or gain < 100 * _TOLERANCE * funnel.conversions:
            return
        best, p = value, regression.improved(p)


def _loosened(last: Parameters, funnel: WindowLikelihood) -> Parameters:
    """MM is slow to move what is near zero, so a warm start gets some of the cold one."""
    weight = _LOOSENING if last.fitted else 1.0
    exposure, conversions = funnel.exposure, funnel.conversions
    cold = guess(last, exposure, funnel.clicks, conversions)
    organic = _LOOSENING * (conversions + 1) / (exposure.key_seconds + 1)
    return replace(
        last,
        delay=(1 - weight) * last.delay + weight * cold.delay,
        organic=(1 - weight) * last.organic + weight * organic,
        attributed=(1 - weight) * last.attributed + weight / 2,
    )


class _Delays:
    """The fit of all but the features' weights, which stay those of `p`."""

    def __init__(self, p: Parameters, funnel: WindowLikelihood) -> None:
        def lifted(part: Likelihood) -> tuple[Evidence, Exposure]:
            lifts = p.effects.lifts(part.features)
            return part.evidence(lifts), part.exposure(lifts)

        self._parts = kept(funnel.parts, lifted)
        (self._exposure,) = summed(self._parts, lambda part: part[1:])
        self._tolerance = _TOLERANCE * funnel.conversions

    def fit(self, p: Parameters, prior: Prior) -> tuple[float, Parameters]:
        def pack(q: Parameters) -> Floats:
            return np.append(q.delay, [q.organic, q.attributed / (1 - q.attributed)])

        def unpack(point: Floats) -> Parameters:
            delay, (organic, odds) = point[:-2].reshape(p.delay.shape), point[-2:].tolist()
            return replace(p, delay=delay, organic=organic, attributed=odds / (1 + odds))

        def step(point: Floats) -> tuple[float, Floats]:
            q = unpack(point)
            value, counts = summed(self._parts, lambda part: explain(q, part[0]))
            objective = value - self._exposure.compensator(q) + prior.log_density(q)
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
