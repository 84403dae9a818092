"""A shard's window as a refit sees it, read from the shard's tables."""

from copy import copy
from dataclasses import dataclass

import numpy as np

from models.arrays import Floats
from models.contract import Model
from models.events import Batch, History, joined, mentions
from models.settings import ModelSettings
from models.statistics import Statistics, Sums
from models.tables import Tables
from state.encoding import NAMES, Encoder, type_table
from state.journal.journal import JOURNAL
from state.keys import ROSTER, Roster
from state.links import Links
from state.population import TRACKER, Population
from state.shard import LIVE, ORIGIN, Head
from state.versions import Periods
from state.window import EVENTS, STATISTICS, bucket_tables, chunk_table, time_order

FOR_STEP = (NAMES, STATISTICS, JOURNAL)
"""The scopes of the tables that a step needs."""

_REPLAYED_AT_ONCE = 50_000


def for_refit(settings: ModelSettings) -> tuple[str, ...]:
    return NAMES, ORIGIN, EVENTS, JOURNAL, *[f"{LIVE}.{ROSTER}"] * (not settings.independent)


@dataclass(frozen=True)
class Snapshot:
    head: Head
    tables: Tables

    def statistics(self, model: Model, ignored: Periods = ()) -> list[Sums]:
        """Of each bucket that is complete and clear of `ignored`, if they suit `model`."""
        if self.head.extent.layout != model.layout.name:
            return []
        types = type_table(self.tables).rows.tolist()
        # The open bucket lacks exposure unless it is settled, as it is before the first fit.
        return [
            Statistics(bucket_tables(self.tables, bucket), model.layout).named(types)
            for bucket in self.head.extent.buckets[: -1 if self.head.fit else None]
            if not any(start < bucket.end and bucket.start < end for start, end in ignored)
        ]


class Past:
    """The events that a snapshot holds, and the state that they start from."""

    def __init__(self, settings: ModelSettings, snapshot: Snapshot) -> None:
        self._settings, self._head = settings, snapshot.head
        blank = settings.model()
        encoder = Encoder(settings, blank.event_fields, snapshot.tables)
        self._types, self._feature_values = encoder.types, list(encoder.feature_values())
        self._words = encoder.spellings.words if encoder.spellings else []
        roster = None if settings.independent else Roster(snapshot.tables.within(LIVE))
        self._members = roster.names.tolist() if roster else []
        chunks = [
            chunk_table(snapshot.tables, c, blank.event_fields) for c in self._head.extent.chunks
        ]
        events = joined([np.zeros(0, blank.event_fields), *(c.rows for c in chunks)])
        # Links that came before their target can be followed now.
        links = Links()
        links.add(events)
        links.resolve(events)
        self.events, self._tables = events.take(time_order(events)), snapshot.tables.within(ORIGIN)
        self._start_at(-np.inf)

    def histories(self, ignored: Periods, until: float = np.inf) -> list[History]:
        """One for each stretch between ignored periods. Their events still excite what follows."""
        histories, rest, end = [], self, min(until, np.nextafter(self._head.clock, np.inf))
        for stop, resume in (*ignored, (np.inf, np.inf)):
            if rest._start < min(stop, end):
                histories.append(rest.history(min(stop, until)))
            if resume >= end:
                break
            if resume > rest._start:
                rest = copy(rest)
                rest._start_at(resume)
        return histories

    def history(self, until: float = np.inf) -> History:
        """The window, or the part of it before `until`."""
        ttl_s, end = self._settings.lifetime_s, max(min(until, self._head.clock), self._start)
        keyed, held = (
            self._settings.keyed,
            self.events[: np.searchsorted(self.events["time"], until)],
        )
        events = mentions(held)
        if (by_key := np.argsort(events["key"], kind="stable") if keyed else None) is not None:
            events = events.take(by_key)
        times, carried = events["time"], self._keys.table.rows

        slots, opens = self._keys.find(events["key"]), np.ones(len(events), bool)
        opens[1:] = events["key"][1:] != events["key"][:-1]
        previous = np.roll(times, 1)
        previous[opens] = np.append(carried["last"], 0.0)[slots[opens]]
        arrival = (times > previous + ttl_s) | (opens & (slots < 0))
        firsts = np.flatnonzero(opens | arrival)
        sizes, born = np.diff(firsts, append=len(events)), arrival[firsts]
        numbers = np.where(born, len(carried) + np.cumsum(born) - 1, slots[firsts])
        lives = np.repeat(numbers, sizes)

        life_start = np.append(np.full(len(carried), self._start), times[arrival])
        last: Floats = np.append(carried["last"], times[arrival])
        last[numbers] = np.maximum(last[numbers], times[firsts + sizes - 1])
        life_end = np.clip(last + ttl_s, life_start, end)
        life_end[np.flatnonzero(~self._keys.in_use)] = self._start

        batch = Batch(events, lives, arrival)
        if by_key is not None and not self._settings.independent:
            batch = batch.take(np.argsort(by_key)).for_events(held)
        elif len(firsts) > 1:
            batch = batch.take(np.argsort(lives, kind="stable"))
        return History(
            batch,
            self._tables.within(TRACKER),
            self._began,
            self._start,
            end,
            life_start,
            life_end,
            self._types,
            self._feature_values,
            self._members,
            self._words,
        )

    def rebuilt_statistics(self, model: Model) -> Tables:
        """What the closed buckets would hold had `model` been in use all along."""
        tables, rebuilt = self._tables.copy(), Tables()
        population = Population(self._settings, model, tables, self._types)
        population.tracker.settle(self._start, Statistics(Tables(), model.layout))
        times = np.ascontiguousarray(self.events["time"])
        for bucket in self._head.extent.buckets[:-1]:
            if bucket.end <= self._start:
                continue
            whole = bucket.start >= self._start
            statistics = Statistics(
                bucket_tables(rebuilt if whole else Tables(), bucket), model.layout
            )
            start, end = np.searchsorted(times, [bucket.start, bucket.end])
            for first in range(start, end, _REPLAYED_AT_ONCE):
                population.advance(
                    self.events[first : min(first + _REPLAYED_AT_ONCE, end)], statistics
                )
            population.elapse(bucket.end, statistics)
            population.tracker.settle(bucket.end, statistics)
        return rebuilt

    def _start_at(self, time: float) -> None:
        """Fold into the origin the events before `time`, and late ones from before its clock."""
        self._tables = self._tables.copy()
        origin = Population(self._settings, self._settings.model(), self._tables, self._types)
        self._start = max(time, origin.clock)
        early = int(np.searchsorted(self.events["time"], self._start))
        origin.advance(self.events[:early], None)
        origin.elapse(self._start, None)
        self._began, self._keys, self.events = origin.began, origin.keys, self.events[early:]
