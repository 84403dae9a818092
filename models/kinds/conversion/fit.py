"""A refit of the conversion side: MM for what has a closed form, L-BFGS for the features."""

from collections.abc import Iterator
from dataclasses import replace
from itertools import chain
from operator import attrgetter
from typing import TYPE_CHECKING

import numpy as np

from models.core.errors import NothingToLearnError
from models.core.events import Histories
from models.core.parts import kept, mapped, summed
from models.fitting.squarem import converge
from models.kinds.conversion.hours import Hours
from models.kinds.conversion.levels import levels
from models.kinds.conversion.likelihood import Likelihood
from models.kinds.conversion.parameters import Parameters
from models.kinds.conversion.profiles import Profiler
from models.kinds.conversion.regression import Regression
from models.kinds.conversion.totals.fit import fit_totals
from models.kinds.conversion.totals.observed import gathered
from models.kinds.conversion.update import Densities, Exposure, Prior, explain, guess, update
from models.kinds.conversion.values import value_sums
from models.kinds.conversion.window import WindowLikelihood
from models.numerics.arrays import Floats

if TYPE_CHECKING:
    from models.kinds.conversion.settings import ConversionSettings

_TOLERANCE = 1e-6
"""Log-likelihood per conversion."""
_ROUNDS = 6
_CYCLES = 60
_LOOSENING = 0.05
_FEW_NAMED = 30
_TAIL = 0.1
_TAIL_GAIN = 2.5
"""The log-likelihood that the slowest tenth of the delay must gain to stay."""


def fit(last: Parameters, settings: "ConversionSettings", histories: Histories) -> Parameters:
    """First fit single clicks, for the features and a rough delay, and then the exact totals."""
    if not np.array_equal(last.rates, settings.delay_rates):
        last = Parameters.blank(last.clicks, settings.delay_rates)
    window = WindowLikelihood(last.rates, settings, histories)
    if not window.has_clicks:
        raise NothingToLearnError("the window holds no clicks; it may be shorter than the delay")
    if window.has_unnamed:
        p = _with_hours(last, Hours(settings.timezone, window.form, histories), window)
    else:
        p = _ascended(replace(last, calendar=None, met=None), window)
    delays = _Delays(p, window)
    p = delays.without_idle_tail(p, window.prior)
    p = replace(p, doubts=("unsure_delay",) * delays.may_be_far_longer(p, window.prior))
    named = chain.from_iterable(mapped(histories, attrgetter("feature_values")))
    found = levels(p, window.parts, settings.features, [*dict.fromkeys(named)])
    p = p.with_values(*summed(histories, lambda history: value_sums(history.batch.events)))
    p = replace(p, levels=found, features=settings.features, fitted=True)
    return _with_population(p, settings.window, window)


def _with_population(p: Parameters, window_s: float, window: WindowLikelihood) -> Parameters:
    profiler, form = Profiler(p, window.shards, window.form.keyed), window.form
    start = replace(
        p.assumed_population(form.reach_s),
        unknown_from=form.unknown_from if np.isfinite(form.unknown_from) else None,
        ignored=window.ignored,
        profiles=profiler.profiles,
    )
    if p.doubts:  # Then clicks cannot be told from the organic rate either, and get the credit.
        start = replace(start, organic=0.0)
    reading, sampled = gathered(window.shards, window_s)
    population, outlook, doubts = fit_totals(start, reading, sampled, window_s)
    if p.doubts:
        organic_share = p.organic * window.exposure.key_seconds / max(window.conversions, 1)
        rate_error = float(np.hypot(population.rate_error, organic_share / 2))
        population = replace(population, rate_error=rate_error, pending_error=1.0)
    profiles = profiler.scaled(population.profiles, reading.keys, outlook)
    return replace(
        p, population=replace(population, profiles=profiles), doubts=(*p.doubts, *doubts)
    )


def _ascended(start: Parameters, window: WindowLikelihood) -> Parameters:
    *_, (_, found) = ascend(start, window)
    return found


