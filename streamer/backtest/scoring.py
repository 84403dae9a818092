"""Setting what was predicted beside what came, item by item and summed up."""

import math
from collections.abc import Iterator
from typing import Any

import msgspec
import numpy as np

from models.core.events import Events, amounts_of, guessed_of
from models.core.settings import ModelSettings
from models.durations import parse_duration
from models.numerics.arrays import Array, Floats, Ints
from models.volume.basis import RULES
from models.volume.rules import rule_forecasts, weeks_before
from state.forecasts.outcomes import Outcomes
from streamer.backtest.conversions import ConversionScoring
from streamer.backtest.endings import input_ends
from streamer.backtest.recorder import RecordedPredictions
from streamer.backtest.schedule import Plan
from streamer.evaluation.events import Columns
from streamer.evaluation.scores import distance_from_uniform, placing_scores, volume_scores
from streamer.evaluation.type_rules import rule_placings

_MOST_GUESSED = 0.1
"""An outcome of which more stands in for missing counts is not known."""
_AT_ONCE = 50_000
_OF_RANKINGS = ("actual", "predicted", "probability", "rank", "probability_at_time", "rank_at_time")


class _EventCounter:
    """Counts one input's events in any spans of time, for given keys or for the whole feed."""

    def __init__(self, events: Events, keys: Array | None, amounts: Ints) -> None:
        known, numbers = np.unique(events["key"] * (keys is not None), return_inverse=True)
        # Complex numbers sort by one part and then the other: here by key, then time.
        places = numbers + 1j * events["time"]
        order = np.argsort(places)
        self._sorted, self._totals = places[order], np.append(0, np.cumsum(amounts[order]))
        wanted = np.zeros(1, np.int64) if keys is None else keys
        self._numbers = np.where(np.isin(wanted, known), np.searchsorted(known, wanted), -1)

    def within(self, starts: Floats, span_s: Floats | float) -> Floats:
        before = np.searchsorted(self._sorted, self._numbers + 1j * starts)
        after = np.searchsorted(self._sorted, self._numbers + 1j * (starts + span_s))
        return (self._totals[after] - self._totals[before]).astype(float)


