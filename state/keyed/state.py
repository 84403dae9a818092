"""Keys with their recursive state, moving through event time."""

from collections.abc import Callable, Iterator, Sequence

import numpy as np

from models.core.contract import Model, Names
from models.core.events import Batch, Events, aged_arrivals, aged_seconds, mentions
from models.core.settings import ModelSettings
from models.core.statistics import Statistics
from models.numerics.arrays import Array, Floats, Ints
from models.numerics.intmap import MISSING
from models.numerics.tables import Table, Tables
from state.keyed.keys import KeyNames, Keys

TRACKER = "model"
"""The scope of the tracker's tables."""


class KeyedState:
    """A key expires at exactly `key_ttl` after its last event, however late that is noticed."""

    def __init__(
        self,
        settings: ModelSettings,
        model: Model,
        tables: Tables,
        types: Sequence[str],
        roster: KeyNames | None = None,
    ) -> None:
        self.keys = Keys(tables, settings)
        names = Names(types, self.keys.table, roster.table if roster else Table.empty(object))
        self.tracker = model.track(tables.within(TRACKER), names)
        self._ttl_s, self._independent = settings.lifetime_s, settings.independent
        self.roster = roster
        self.examine: Callable[[Batch], None] | None = None
        """Is shown each batch just before the tracker takes it."""
        self.cuts: Callable[[Events], Ints] | None = None
        """Gives the rows of some events that are each to start a batch."""
        self._clock = tables.open("clock")
        self._clock.grow(2, -np.inf)

    @property
    def clock(self) -> float:
        """The time up to which keys have been observed."""
        return float(self._clock.rows[0])

    @property
    def began(self) -> float:
        return float(self._clock.rows[1])

    def start_at(self, time: float, began: float) -> None:
        """For one that is about to absorb the keys of others."""
        self._clock.put(np.arange(2), [time, began])

    def advance(
        self, events: Events, statistics: Statistics | None, names: Array | None = None
    ) -> None:
        """Add events that are in time order, and move the clock to the last."""
        for span in self._parts(events):
            named = mentions(part := events[span])
            if self.clock == -np.inf:
                self.elapse(float(part["time"][0]), statistics)
            self._expire(self._silent_before(named), statistics)
            admitted = self.keys.admit(named)
            if self.roster is not None and names is not None:
                self.roster.note(admitted, names[span].ravel())
            batch = admitted.for_events(part)
            if self.examine:
                self.examine(batch)
            self.tracker.advance(batch, statistics)
            self._observe(named["time"][admitted.arrival], +1, statistics)
        if statistics is not None:
            statistics.add_totals(events=len(events))
        if len(events):
            self.elapse(float(events["time"][-1]), statistics)

    def elapse(self, until: float, statistics: Statistics | None) -> None:
        if self.clock == -np.inf:
            self._clock.put(np.arange(2), until)
        if (seconds := until - self.clock) > 0:
            if statistics is not None:
                statistics.add_totals(
                    seconds=seconds,
                    key_seconds=seconds * len(self.keys),
                    aged_seconds=aged_seconds(self.clock, until, self.began),
                )
            self._clock.put(np.arange(1), until)
        silent = self.keys.last + self._ttl_s < self.clock
        self._expire(np.flatnonzero(silent & self.keys.in_use), statistics)

    def remove(self, keys: Ints, statistics: Statistics | None) -> bool:
        """End these keys' lives now. Returns whether any was alive."""
        slots = self.keys.find(keys)
        slots = slots[slots != MISSING]
        self._expire(slots, statistics, self.clock)
        return bool(len(slots))

    def hold(self, events: Events, sign: int) -> None:
        """Pass to the tracker those of `events` that belong to a history still going on."""
        slots = self.keys.find(events["key"])
        current = slots != MISSING
        current[current] = events["time"][current] >= self.keys.table.rows["first"][slots[current]]
        slots[~current] = MISSING
        if (current := current | (not self._independent)).any():
            self.tracker.hold(events.compress(current), slots[current], sign)

    def _parts(self, events: Events) -> Iterator[slice]:
        """So short that no key can have an event and then expire within one."""
        times, start = np.ascontiguousarray(events["time"]), 0
        for cut in (*(self.cuts(events).tolist() if self.cuts else ()), len(times)):
            while start < cut:
                end = min(int(np.searchsorted(times, times[start] + self._ttl_s, "right")), cut)
                yield slice(start, end)
                start = end

    def _silent_before(self, events: Events) -> Ints:
        """The slots of keys that expired before their first of `events`."""
        slots = self.keys.find(events["key"])
        known = slots != MISSING
        slots, times = slots[known], events["time"][known]
        beyond = times > self.keys.last[slots] + self._ttl_s
        return np.setdiff1d(slots[beyond], slots[~beyond]) if beyond.any() else slots[:0]

    def _expire(self, slots: Ints, statistics: Statistics | None, latest: float = np.inf) -> None:
        if len(slots):
            times = np.minimum(self.keys.last[slots] + self._ttl_s, latest)
            if self.roster is not None:
                self.roster.remove(slots)
            self.tracker.forget(slots, times, statistics)
            self.keys.remove(slots)
            self._observe(times, -1, statistics)

    def _observe(self, times: Floats, sign: int, statistics: Statistics | None) -> None:
        """Correct the exposure for keys that came (+1) or went (-1) at another time than now."""
        if statistics is not None and len(times):
            key_seconds = sign * (self.clock - times).sum()
            statistics.add_totals(
                key_seconds=key_seconds,
                departures=len(times) * (sign < 0),
                aged_arrivals=aged_arrivals(times, self.began) * (sign > 0),
            )
