"""Noting one model's events, and what was predicted of them beforehand."""

import math
from collections import defaultdict
from collections.abc import Mapping
from dataclasses import dataclass
from itertools import count
from typing import Any

import numpy as np

from models.core.contract import Outcome, Placing, Predictions
from models.core.events import NO_KEY, Batch, Events, joined
from models.numerics.arrays import Array, Floats, Ints
from models.volume.local_time import WEEK_HOURS
from state.forecasts.track import tick_spacing_s
from state.shard import Shard
from streamer.backtest.missing import MissingPartyRecorder
from streamer.backtest.plan import Plan
from streamer.output.predictions import feed_predictions, key_predictions

_FORECASTS_PER_PAST = 400
_MOST_FORECASTS = 5_000
_KEYS = 64
_ROUNDS_OF_KEYS = 200
"""Keys are asked at each of this many forecasts, then at every second one, and so on."""
_SINGLY = 10_000
"""Where keys are not independent, events are scored one at a time, and thinned likewise."""

Columns = dict[str, Array]


@dataclass(frozen=True)
class RecordedPredictions:
    events: Events
    """All of them, in the order that they were added."""
    outcomes: Mapping[str, Outcome]
    scored: dict[str, Columns]
    """By target: the `row` in `events`, its `key`, and the fields of each `Placing`."""
    rescaled: Floats
    attributions: list[dict[str, Any]]
    forecasts: dict[tuple[str, str], Columns]
    """By input and horizon: `from`, `as_of`, `key`, `hash`, `mean`, `low` and `high`."""
    unready_until: float | None
    """The last time that a forecast was due while the model had no parameters."""


class PredictionRecorder:
    def __init__(self, shard: Shard, plan: Plan) -> None:
        self._shard, self._plan, settings = shard, plan, shard.settings
        shortest_s = float(settings.horizon_seconds.min())
        in_short_log_s = max(
            shortest_s, math.ceil((plan.test_from - plan.start) / _FORECASTS_PER_PAST)
        )
        usual_s = min(tick_spacing_s(settings, shortest_s), in_short_log_s)
        # Forecasts in a long log are spread out, and still fall on every hour of the week.
        least = (plan.end - plan.test_from) / usual_s / _MOST_FORECASTS
        stride = next(n for n in count(1) if n >= least and math.gcd(n, WEEK_HOURS) == 1)
        self._every_s = plan.every_s or usual_s * stride
        self._events: list[Events] = [np.zeros(0, shard.version.model.event_fields)]
        self._seen = self._tested = 0
        self._inquiry, self._rescaled = MissingPartyRecorder(shard), [np.zeros(0)]
        self.unready_until: float | None = None
        self._scored: dict[str, list[Columns]] = defaultdict(list)
        self._forecasts: dict[tuple[str, str], list[Columns]] = defaultdict(list)
        self._round = max(math.ceil((plan.start - plan.test_from) / self._every_s), 0)
        shard.live.examine = self._examine
        shard.live.cuts = None if settings.independent else self._cuts

    @property
    def next_forecast(self) -> float:
        return self._plan.test_from + self._round * self._every_s

    def forecast(self, now: float) -> None:
        """If one is due. The shard must have every event before `now`, and no other."""
        self._inquiry.catch_up()
        if now < self.next_forecast:
            return
        shard, number = self._shard, self._round
        self._round += 1
        if not shard.version.info.version:
            self.unready_until = now
            return
        as_of = max(now, shard.head.covered)
        whole = feed_predictions(shard, [shard.head], shard.summary(), as_of)
        self._note(now, whole, np.array([None]), np.array([NO_KEY]))
        asks_keys = shard.settings.keyed and number % (1 + number // _ROUNDS_OF_KEYS) == 0
        if asks_keys and len(slots := shard.live.keys.sample(_KEYS, now, self._every_s)):
            hashes = shard.live.keys.table.rows["key"][slots]
            self._note(now, key_predictions(shard, slots, as_of), shard.roster.names[slots], hashes)

    def testimony(self) -> RecordedPredictions:
        events, scored = joined(self._events), {t: _joined(p) for t, p in self._scored.items()}
        self._inquiry.catch_up(final=True)
        return RecordedPredictions(
            events,
            self._shard.version.model.outcomes(events),
            {target: _by_row(columns) for target, columns in scored.items()},
            np.concatenate(self._rescaled),
            self._inquiry.attributions,
            {target: _joined(parts) for target, parts in self._forecasts.items()},
            self.unready_until,
        )

    def _note(self, now: float, predictions: Predictions, keys: Array, hashes: Array) -> None:
        """Events count from `now`. With counts, the horizon starts where the last interval ends."""
        times = {"from": now, "as_of": max(now, self._shard.head.covered)}
        shared = {name: np.full(len(keys), time) for name, time in times.items()}
        shared |= {"key": keys, "hash": hashes}
        for wanted in self._shard.settings.inputs:
            volumes: Any = predictions[wanted.name]
            for horizon, volume in volumes.items():
                self._forecasts[wanted.name, horizon].append(shared | volume)

    def _examine(self, batch: Batch) -> None:
        shard, first_row = self._shard, self._seen
        self._events.append(batch.events)
        self._inquiry.note(batch)
        self._seen += len(batch.slot)
        chosen = ~batch.arrival & (batch.events["time"] >= self._plan.test_from)
        if not (chosen.any() and shard.version.info.version):
            return
        for scores in shard.live.tracker.score(batch, chosen, thorough=True):
            if scores.rescaled is not None:
                self._rescaled.append(scores.rescaled)
            if scores.ahead and len(keys := shard.roster.names[batch.slot[scores.rows]]):
                columns = {"row": first_row + scores.rows, "key": keys}
                columns |= _named(scores.ahead, "") | _named(scores.at_time, "_at_time")
                self._scored[scores.target].append(columns)

    def _cuts(self, events: Events) -> Ints:
        rows = np.flatnonzero(events["time"] >= self._plan.test_from)
        numbers = self._tested + np.arange(len(rows))
        self._tested += len(rows)
        return rows[numbers % (1 + numbers // _SINGLY) == 0]


def _named(placing: Placing | None, suffix: str) -> Columns:
    return {name + suffix: column for name, column in placing._asdict().items()} if placing else {}


def _joined(parts: list[Columns]) -> Columns:
    names = parts[0] if parts else ()
    return {name: np.concatenate([part[name] for part in parts]) for name in names}


def _by_row(columns: Columns) -> Columns:
    order = np.argsort(columns["row"])
    return {name: column[order] for name, column in columns.items()}
