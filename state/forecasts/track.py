"""The forecasts that were made for one horizon, and what came of them."""

import math

import numpy as np

from models.core.events import Events, Fields
from models.core.settings import ModelSettings
from models.durations import HOUR, WEEK
from models.numerics.arrays import Array, Floats, Ints
from models.numerics.tables import Tables
from models.volume.basis import RULES, Basis
from state.forecasts.traffic import RATES

ESTIMATES = ("mean", "low", "high")
"""The parts of a published volume that an entry keeps."""

RECENT_TICKS = 168
"""How many of the latest ticks the daemon judges its forecasts by."""

_PANEL = 32
"""How many keys are followed from each tick, once a feed has had enough ticks."""
_FIRST_PANELS, _FIRST_TICKS = 4_096, 8
_FEED_TICKS = 2_048
_PANEL_TICKS = 512
_TICKS_PER_WINDOW = 168


def tick_spacing_s(settings: ModelSettings, horizon_s: float) -> float:
    """The time between noted forecasts: an hour as a rule, less for short horizons in a short
    window, and never less than an interval that is counted.
    """
    often_s = max(horizon_s, math.ceil(settings.window / _TICKS_PER_WINDOW))
    return max(min(often_s, HOUR * math.ceil(horizon_s / WEEK)), settings.interval_s)


class Track:
    """A ring of entries `[row, role]`, for the whole shard or for a sample of its keys."""

    def __init__(
        self, settings: ModelSettings, tables: Tables, horizon_s: float, *, of_keys: bool
    ) -> None:
        self.horizon_s, self.of_keys = horizon_s, of_keys
        self.spacing_s = tick_spacing_s(settings, horizon_s)
        self.rates = settings.rates if of_keys else RATES
        self._size = _PANEL * _PANEL_TICKS if of_keys else _FEED_TICKS
        fields: Fields = [("time", "f8"), ("first", "f8"), ("key", "i8"), ("seen", "i8")]
        fields += [(name, "f4") for name in ("expected", "actual", *ESTIMATES)]
        fields.append(("recent", "f4", (len(self.rates),)))
        fields.append(("rules", "f4", (0 if of_keys else len(RULES),)))
        self.name = f"{'keys' if of_keys else 'feed'} {horizon_s:g}"
        self.table = tables.open(self.name, fields, (len(settings.inputs),))
        times = self.entries["time"][:, 0]
        self._next = int(np.flatnonzero(times == times.max())[-1]) + 1 if len(times) else 0
        self._open = np.flatnonzero(np.isnan(self.entries["actual"][:, 0]))

    @property
    def entries(self) -> Array:
        return self.table.rows

    @property
    def resolved(self) -> Array:
        """The entries whose outcome is known."""
        return self.entries[self.entries["actual"][:, 0] >= 0]

    def next_stop(self, after: float) -> float:
        """The next tick, or the end of an earlier tick's horizon."""
        stops = (
            (math.floor((after - lag_s) / self.spacing_s) + step) * self.spacing_s + lag_s
            for lag_s in (0.0, self.horizon_s % self.spacing_s)
            for step in (1, 2)
        )
        return min(stop for stop in stops if stop > after)

    def panel(self, feed_age_s: float) -> int:
        """How many keys to follow from a tick. A young feed has few ticks to learn from."""
        ticks = max(feed_age_s, self.horizon_s / 4) / self.spacing_s
        return max(_PANEL, int(_FIRST_PANELS / (_FIRST_TICKS + ticks)))

    def is_tick(self, time: float) -> bool:
        return round(time / self.spacing_s) * self.spacing_s == time

    def add(self, count: int, **columns: Array | float) -> Ints:
        """Add entries that have no outcome yet. Returns their rows."""
        entries = np.zeros((count, *self.entries.shape[1:]), self.entries.dtype)
        for name, column in ({"actual": np.nan, "mean": np.nan} | columns).items():
            entries[name] = column
        rows = (self._next + np.arange(count)) % self._size
        self._next += count
        self.table.grow(min(self._next, self._size))
        self.table.put(rows, entries)
        self._open = np.append(self._open, rows)
        return rows

    def refill(self, entries: Array) -> None:
        """Fill an empty track with the newest of those entries."""
        self.table.append(entries[np.argsort(entries["time"][:, 0], kind="stable")][-self._size :])

    def take_due(self, now: float) -> Ints:
        """The rows whose horizon is over, for the caller to enter their outcome."""
        due = self.entries["time"][self._open, 0] + self.horizon_s <= now + 1e-6
        rows, self._open = self._open[due], self._open[~due]
        self.table.touch(rows)
        return rows

    def count_late(self, events: Events) -> None:
        """Correct the last role's entries for events that are about to be added out of order."""
        ends = self.entries["time"][:, -1] + self.horizon_s
        rows = np.flatnonzero((ends > events["time"][0]) & ~(self.entries["actual"][:, -1] < 0))
        entries = self.entries[rows, -1]
        keys = np.concatenate([events["key"], entries["key"]]) * self.of_keys
        theirs, ours = np.split(np.unique(keys, return_inverse=True)[1], [len(events)])
        # Complex numbers sort by one part and then the other: here by key, then time.
        places = theirs + 1j * events["time"]
        order = np.argsort(places)
        totals = np.append(0, np.cumsum(events["amount"][order]))
        first, start, end = (
            totals[np.searchsorted(places[order], ours + 1j * times)]
            for times in (events["time"][0], entries["time"], ends[rows])
        )
        self.entries["seen"][rows, -1] += start - first
        self.entries["actual"][rows, -1] = (entries["actual"] + end - start).clip(0)
        self.table.touch(rows[end != first])

    def erase(self, key: int) -> bool:
        """Blank a key's entries, with an outcome that never counts. Returns whether it had any."""
        rows = np.flatnonzero(self.entries["key"][:, 0] == key)
        blank = np.zeros_like(self.entries[rows])
        blank["time"], blank["actual"] = self.entries["time"][rows], -1.0
        self.table.put(rows, blank)
        self._open = np.setdiff1d(self._open, rows)
        return bool(len(rows))

    def basis(self, entries: Array, began: float) -> Basis:
        """What the forecasts were made from, given the entries of one role and the feed's start."""

        def column(name: str) -> Floats:
            return entries[name].astype(float)

        return Basis(
            self.horizon_s,
            column("time"),
            column("time") - column("first"),
            column("expected"),
            self.rates,
            column("recent"),
            column("rules"),
            column("time") - began,
        )


def is_tracked(settings: ModelSettings, horizon_s: float, *, of_keys: bool) -> bool:
    """A key that can expire within a horizon would take its outcome with it, so it has no track."""
    return not of_keys or (settings.keyed and horizon_s <= settings.key_ttl)


def open_tracks(settings: ModelSettings, tables: Tables) -> list[Track]:
    return [
        Track(settings, tables, horizon_s, of_keys=of_keys)
        for horizon_s in dict.fromkeys(settings.horizon_seconds.tolist())
        for of_keys in (False, True)
        if is_tracked(settings, horizon_s, of_keys=of_keys)
    ]