class Scoring:
    """One model's recorded predictions. `series` has the forecasts that ended within the log."""

    def __init__(self, settings: ModelSettings, plan: Plan, recorded: RecordedPredictions) -> None:
        self.settings, self.recorded, self._plan = settings, recorded, plan
        roles = {wanted.name: role for role, wanted in enumerate(settings.inputs)}
        events = recorded.events
        times = [events["time"][events["role"] == role] for role in roles.values()]
        self.ends = input_ends(times, plan.end)
        """By input: the time until which the log shows it."""
        self.cut_off = [0] * len(roles)
        """By input: the volume forecasts that were left out since it ends before another."""
        self.series = [
            series
            for (target, horizon), columns in recorded.forecasts.items()
            for of_keys in (False, True)
            if (series := self._series(target, roles[target], horizon, of_keys, columns))
        ]
        has_clicks = settings.model().extra_outputs.clicks is not None
        self.conversions = ConversionScoring(settings, recorded, self.ends) if has_clicks else None

    @property
    def is_empty(self) -> bool:
        of_clicks = self.conversions and (self.conversions.estimates or self.conversions.clicks)
        return not (self.series or self.recorded.scored or self.recorded.attributions or of_clicks)

    def scores(self) -> dict[str, Any]:
        scores: dict[str, Any] = {t: self._ranking_scores(t) for t in self.recorded.scored}
        for series in self.series:
            by_target = scores.setdefault("key_volumes" if series.of_keys else "volumes", {})
            by_target.setdefault(series.target, {})[series.horizon] = volume_scores(series)
        if len(rescaled := self.recorded.rescaled):
            distance = distance_from_uniform(rescaled)
            scores["rescaled_gaps"] = {"events": len(rescaled), "distance": distance}
        return scores | (self.conversions.scores() if self.conversions else {})

    def _series(
        self, target: str, role: int, horizon: str, of_keys: bool, columns: Columns
    ) -> Outcomes | None:
        events, horizon_s = self.recorded.events, parse_duration(horizon)
        kept = (columns["key"] != np.array(None)) == of_keys
        over = columns["from"] + horizon_s
        kept &= over <= max(self.ends)
        # Later inputs follow from the first, as conversions do from clicks, so they need it too.
        needed = min(0, role, key=self.ends.__getitem__)
        self.cut_off[needed] += int((kept & (over > self.ends[needed])).sum())
        kept &= over <= self.ends[needed]
        events = events[events["role"] == role]
        if self.settings.event_form.counts:
            keys, as_of = columns["hash"] if of_keys else None, columns["from"]
            guessed, whole = (
                _EventCounter(events, keys, amounts(events)).within(as_of, horizon_s)
                for amounts in (guessed_of, amounts_of)
            )
            kept &= guessed <= _MOST_GUESSED * whole
        if not kept.any():
            return None
        columns = {name: column[kept] for name, column in columns.items()}
        counter = _EventCounter(events, columns["hash"] if of_keys else None, amounts_of(events))
        columns["actual"] = counter.within(columns["from"], horizon_s).astype(np.int64)
        began = self._plan.start
        forecasts = rule_forecasts(counter.within, columns["from"], horizon_s, began)
        rules = dict(zip(RULES, forecasts.T, strict=True))
        rules["blend"] = (rules["persistence"] + rules["four_weeks"]) / 2
        if (weeks_before(columns["from"], horizon_s) < began).all():
            rules = {"persistence": rules["persistence"]}  # It stands in for all the others.
        return Outcomes(target, horizon, of_keys, columns, rules)

    def _ranking_scores(self, target: str) -> dict[str, Any]:
        scored, outcome = self.recorded.scored[target], self.recorded.outcomes[target]
        plan, firsts = self._plan, np.unique(outcome.actual, return_index=True)[1]
        placings = {
            "model": (scored["probability"], scored["rank"]),
            "model_at_time": (scored["probability_at_time"], scored["rank_at_time"]),
        }
        learned = self.recorded.events["time"] < (plan.test_from if plan.freeze else math.inf)
        placings |= rule_placings(outcome, scored["row"], learned)
        # Nothing can foresee a type's first event, so all are given the same chance for it.
        novel, types = np.isin(scored["row"], firsts), len(firsts)
        frequent = placings["most_frequent"][0]
        by_predictor = {
            name: placing_scores(np.where(novel, frequent, chances), ranks, types)
            for name, (chances, ranks) in placings.items()
        }
        return {"events": len(scored["row"]), "types": types, "by_predictor": by_predictor}


def prediction_lines(model: str, scoring: Scoring) -> Iterator[bytes]:
    """Every scored item as a line of JSON."""
    recorded = scoring.recorded
    for target, scored in recorded.scored.items():
        keys = np.where(scored["key"] == "", np.array(None), scored["key"])
        columns = {"key": keys, "time": recorded.events["time"][scored["row"]]}
        columns |= {name: scored[name] for name in _OF_RANKINGS}
        yield from _lines({"model": model, "target": target}, columns)
    yield msgspec.json.Encoder().encode_lines({"model": model} | a for a in recorded.attributions)
    for series in scoring.series:
        columns = series.columns | {"horizon": np.full(len(series.columns["key"]), series.horizon)}
        names = "key", "as_of", "horizon", "mean", "median", "low", "high", "actual"
        yield from _lines({"model": model, "target": series.target}, {n: columns[n] for n in names})
    if scoring.conversions:
        for target, columns in scoring.conversions.items():
            yield from _lines({"model": model, "target": target}, columns)


def _lines(common: dict[str, Any], columns: Columns) -> Iterator[bytes]:
    for start in range(0, len(next(iter(columns.values()))), _AT_ONCE):
        rows = zip(*(c[start : start + _AT_ONCE].tolist() for c in columns.values()), strict=True)
        items = [common | dict(zip(columns, row, strict=True)) for row in rows]
        yield msgspec.json.Encoder().encode_lines(items)
