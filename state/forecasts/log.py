"""Noting forecasts at regular ticks of event time, and later their outcomes."""

from collections.abc import Callable

import numpy as np

from models.core.contract import RawForecast
from models.core.settings import ModelSettings
from models.numerics.arrays import Array, Floats, Ints
from models.numerics.intmap import MISSING
from models.numerics.tables import Tables
from models.volume.forecaster import Forecaster, Target
from state.forecasts.track import PANEL, Track, open_tracks
from state.forecasts.traffic import Traffic
from state.keyed.keys import Keys

JOURNAL = "journal"
"""The scope of the journal's tables."""

_SILENT_TICKS = 200
"""A longer silence is skipped."""


class ForecastLog:
    def __init__(self, settings: ModelSettings, tables: Tables, keys: Keys) -> None:
        tables, self._keys = tables.within(JOURNAL), keys
        self._horizons_s = settings.horizon_seconds.tolist()
        self.traffic = Traffic(tables, len(settings.inputs))
        self.tracks = open_tracks(settings, tracks := tables.within("tracks"))
        tracks.keep_only(track.name for track in self.tracks)
        self._reached = tables.open("reached")
        self._reached.grow(1, -np.inf)
        self._unsealed: dict[Track, tuple[list[Ints], Floats]] = {}
        self.next_stop = np.inf
        """When `stop` must be called next, before any event of that time is added."""
        self.skip_to(self.reached)

    @property
    def reached(self) -> float:
        return float(self._reached.rows[0])

    def skip_to(self, time: float) -> None:
        """Note nothing until after `time`."""
        if time >= self.reached and np.isfinite(time):
            self._reached.put(np.arange(1), time)
            self.next_stop = min(track.next_stop(time) for track in self.tracks)

    def skip_silence(self, until: float, seen: Array) -> None:
        """Pass over the time `until` the next event, if it is long."""
        if until - self.next_stop > _SILENT_TICKS * min(t.spacing_s for t in self.tracks):
            self._resolve(until, seen)
            self.skip_to(until)

    def stop(
        self,
        as_of: float,
        seen: Array,
        began: float,
        predict: Callable[[Ints | None], RawForecast] | None,
    ) -> None:
        """`predict` gives the model's forecast for some slots or for the whole shard.

        `as_of` is later than the stop if an interval that has been counted reaches beyond it.
        """
        now = self.next_stop
        self._resolve(now, seen)
        ticking = [track for track in self.tracks if track.is_tick(now)]
        if feeds := [track for track in ticking if not track.of_keys]:
            expected, recent = (
                predict(None) if predict else None,
                self.traffic.recent(as_of),
            )
            for track in feeds:
                rules = self.traffic.rules(as_of, began, track.horizon_s)
                self._note(track, 1, expected, first=began, seen=seen, recent=recent, rules=rules)
        if predict and len(self._keys) and (panels := [t for t in ticking if t.of_keys]):
            slots = self._keys.sample(PANEL, now, panels[0].spacing_s)
            expected, rows = predict(slots), self._keys.table.rows[slots]
            columns = {name: rows[name][:, None] for name in ("key", "first")}
            for track in panels:
                self._note(
                    track,
                    len(slots),
                    expected,
                    **columns,
                    seen=rows["seen"],
                    recent=expected.recent,
                )
        self.skip_to(now)

    def seal(self, forecaster: Forecaster) -> None:
        """Enter what `forecaster` made of the new entries. Doing many at once is much quicker."""
        for track, (parts, dispersion) in self._unsealed.items():
            rows = np.concatenate(parts)
            rows = rows[np.isnan(track.entries["mean"][rows, 0])]
            for role, entries in enumerate(track.entries[rows].T if len(rows) else ()):
                target = Target(track.of_keys, role, track.horizon_s)
                volume = forecaster.forecast(target, track.basis(entries), dispersion[role])
                for name, column in volume.document().items():
                    track.entries[name][rows, role] = column
            track.table.touch(rows)
        self._unsealed.clear()

    def erase(self, key: int) -> bool:
        return sum(track.erase(key) for track in self.tracks if track.of_keys) > 0

    def _note(
        self, track: Track, count: int, raw_forecast: RawForecast | None, **columns: Array | float
    ) -> None:
        if raw_forecast is None:
            track.add(count, time=self.next_stop, expected=np.nan, **columns)
            return
        horizon = self._horizons_s.index(track.horizon_s)
        expected = raw_forecast.expected[:, :, horizon]
        rows = track.add(count, time=self.next_stop, expected=expected, **columns)
        self._unsealed.setdefault(track, ([], raw_forecast.dispersion[:, horizon]))[0].append(rows)

    def _resolve(self, now: float, seen: Array) -> None:
        for track in self.tracks:
            if len(rows := track.take_due(now)):
                entries = track.entries[rows]
                since = self._seen_since(entries) if track.of_keys else seen - entries["seen"]
                track.entries["actual"][rows] = since

    def _seen_since(self, entries: Array) -> Array:
        slots = self._keys.find(entries["key"][:, 0])
        now = self._keys.table.rows[slots]
        same_life = now["first"][:, None] <= entries["time"]
        return (now["seen"] - same_life * entries["seen"]) * (slots != MISSING)[:, None]
