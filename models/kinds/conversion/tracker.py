"""One shard's clicks and pending conversions: advancing them, and reading predictions off them."""

from collections.abc import Iterator
from dataclasses import replace
from typing import TYPE_CHECKING, NamedTuple, Self

import numpy as np

from models.core.contract import EventScores, Names, RawForecast
from models.core.events import Batch, Events
from models.core.statistics import Statistics, Sums
from models.kinds.conversion.chains import ALL, HELD, LIFTED, ORDERS, densities
from models.kinds.conversion.effects import Features
from models.kinds.conversion.funnels import WHOLE_SHARD, Funnel, Funnels
from models.kinds.conversion.parameters import CLICK, CONVERSION
from models.kinds.conversion.predictor import own_factor, recent_rate_index
from models.kinds.conversion.update import Evidence, explain
from models.kinds.conversion.values import KeyValues, value_sums
from models.kinds.hawkes.predictor import Expectation
from models.numerics.arrays import Bools, Floats, Ints, floats, ratio
from models.numerics.tables import Tables
from models.process.traces import Traces

if TYPE_CHECKING:
    from models.kinds.conversion.model import Conversion

_PRIOR_VALUES = 5.0
"""A key's mean value starts as if it had this many average conversions."""


class Prospects(NamedTuple):
    """The parts of a forecast, with a row for each key. They add up over shards."""

    intensity: Floats
    expected: Floats
    recent: Floats
    pending: Floats
    clicked: Floats
    lifted: Floats
    """Recent clicks, and the same at their lifts."""
    induced: Floats | float = 0.0
    """As in `RawForecast`. Summaries in format 1 lack it."""


