"""One shard's authors: advancing their state, and reading predictions off it."""

from collections.abc import Iterator
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from models.core.contract import EventScores, Names, Placing, Predictions, RawForecast
from models.core.events import Batch, Events
from models.core.statistics import Statistics, Sums
from models.kinds.topics.excitement import Excitement
from models.kinds.topics.passes import BASELINE, Posts
from models.numerics.arrays import Bools, Floats, Ints, distinct, floats, ints
from models.numerics.tables import Tables
from models.process.totals import Totals
from models.process.traces import Traces

if TYPE_CHECKING:
    from models.kinds.topics.model import Topics

_ALL = np.zeros(1, np.int64)


class TopicsTracker:
    def __init__(self, tables: Tables, names: Names, model: "Topics") -> None:
        self._names, self._model, rates = names, model, model.settings.rates
        self._traces, self._totals = Traces(tables, rates), Totals(tables, rates)
        self._reached = tables.open("reached")
        """Until when exposure has been counted, so that a new cache counts none of it again."""
        self._reached.grow(1, -np.inf)
        self._topic_rows: Ints
        self._renew()

    def adopt(self, model: "Topics") -> bool:
        alike, self._model = model.parameters.counts_posts_like(self._model.parameters), model
        if alike:
            self._excitement.w = model.parameters.weights
        else:
            self._renew()
        return not alike

    def advance(self, batch: Batch, statistics: Statistics | None) -> None:
        if not len(batch.slot):
            return
        times, nothing = floats(batch.events["time"]), np.zeros_like(batch.slot)
        if self._reached.rows[0] == -np.inf:
            self._reach(times[0])
        self._traces.add(batch.slot, nothing, times)
        spent = self._totals.add(_ALL, nothing, times)[0]
        if statistics:
            found, exposure = self._excitement.advance(self._posts(batch.events, batch.slot))
            if not self._model.settings.from_text:
                types, which = distinct(ints(batch.events["type"]))
                statistics.add(types, posts=np.bincount(which))
            counts = {"own": found.own, "caused": found.caused, "between": found.between}
            baseline = found.causes[..., BASELINE].sum()
            self._count(statistics, times[-1], spent, exposure, baseline=baseline, **counts)
        self._reach(times[-1])

    def hold(self, events: Events, slots: Ints, sign: int) -> None:
        self._excitement.hold(self._posts(events, slots), sign)

    def forget(self, slots: Ints, times: Floats, statistics: Statistics | None) -> None:
        self._traces.remove(slots)
        self._excitement.forget(slots)

    def settle(self, until: float, statistics: Statistics) -> None:
        spent = self._totals.age(self._totals.types, until).sum(axis=0)
        self._count(statistics, until, spent, self._excitement.age(until))
        self._reach(until)

    def score(self, batch: Batch, chosen: Bools, *, thorough: bool) -> Iterator[EventScores]:
        if not chosen[0]:
            return
        post, slot = self._posts(batch.events[:1], batch.slot[:1]), batch.slot[:1]
        moments = [(float(self._reached.rows[0]), False), *[(post.times[0], True)] * thorough]
        chances = [self._next_topics(slot, *moment)[0] for moment in moments]
        placings = [Placing.of_one(each, self._model.names, post.topics[0, 0]) for each in chances]
        if not self._model.settings.from_text:
            actual = np.array([self._names.types[batch.events["type"][0]]], object)
            placings = [placing._replace(actual=actual) for placing in placings]
        yield EventScores(_ALL, None, placings[0], placings[1] if thorough else None, "next_topic")
        if thorough:
            names = self._names.key_names.rows
            placings = [Placing.of_one(self._next_authors(*m), names, slot[0]) for m in moments]
            yield EventScores(_ALL, None, placings[0], placings[1], "next_author")

    def predict(self, slots: Ints, now: float, *, volumes_only: bool = False) -> RawForecast:
        model, rows = self._model, self._rows(slots)
        children = self._excitement.of_authors(slots, rows, now)
        by_rate, of_feed = children.sum(axis=2), self._excitement.of_feed(now).sum(axis=1)
        fields: Predictions = {}
        if not volumes_only:
            fields = {"next": model.ranking(self._next_topics(slots, now, False, children))}
            if model.settings.from_text:
                fields = {
                    **fields,
                    "latest": model.listed(*self._excitement.latest(slots), "share"),
                }
        bounds, traces = self._traces.of(slots)
        recent = np.zeros((len(slots), len(of_feed)))
        recent[np.diff(bounds) > 0] = self._traces.counts(traces, now)
        intensity = self._steady(now, rows) + by_rate @ model.settings.rates
        means = model.predictor.of_authors(rows, by_rate, of_feed)
        return model.raw_forecast(intensity, means, recent, fields, of_feed=False)

    def summarize(self, now: float, keys: int) -> Sums:
        """In final form, since it may be read under other parameters."""
        model, w, children = (
            self._model,
            self._model.parameters.weights,
            self._excitement.of_feed(now),
        )
        steady = (w.sizes * self._steady(now)) @ w.taste
        factors = model.wait.factors(children.sum(axis=1)[None], floats([steady.sum()]))[0]
        columns = {
            "next": factors[:-1] @ children + factors[-1] * steady,
            "events": model.predictor.by_topic.expected(model.predictor.baseline, children.T),
            "recent": self._excitement.recent(now).T,
        }
        by_type = np.zeros(len(steady), [(n, "f8", c.shape[1:]) for n, c in columns.items()])
        for name, column in columns.items():
            by_type[name] = column
        summary = Sums.of_totals(intensity=steady.sum() + w.rates @ children.sum(axis=1))
        return replace(summary, types=model.parameters.topics, by_type=by_type)

    def _next_topics(
        self, slots: Ints, now: float, at_once: bool, children: Floats | None = None
    ) -> Floats:
        """`[author, topic]`. Over a wait, others go on setting the author off as usual."""
        model, rows = self._model, self._rows(slots)
        children = self._excitement.of_authors(slots, rows, now) if children is None else children
        steady = model.predictor.usual[:, rows].sum(axis=0)
        if at_once:
            steady = self._steady(now, rows)[:, None] * model.parameters.weights.taste[rows]
        factors = model.wait.factors(children.sum(axis=2), steady.sum(axis=1), at_once=at_once)
        chances = np.einsum("nr,nrk->nk", factors[:, :-1], children) + factors[:, -1:] * steady
        return chances * (model.names != "")

    def _next_authors(self, now: float, at_once: bool) -> Floats:
        """By slot, given that it is one of those that are alive."""
        alive = self._names.keys.rows["key"] != 0
        rows = self._rows(slots := np.arange(len(alive)))
        children = self._excitement.of_authors(slots, rows, now).sum(axis=2) * alive[:, None]
        causes = np.column_stack([children, self._steady(now, rows) * alive])
        total = causes.sum(axis=0)
        return causes @ self._model.wait.factors(total[None, :-1], total[-1:], at_once=at_once)[0]

    def _steady(self, now: float, rows: Ints | slice = slice(None)) -> Floats:
        p, zone = self._model.parameters, self._model.settings.timezone
        return p.weights.baseline[rows] * p.weights.seasons[rows, p.seasons(zone, floats([now]))[0]]

    def _rows(self, slots: Ints) -> Ints:
        return self._model.parameters.author_rows(self._names.keys.rows["key"][slots])

    def _posts(self, events: Events, slots: Ints) -> Posts:
        p = self._model.parameters
        if new := self._names.types[len(self._topic_rows) :]:
            self._topic_rows = np.append(self._topic_rows, p.topic_rows(new))
        return p.posts(
            events, slots, p.mixes(events, self._topic_rows), self._model.settings.timezone
        )

    def _count(
        self,
        statistics: Statistics,
        until: float,
        spent: Floats,
        exposure: Floats,
        **counts: Floats,
    ) -> None:
        statistics.add_totals(spent=spent)
        if (p := self._model.parameters).founding:
            since = min(until, self._reached.rows[0]) if self._reached.rows[0] > -np.inf else until
            seconds = p.season_seconds(self._model.settings.timezone, since, until)
            statistics.add_totals(exposure=exposure, seasons=seconds, **counts)

    def _reach(self, time: float) -> None:
        self._reached.put(_ALL, max(self._reached.rows[0], time))

    def _renew(self) -> None:
        p, self._topic_rows = self._model.parameters, ints([])
        self._excitement = Excitement(p.weights, float(self._reached.rows[0]), p.parts)
