"""The intervals that each series has reported. It is built from the window, and never stored.

It turns a repeated count into the difference, and stands in for a missing one until that comes.
"""

from bisect import bisect_left, bisect_right, insort
from collections import defaultdict
from dataclasses import dataclass, field
from heapq import heappop, heappush
from math import inf

import numpy as np

from models.core.events import COUNTED, EXACT, GUESSED, NO_ID, NO_NAME, RETRACTED, Events, Fields
from models.core.settings import ModelSettings
from models.numerics.arrays import Bools
from state.ingest.encoding import Coded

SLACK = 0.05
"""Of an interval: how far starts may be off. A day with a change of clocks is within it."""

_LEVEL_INTERVALS = 12

_Name = tuple[int, int]
"""A series' key and type."""
_Row = tuple[float, int, int, int, int]
"""An event's time, key, type, amount and form."""
_COLUMNS = ["time", "key", "type", "amount", "form"]


@dataclass(slots=True)
class _Amounts:
    """By time, in order."""

    times: list[float] = field(default_factory=list)
    amounts: list[int] = field(default_factory=list)

    def near(self, time: float, within_s: float) -> int | None:
        at = bisect_left(self.times, time - within_s)
        return at if at < len(self.times) and self.times[at] <= time + within_s else None

    def insert(self, time: float, amount: int) -> None:
        self.times.insert(at := bisect_right(self.times, time), time)
        self.amounts.insert(at, amount)

    def drop(self, rows: slice) -> None:
        del self.times[rows], self.amounts[rows]


@dataclass(slots=True)
class _Series:
    counts: _Amounts = field(default_factory=_Amounts)
    guesses: _Amounts = field(default_factory=_Amounts)
    claimed: list[float] = field(default_factory=list)
    """The starts of its counts, and of those that wait to be added."""
    last_exact: float = -inf


class Intervals:
    def __init__(self, settings: ModelSettings, fields: Fields) -> None:
        self._interval_s, self._slack_s = settings.interval_s, SLACK * settings.interval_s
        self._guessing, self._memory_s = settings.guesses_gaps, settings.window / 2
        self._series: defaultdict[_Name, _Series] = defaultdict(_Series)
        self._due: list[tuple[float, _Name]] = []
        self._dtype = np.dtype(fields)

    def restore(self, held: Events) -> None:
        """From what `entered` once returned, in that order."""
        for row in held[_COLUMNS].tolist():
            self._note(row)
        for name in self._series:
            self._schedule(name)

    def claim(self, events: Events) -> Bools:
        """Which of those that are about to wait overlap another interval of their series.

        A correction is given the very time of its interval, so that the later record stays later.
        """
        overlapping, reach_s = np.zeros(len(events), bool), self._interval_s - self._slack_s
        for n, (time, key, type, _, form) in enumerate(events[_COLUMNS].tolist()):
            if form == COUNTED:
                claimed = self._series[key, type].claimed
                at = bisect_right(claimed, time - reach_s)
                if at < len(claimed) and claimed[at] < time + reach_s:
                    overlapping[n] = abs(claimed[at] - time) > self._slack_s
                    events["time"][n] = claimed[at]
                else:
                    claimed.insert(at, time)
        return overlapping

    def entered(self, coded: Coded | None, until: float) -> Coded:
        """What those records, in time order, and the time `until` then add to the counts."""
        rows: list[_Row] = []
        names: list[str] = []
        records = (
            zip(coded.events[_COLUMNS].tolist(), coded.names[:, 0], strict=True) if coded else ()
        )
        for record, name in records:
            rows += self._guesses(record[0])
            names += [NO_NAME] * (len(rows) - len(names))
            for row in self._changes(record):
                self._note(row)
                rows.append(row)
                names.append(name)
            self._schedule(record[1:3])
        rows += self._guesses(until)
        names += [NO_NAME] * (len(rows) - len(names))
        events = np.zeros(len(rows), self._dtype)
        events[_COLUMNS] = np.array(rows, [(name, self._dtype[name]) for name in _COLUMNS])
        return Coded(events, np.array(names, object)[:, None], np.full(len(rows), NO_ID))

    def forget(self, until: float) -> None:
        for name, series in list(self._series.items()):
            for part in series.counts, series.guesses:
                part.drop(slice(bisect_right(part.times, until)))
            del series.claimed[: bisect_right(series.claimed, until)]
            if not (series.claimed or series.guesses.times) and series.last_exact <= until:
                del self._series[name]

    def erase(self, key: int) -> None:
        for name in [name for name in self._series if name[0] == key]:
            del self._series[name]

    def _changes(self, record: _Row) -> list[_Row]:
        time, key, type, amount, form = record
        if form == EXACT:
            return [record]
        counts, guesses = self._series[key, type].counts, self._series[key, type].guesses
        if (at := counts.near(time, 2 * self._slack_s)) is not None:
            return [(counts.times[at], key, type, amount - counts.amounts[at], COUNTED)]
        if (at := guesses.near(time + self._slack_s, self._interval_s / 2)) is not None:
            return [record, (guesses.times[at], key, type, -guesses.amounts[at], RETRACTED)]
        return [record]

    def _note(self, row: _Row) -> None:
        time, key, type, amount, form = row
        series = self._series[key, type]
        if form == EXACT:
            series.last_exact = max(series.last_exact, time)
        elif form == GUESSED:
            series.guesses.insert(time, amount)
        elif form == RETRACTED:
            if (at := series.guesses.near(time, 0.0)) is not None:
                series.guesses.drop(slice(at, at + 1))
        elif (at := series.counts.near(time, 0.0)) is not None:
            series.counts.amounts[at] += amount
        else:
            series.counts.insert(time, amount)
            if series.claimed[(at := bisect_left(series.claimed, time)) : at + 1] != [time]:
                insort(series.claimed, time)

    def _next_due(self, name: _Name) -> float:
        """When its next interval is known to be missing. The guess bears that time."""
        if not (self._guessing and (series := self._series.get(name)) and series.counts.times):
            return inf
        last = max([series.counts.times[-1] + self._slack_s, *series.guesses.times[-1:]])
        return last + self._interval_s

    def _schedule(self, name: _Name) -> None:
        if (due := self._next_due(name)) < inf:
            heappush(self._due, (due, name))

    def _guesses(self, until: float) -> list[_Row]:
        rows: list[_Row] = []
        while self._due and self._due[0][0] < until:
            due, name = heappop(self._due)
            if (
                due == self._next_due(name)
                and (amount := self._guess(self._series[name], due)) >= 0
            ):
                rows.append((due, *name, amount, GUESSED))
                self._note(rows[-1])
                self._schedule(name)
        return rows

    def _guess(self, series: _Series, time: float) -> int:
        """Negative for none: silence is real among exact events, and a long one is the end."""
        times, since = series.counts.times, time - self._memory_s
        first = bisect_left(times, since)
        if series.last_exact >= since or first == len(times):
            return -1
        if (silent_s := time - times[-1]) > times[-1] - times[first] + 1.5 * self._interval_s:
            return -1
        recent = series.counts.amounts[max(first, len(times) - _LEVEL_INTERVALS) :]
        level, number = sum(recent) / len(recent), round(silent_s / self._interval_s)
        return round(level * number) - round(level * (number - 1))
