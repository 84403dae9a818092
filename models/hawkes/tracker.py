"""One shard's Hawkes state: advancing it, and reading predictions off it."""

from collections.abc import Sequence
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from models.arrays import Floats, Ints, distinct, floats, ints
from models.contract import Predictions, Ranking
from models.events import Batch, Events
from models.hawkes.online import advance_groups, rebuild_groups
from models.hawkes.predictor import Predictor, with_unknown_type
from models.hawkes.totals import Totals
from models.hawkes.traces import Traces
from models.hawkes.update import Counts, Gradients
from models.kernels import kernel
from models.statistics import Statistics, Sums
from models.tables import Table, Tables

if TYPE_CHECKING:
    from models.hawkes.model import Hawkes

_SUMMARY_TYPES = 10
"""Times `top_types`: how many types each shard puts forward for the whole feed's ranking."""


class HawkesTracker:
    def __init__(self, tables: Tables, types: Sequence[str], model: "Hawkes") -> None:
        self._types = types
        self._traces = Traces(tables, model.parameters.rates)
        self._totals = Totals(tables, model.parameters.rates)
        self.adopt(model)

    def adopt(self, model: "Hawkes") -> bool:
        self._model = model
        self._p = p = with_unknown_type(model.parameters)
        self._names = np.array(p.types, object)
        self._numbers = np.zeros(0, np.int64)
        # Caches are rebuilt as their keys come up, so that adopting takes no time.
        self._caches = Table.empty(float, (len(p.rates) + 1, p.rank))
        self._cache_times = Table.empty()
        return False

    def advance(self, batch: Batch, statistics: Statistics | None) -> None:
        if not len(batch.slot):
            return
        times, event_types = floats(batch.events["time"]), ints(batch.events["type"])
        if statistics is not None:
            self._refresh_caches(batch.slot)
        found = self._traces.add(batch.slot, event_types, times)
        types, which = distinct(event_types)
        exposure = self._totals.add(types, which, times)
        if statistics is None:
            return

        p, rows = self._p, self._rows(types)
        sums = Gradients.zeros(len(types), p)
        caches = self._caches.rows, self._cache_times.rows
        advance_groups(
            *caches, batch.slot, times, which, batch.arrival, found, p.weights(rows), sums
        )
        counts = Counts.of(p, sums, rows)
        statistics.add(
            types,
            events=np.bincount(which),
            arrivals=np.bincount(which, batch.arrival),
            exposure=exposure,
            baseline=counts.baseline,
            own=counts.own,
            target=counts.target,
        )
        statistics.add_totals(mixing=counts.mixing)

    def hold(self, events: Events, slots: Ints, sign: int) -> None:
        """Nothing here is built from the window."""

    def forget(self, slots: Ints, times: Floats, statistics: Statistics | None) -> None:
        bounds, rows = self._traces.of(slots)
        if len(rows):
            ends = np.repeat(times, np.diff(bounds))
            counts = self._traces.counts(rows, ends)
            types, which = np.unique(self._traces.types(rows), return_inverse=True)
            exposure = self._totals.remove(types, which, counts, ends)
            if statistics is not None:
                statistics.add(types, exposure=exposure)
                statistics.add_totals(lost=counts.sum(axis=0))
        self._traces.remove(slots)
        self._cache_times.rows[slots[slots < len(self._cache_times)]] = np.nan

    def settle(self, until: float, statistics: Statistics) -> None:
        types = self._totals.types
        statistics.add(types, exposure=self._totals.age(types, until))

    def predict(self, slots: Ints, now: float) -> Predictions:
        predictor = self._model.predictor
        bounds, types, counts = self._state(slots, now)
        offspring, means = self._weigh(bounds, types, counts, predictor)
        best, chances = predictor.next_types.rank(
            bounds, self._number(types), counts, offspring, self._model.top_types
        )
        intensity = predictor.p.baseline.sum() + offspring @ predictor.p.rates
        ranking = Ranking("type", self._names[best], chances)
        return self._model.document(intensity, ranking, means, predictor.for_key)

    def expect(self, slots: Ints, now: float, predictor: Predictor) -> tuple[Floats, Floats]:
        """Each key's intensity, and its forecast for each horizon."""
        offspring, means = self._weigh(*self._state(slots, now), predictor)
        return predictor.p.baseline.sum() + offspring @ predictor.p.rates, means

    def expect_all(self, now: float, keys: int, predictor: Predictor) -> tuple[Floats, Floats]:
        """The shard's intensity by type, and its forecast for each horizon."""
        p, feed, types = predictor.p, predictor.for_feed, self._totals.types
        rows, counts = self._rows(types), self._totals.counts(types, now)
        means = np.tensordot(counts, feed.per_count[rows]) + keys * feed.per_key
        firing = counts * p.rates
        intensity = np.zeros(len(self._names))
        through_groups = p.target @ np.tensordot(firing.T @ p.source[rows], p.mixing)
        intensity[: len(p.types)] = keys * p.baseline + p.arrivals + through_groups
        intensity[self._number(types)] += (p.own[rows] * firing).sum(axis=1)
        return intensity, means + feed.from_arrivals

    def summarize(self, now: float, keys: int) -> Sums:
        intensity, means = self.expect_all(now, keys, self._model.predictor)
        best = np.argsort(-intensity)[: _SUMMARY_TYPES * self._model.top_types]
        summary = Sums.of_totals(intensity=intensity.sum(), events=means)
        by_type = intensity[best].astype(summary.by_type.dtype)
        return replace(summary, types=tuple(self._names[best]), by_type=by_type)

    def _state(self, slots: Ints, now: float) -> tuple[Ints, Ints, Floats]:
        bounds, rows = self._traces.of(slots)
        return bounds, self._traces.types(rows), self._traces.counts(rows, now)

    def _weigh(
        self, bounds: Ints, types: Ints, counts: Floats, predictor: Predictor
    ) -> tuple[Floats, Floats]:
        weights = predictor.for_key
        offspring, means = _weigh_state(
            bounds, self._rows(types), counts, predictor.offspring, floats(weights.per_count)
        )
        return offspring, means + weights.per_key

    def _number(self, types: Ints) -> Ints:
        """Each type's place in `_names`: its row of the parameters, or a place after them."""
        if new := list(self._types[len(self._numbers) :]):
            numbers = self._model.parameters.rows(new)
            unknown = np.flatnonzero(numbers == len(self._p.types) - 1)
            numbers[unknown] = len(self._names) + np.arange(len(unknown))
            self._names = np.concatenate([self._names, np.array(new, object)[unknown]])
            self._numbers = np.concatenate([self._numbers, numbers])
        return self._numbers[types]

    def _rows(self, types: Ints) -> Ints:
        return np.minimum(self._number(types), len(self._p.types) - 1)

    def _refresh_caches(self, slots: Ints) -> None:
        self._caches.grow(int(slots.max()) + 1)
        self._cache_times.grow(len(self._caches), np.nan)
        stale = np.unique(slots[np.isnan(self._cache_times.rows[slots])])
        bounds, rows = self._traces.of(stale)
        types, traces = self._rows(self._traces.types(rows)), self._traces.values.rows[rows]
        caches = self._caches.rows, self._cache_times.rows
        rebuild_groups(*caches, self._p.rates, stale, bounds, types, traces, self._p.source)


@kernel
def _weigh_state(
    bounds: Ints, rows: Ints, counts: Floats, offspring: Floats, per_count: Floats
) -> tuple[Floats, Floats]:
    """For each key: `[rate]` the children still to come, and `[horizon]` all descendants."""
    keys, (_, rates, horizons) = len(bounds) - 1, per_count.shape
    children, descendants = np.zeros((keys, rates)), np.zeros((keys, horizons))
    for n in range(keys):
        for e in range(bounds[n], bounds[n + 1]):
            for k in range(rates):
                children[n, k] += counts[e, k] * offspring[rows[e], k]
                for h in range(horizons):
                    descendants[n, h] += counts[e, k] * per_count[rows[e], k, h]
    return children, descendants
