"""One model's memory of one shard: its keys' state now, and the window behind it."""

from collections.abc import Sequence
from functools import partial

import numpy as np

from models.core.contract import RawForecast
from models.core.events import GUESSED, Events, amounts_of, guessed_of, hashed, joined, spans_of
from models.core.settings import ModelSettings
from models.core.statistics import Sums
from models.numerics.arrays import Array, Ints, floats, ints
from models.numerics.tables import Tables
from models.process.traces import IntervalCounts
from state.attribution import ClickIndex
from state.forecasts.log import ForecastLog
from state.head import Head
from state.ingest.duplicates import Duplicates
from state.ingest.encoding import Coded, Columns, Encoder
from state.ingest.intervals import SLACK, Intervals
from state.keyed.keys import KeyNames
from state.keyed.state import KeyedState
from state.versions import Version
from state.window.window import Window, bucket_tables, time_order

LIVE, ORIGIN = "live", "origin"
"""Scopes of tables."""

_RECALLED_AT_ONCE = 100_000


class Shard:
    """`live` is the state now. `origin` trails it, as of the oldest event that the window holds,
    so that a refit starts from each key's true past and not from nothing.
    """

    def __init__(
        self, settings: ModelSettings, version: Version, tables: Tables, head: Head
    ) -> None:
        self.settings, self.version, self.tables, self.head = settings, version, tables, head
        model = version.model
        self.encoder = Encoder(settings, model.event_fields, tables)
        self.roster, types = KeyNames(tables.within(LIVE)), self.encoder.types
        self.live = KeyedState(settings, model, tables.within(LIVE), types, self.roster)
        self.origin = KeyedState(settings, settings.model(), tables.within(ORIGIN), types)
        self.window = Window(settings, model.event_fields, model.layout, tables, head.extent)
        self.duplicates = Duplicates(tables, head.ids_until)
        self.journal = ForecastLog(settings, tables, self.live.keys)
        self.replayed = tables.open("replayed", np.int64)
        """Marks of the dead letters that have been counted after all."""
        self._links = ClickIndex()
        self.intervals = Intervals(settings, model.event_fields) if settings.interval_s else None
        held = [self.window.events_of(chunk).rows for chunk in head.extent.chunks]
        for events in held:
            self._links.add(events)
        if self.intervals and held:
            self.intervals.restore(joined(held))
            self.intervals.forget(head.extent.dropped_until)
        self._start_recall()

    @classmethod
    def new(cls, settings: ModelSettings, version: Version) -> "Shard":
        return cls(settings, version, Tables(), Head([0] * len(settings.inputs)))

    def advance(self, inputs: Sequence[tuple[int, Columns]]) -> None:
        """Encode and add events, given as pairs of a role and its columns."""
        self.add(Coded.joined([self.encoder.encode(role, columns) for role, columns in inputs]))

    def add(self, coded: Coded) -> None:
        """Add events, in any order."""
        if self.intervals:
            coded = self.intervals.entered(coded.take(time_order(coded.events)), self.head.clock)
        self._add(coded)

    def _add(self, coded: Coded) -> None:
        if not len(coded):
            return
        coded = coded.take(time_order(coded.events))
        events, names = coded.events, coded.names
        times = np.ascontiguousarray(events["time"])
        self.head.began = min(self.head.began, float(times[0]))
        self.head.newest = max(self.head.newest, float(times[-1]))
        start = 0
        while start < len(events):
            self._reach(float(times[start]))
            end = int(np.searchsorted(times, min(self.window.end, self.journal.next_stop)))
            self._add_to_bucket(events[start:end], names[start:end])
            start = end

    def without_duplicates(self, coded: Coded, span_s: float) -> Coded:
        """Those of events about to be added whose ids are new. The ids are kept for `span_s`."""
        if not coded.ids.any():
            return coded
        until = max(self.head.clock, float(coded.events["time"].max())) + span_s
        return coded.take(np.flatnonzero(self.duplicates.firsts(coded.ids, until)))

    def erase(self, key: str) -> bool:
        """Remove all that is held of a key. Returns whether there was anything."""
        found = self.journal.erase(int(hashed([key])[0]))
        if self.intervals:
            self.intervals.erase(int(hashed([key])[0]))
        for population in self.live, self.origin:
            learning = population is self.live and self.head.extent.buckets
            found |= population.remove(hashed([key]), self.window.statistics if learning else None)
        for events in self.window.remove(int(hashed([key])[0])):
            self._links.remove(events)
            if not self.settings.independent:
                self.live.hold(events, -1)
            found = True
        if found:  # Or stored pages and patches would hold the old rows for a while.
            self.tables.touch()
        return found

    def elapse(self, until: float) -> None:
        """Move the clock with no events."""
        if self.intervals:
            self._add(self.intervals.entered(None, until))
        self._reach(until)
        self.live.elapse(until, self.window.statistics)
        self._slide()

    def complete_interval(self) -> None:
        """Stand in for any series that lacks the newest interval, as nothing more is waiting."""
        if self.intervals and self.head.covered > self.head.clock:
            self.elapse(self.head.covered - (1 - 2 * SLACK) * self.settings.interval_s)

    def settle(self) -> None:
        """Bring the open bucket's statistics up to the clock."""
        if self.head.extent.buckets:
            self.live.tracker.settle(self.head.clock, self.window.statistics)

    def adopt(self, version: Version) -> None:
        if version.model.layout.name != self.head.extent.layout:
            self.settle()
        self.journal.seal(self.version.forecaster)
        self.version = version
        self.window.use_layout(version.model.layout)
        if self.live.tracker.adopt(version.model):
            self._start_recall()
        self.recall()

    def install(self, rebuilt: Tables) -> None:
        """Take a refit's statistics for the closed buckets that it covered."""
        self.head.fit = self.version.info.fit
        for bucket in self.head.extent.buckets[:-1]:
            if (tables := bucket_tables(rebuilt, bucket).copy()).named:
                bucket_tables(self.tables, bucket).replace(tables)

    @property
    def can_predict(self) -> bool:
        """Not in the moment between the first events and the first step."""
        return self.version.info.version > 0 or not any(self.head.seen)

    @property
    def held_s(self) -> float:
        """The span of the events that are held for refits."""
        return max(self.head.clock - self.origin.clock, 0.0)

    @property
    def changed_bytes(self) -> int:
        """Since the last commit."""
        return sum(table.changed_bytes for table in self.tables.named.values())

    @property
    def recalling(self) -> bool:
        return bool(self._to_recall)

    def recall(self, *, everything: bool = False) -> None:
        """Rebuild another part of the caches. Events can be added between the parts."""
        budget = np.inf if everything else _RECALLED_AT_ONCE
        for chunk in self.head.extent.chunks:
            if budget > 0 and (count := self._to_recall.pop(chunk.number, 0)):
                self.live.hold(self.window.events_of(chunk).rows[:count], +1)
                budget -= count

    def summary(self) -> Sums:
        """This shard's share of the whole feed's prediction."""
        now, traffic = self.head.now if self.head.extent.buckets else 0.0, self.journal.traffic
        began = min(self.head.began, now)
        rules = [traffic.rules(now, began, span_s) for span_s in self.settings.horizon_seconds]
        summary = self.live.tracker.summarize(now, len(self.live.keys))
        return summary.with_totals(traffic=traffic.recent(now), rules=np.stack(rules))

    def raw_forecast(
        self, slots: Ints | None, now: float, *, volumes_only: bool = False
    ) -> RawForecast:
        """The model's, for some keys or for the whole shard."""
        tracker, keys = self.live.tracker, self.live.keys
        if slots is None and (self.settings.keyed or not len(keys)):
            return self.version.model.predict_feed(tracker.summarize(now, len(keys)))
        return tracker.predict(
            keys.slots if slots is None else slots, now, volumes_only=volumes_only
        )

    def slot_of(self, key: str) -> int | None:
        slot = int(self.live.keys.find(hashed([key]))[0])
        return slot if slot >= 0 else None

    def _reach(self, time: float) -> None:
        """Close buckets and make the journal's stops, until `time` is before the next of each."""
        journal = self.journal
        if not self.head.extent.buckets:
            journal.skip_to(time)
        if journal.next_stop <= time:
            journal.skip_silence(time, np.array(self.head.seen))
        while time >= (end := min(self.window.end, journal.next_stop)):
            if self.head.extent.buckets:
                self.live.elapse(end, self.window.statistics)
            if end == journal.next_stop:
                now = max(end, self.head.covered)
                raw_forecast = partial(self.raw_forecast, now=now, volumes_only=True)
                seen, fitted = np.array(self.head.seen), self.version.info.fit
                journal.stop(now, seen, self.head.began, raw_forecast if fitted else None)
                continue
            if self.head.extent.buckets:
                self.live.tracker.settle(end, self.window.statistics)
            self.window.open_bucket(time)
            self._slide()

    def _add_to_bucket(self, events: Events, names: Array) -> None:
        times, roles = floats(events["time"]), ints(events["role"])
        if self.intervals:
            spread = IntervalCounts(
                times, spans_of(events, self.settings.interval_s), floats(events["amount"])
            )
            ends = (times + spread.spans_s)[events["form"] < GUESSED]
            self.head.covered = float(ends.max(initial=self.head.covered))
            self.head.guessed += int(guessed_of(events).sum())
            self.journal.traffic.add_counts(spread, roles)
        else:
            self.journal.traffic.add(times, roles)
        for role, count in enumerate(np.bincount(roles, amounts_of(events)).tolist()):
            self.head.seen[role] += int(count)
        self._links.add(events)
        self._links.resolve(events)
        self.live.advance(events, self.window.statistics, names)
        self.window.append(events)
        self._slide()

    def _slide(self) -> None:
        self.head.clock = self.live.clock
        dropped = self.window.slide(self.head.clock)
        if dropped and self.intervals:
            self.intervals.forget(self.head.extent.dropped_until)
        for chunk, events in dropped:
            self._links.remove(events)
            self.live.hold(events[self._to_recall.pop(chunk.number, 0) :], -1)
            self.origin.advance(events.take(time_order(events)), None)
        if (start := self.head.extent.buckets[0].start) > self.origin.clock:
            self.origin.elapse(start, None)

    def _start_recall(self) -> None:
        self._to_recall = {chunk.number: chunk.events for chunk in self.head.extent.chunks}