class ConversionTracker:
    def __init__(self, tables: Tables, names: Names, model: "Conversion") -> None:
        self._model = model
        self._clicks = model.clicks.track(tables.within("clicks"), names)
        rates, self._memory = model.parameters.rates, recent_rate_index(model.settings)
        self._funnels = Funnels(tables, rates, self._memory)
        self._converted = Traces(tables.within("conversions"), rates)
        self._values = KeyValues(tables, rates[-1])

    def adopt(self, model: "Conversion") -> bool:
        old, new = self._model.parameters, model.parameters
        self._model = model
        self._clicks.adopt(model.clicks)
        if old.effects == new.effects:
            return False
        self._funnels.release_all()
        return True

    def advance(self, batch: Batch, statistics: Statistics | None) -> None:
        events, conversions = batch.events, batch.only(CONVERSION)
        self._clicks.advance(batch.only(CLICK), statistics)
        slots, times = conversions.slot, floats(conversions.events["time"])
        self._converted.add(slots, 0 * slots, times)

        valued = np.flatnonzero(np.isfinite(conversions.events["value"]))
        values = conversions.events["value"][valued]
        if len(valued):
            self._values.add(slots[valued], times[valued], values, np.ones(len(valued)))

        p, is_click = self._model.parameters, events["role"] == CLICK
        delays_s = events["time"] - events["linked_time"]
        named = ~is_click & (delays_s >= 0)
        rest = np.flatnonzero(~named)
        slots, times = batch.slot[rest], events["time"][rest]
        if statistics is None:
            if len(rest):
                self._funnels.count(slots, times, is_click[rest])
            return
        if len(rest):
            lifts = self._lifts(events)[rest]
            found, exposure = self._funnels.advance(slots, times, lifts, is_click[rest])
        else:
            found, exposure = self._funnels.at(rest, 0.0), np.zeros_like(p.delay)
        found = p.rates * found[:, :, :ORDERS]
        older = (found[:, ALL] - found[:, HELD]).clip(0)
        evidence = Evidence(densities(p.rates, delays_s[named]), found[:, LIFTED].clip(0), older)
        _, counts = explain(p, evidence)
        statistics.add_totals(**vars(counts), matured=exposure)
        statistics.add_totals(conversions=len(conversions.slot), value_sums=value_sums(values))

    def hold(self, events: Events, slots: Ints, sign: int) -> None:
        is_click = events["role"] == CLICK
        clicks = events.compress(is_click)
        self._funnels.hold(slots[is_click], clicks["time"], self._lifts(clicks), sign)

    def forget(self, slots: Ints, times: Floats, statistics: Statistics | None) -> None:
        self._clicks.forget(slots, times, statistics)
        self._converted.remove(slots)
        self._values.remove(slots)
        exposure = self._funnels.forget(slots, times)
        if statistics is not None:
            statistics.add_totals(matured=exposure)

    def absorb(self, other: Self, theirs: Ints, ours: Ints, types: Ints, now: float) -> None:
        self._clicks.absorb(other._clicks, theirs, ours, types, now)
        self._converted.absorb(other._converted, theirs, ours, np.zeros(1, np.int64))
        self._values.absorb(other._values, theirs, ours)
        self._funnels.absorb(other._funnels, theirs, ours, now)

    def settle(self, until: float, statistics: Statistics) -> None:
        self._clicks.settle(until, statistics)
        statistics.add_totals(matured=self._funnels.settle(until))

    def score(self, batch: Batch, chosen: Bools, *, thorough: bool) -> Iterator[EventScores]:
        clicks = np.flatnonzero(batch.events["role"] == CLICK)
        for scores in self._clicks.score(batch.only(CLICK), chosen[clicks], thorough=thorough):
            yield replace(scores, rows=clicks[scores.rows])

    def predict(self, slots: Ints, now: float, *, volumes_only: bool = False) -> RawForecast:
        model, predictor, p = self._model, self._model.predictor, self._model.parameters
        contexts = self._clicks.contexts(slots, now)
        clicks = model.clicks.predictor.expect(contexts)
        future = predictor.future_clicks.expect(contexts).events
        chain, clicked, lifted = self._funnels.read(slots, now)

        bounds, rows = self._converted.of(slots)
        converted = np.zeros_like(clicks.recent)
        converted[np.diff(bounds) > 0] = self._converted.counts(rows, now)
        observed = converted[:, self._memory]
        expected = np.tensordot(chain, predictor.recent) + lifted @ predictor.recent_by_lift
        expected = expected.clip(0)
        # How long the key has lived is not known here, so its organic part is only bounded.
        organic = p.organic / p.rates[self._memory]
        factor = own_factor(observed - (observed - expected).clip(0, organic), expected)[:, None]

        funnel = chain * factor[:, None], clicked, lifted * factor
        prospects = self._prospects(clicks, converted, funnel, future, 1)
        count, total = self._values.at(slots, now, p.value_limit)
        values = (total + _PRIOR_VALUES * p.mean_value) / (count + _PRIOR_VALUES)
        return model.raw_forecast(prospects, model.clicks.predictor.for_key.dispersion, values)

    def summarize(self, now: float, keys: int) -> Sums:
        intensity, events, recent = self._clicks.expect_all(now, keys, self._model.clicks.predictor)
        clicks = Expectation(intensity.sum(keepdims=True), events[None], recent[None])
        future = self._clicks.expect_all(now, keys, self._model.predictor.future_clicks).events
        funnel = self._funnels.read(WHOLE_SHARD, now)
        prospects = self._prospects(clicks, 0 * clicks.recent, funnel, future[None], keys)
        return Sums.of_totals(**{name: column[0] for name, column in prospects._asdict().items()})

    def _prospects(
        self, clicks: Expectation, converted: Floats, funnel: Funnel, future: Floats, keys: int
    ) -> Prospects:
        """`future` has the conversions of clicks to come, if those are average clicks."""
        p, predictor = self._model.parameters, self._model.predictor
        chain, clicked, lifted = funnel
        induced = future * mean_lift(lifted @ predictor.in_time, clicked[:, None])
        conversions = np.tensordot(chain, predictor.due) + induced
        conversions += keys * p.organic * self._model.settings.horizon_seconds
        return Prospects(
            clicks.intensity,
            np.stack([clicks.events, conversions], axis=1),
            np.stack([clicks.recent, converted], axis=1),
            np.tensordot(chain, predictor.pending),
            clicked,
            lifted @ p.delay.sum(axis=0) / p.rate,
            induced[:, None],
        )

    def _lifts(self, clicks: Events) -> Floats:
        return self._model.parameters.effects.lifts(Features.of(clicks, self._model.settings.keyed))


def mean_lift(lifted: Floats, clicks: Floats) -> Floats:
    """The mean lift of recent clicks. It returns to one as they decay."""
    return ratio(lifted + 1e-3, clicks + 1e-3)