def _with_hours(p: Parameters, hours: Hours, window: WindowLikelihood) -> Parameters:
    """A calendar must explain what delays cannot. Once it does, it starts with all the credit."""
    if not (p.calendar and hours.matter(p)):
        p = _ascended(replace(p, calendar=None, met=None), window)
        if not hours.matter(p):
            return p
        p = _ascended(hours.fitted(p, given_delays=False), window)
    return _ascended(hours.fitted(p, given_delays=True), window)


def log_likelihood(p: Parameters, window: WindowLikelihood) -> float:
    def of_one(part: Likelihood) -> tuple[float]:
        lifts = p.effects.lifts(part.features)
        value = explain(p, part.densities(lifts))[0] - part.exposure(lifts).compensator(p)
        return (value + part.by_calendar(p),)

    return summed(window.parts, of_one)[0]


def ascend(last: Parameters, window: WindowLikelihood) -> Iterator[tuple[float, Parameters]]:
    """Yield the objective and the parameters after each round."""
    regression = Regression(window.parts, last)
    p, best = regression.recentred(_loosened(last, window)), -np.inf
    for left in reversed(range(_ROUNDS)):
        value, p = _Delays(p, window).fit(p, window.prior)
        if left == _ROUNDS - 1:
            regression.learn_priors(p)
        value += regression.log_prior
        yield value, p
        gain = value - best
        if not (left and regression.weights.size) or gain < 100 * _TOLERANCE * window.conversions:
            return
        best, p = value, regression.improved(p)


def _loosened(last: Parameters, window: WindowLikelihood) -> Parameters:
    """MM is slow to move what is near zero, so a warm start gets some of the cold one."""
    weight = _LOOSENING if last.fitted else 1.0
    exposure, conversions = window.exposure, window.conversions
    cold = guess(exposure.matured.mean(axis=0), exposure.clicks.mean(), conversions)
    organic = _LOOSENING * (conversions + 1) / (exposure.key_seconds + 1)
    return replace(
        last,
        delay=(1 - weight) * last.delay + weight * cold,
        organic=(1 - weight) * last.organic + weight * organic,
        attributed=(1 - weight) * last.attributed + weight / 2,
    )


class _Delays:
    """The fit of all but the features' weights, which stay those of `p`."""

    def __init__(self, p: Parameters, window: WindowLikelihood) -> None:
        def lifted(part: Likelihood) -> tuple[Densities, Exposure]:
            lifts = p.effects.lifts(part.features)
            return part.densities(lifts), part.exposure(lifts)

        self._parts = kept(window.parts, lifted)
        (self._exposure,) = summed(self._parts, lambda part: part[1:])
        self._has_names = p.attributed * window.conversions > _FEW_NAMED or not window.has_unnamed
        self._tolerance = _TOLERANCE * window.conversions

    def fit(
        self, p: Parameters, prior: Prior, least: Floats | float = 0.0
    ) -> tuple[float, Parameters]:
        """No delay's weight falls below `least`."""

        def pack(q: Parameters) -> Floats:
            return np.append(q.delay, [q.organic, q.attributed / (1 - q.attributed)])

        def unpack(point: Floats) -> Parameters:
            delay, (organic, odds) = point[:-2].reshape(p.delay.shape), point[-2:].tolist()
            return replace(
                p, delay=np.maximum(delay, least), organic=organic, attributed=odds / (1 + odds)
            )

        def step(point: Floats) -> tuple[float, Floats]:
            q = unpack(point)
            value, counts = summed(self._parts, lambda part: explain(q, part[0]))
            objective = value - self._exposure.compensator(q) + prior.log_density(q)
            return objective, pack(update(q, counts, self._exposure, prior))

        value, point = converge(step, pack(p), self._tolerance, _CYCLES)
        return value, unpack(point)

    def may_be_far_longer(self, p: Parameters, prior: Prior) -> bool:
        """Whether unnamed conversions fit about as well with a slow part that doubles the delay.

        That is so under steady clicks, where only the ratio of conversions to clicks shows.
        """
        if self._has_names:
            return False
        means_s, least = p.component_means_s, np.zeros(p.delay.shape)
        least[0, np.abs(np.log(means_s[0] * _TAIL / p.mean_delay_s())).argmin()] = _TAIL * p.rate
        return self.fit(p, prior, least)[0] > self.fit(p, prior)[0] - _TAIL_GAIN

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
