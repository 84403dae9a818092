"""How late a shard's conversions are reported, and so how many are missing at any moment."""

from dataclasses import dataclass
from math import exp, inf

import numpy as np

from models.core.events import Events
from models.durations import DAY, HOUR
from models.numerics.arrays import Floats
from models.volume.unreported import Unreported

_LATE_S = HOUR / 4
_MEMORY_S = 14 * DAY
_SURPRISING = 10.0
"""A silence in which so many conversions were due is no chance."""
_LEAST_PATIENCE_S = 3 * DAY
"""After this, or twice the usual silence, conversions are taken to have stopped."""
_LEAST_SHARE = 0.05


@dataclass
class Reporting:
    """Learns two signs that conversions are on their way.

    One is a silence of all conversions while clicks go on. The other serves where only a part of
    them is late: on average, those are missing for as long as their mean lag (Little's law), and
    at any moment for as much longer or shorter as the newest of them is older or newer than usual.
    """

    newest: float = -inf
    clicks_since: float = 0.0
    """The time of the newest conversion, and the clicks after it."""
    usual_silence_s: float = 0.0
    """The longest recent silence."""
    newest_late: float = -inf
    arrived: float = -inf
    """The time of the newest late conversion, and the clock when late ones last came."""
    conversions: float = 0.0
    late: float = 0.0
    lags_s: float = 0.0
    watched_s: float = 0.0
    age_integral: float = 0.0
    """Decayed sums. The last is of the newest late conversion's age, over `watched_s`."""

    def note(self, events: Events, clock: float) -> None:
        """Take events in time order, which come when the shard has reached `clock`."""
        is_click = events["role"] == 0
        times = events["time"][~is_click & (events["amount"] > 0)]
        if len(times) and times[-1] > self.newest:
            self._move_to(times[times > self.newest], clock)
        self.clicks_since += int(np.count_nonzero(is_click & (events["time"] > self.newest)))
        weights, is_late = np.exp((times - self.newest) / _MEMORY_S), times < clock - _LATE_S
        self.conversions += float(weights.sum())
        if is_late.any():
            self._note_late(times[is_late], weights[is_late], clock)

    def unreported(self, now: float, conversions_per_click: float) -> Unreported:
        of_all = Unreported()
        if self._is_silent(conversions_per_click) and now - self.newest < self._patience_s:
            of_all = Unreported(1.0, max(now - self.newest, 0.0))
        if self.late <= _LEAST_SHARE * self.conversions or now - self.arrived > self._patience_s:
            return of_all
        lag_s = self.lags_s / self.late
        usual_age_s = self.age_integral / self.watched_s if self.watched_s else lag_s
        seconds = lag_s + now - self.newest_late - usual_age_s
        of_late = Unreported(min(self.late / max(self.conversions, 1.0), 1.0), max(seconds, 0.0))
        return max(of_all, of_late, key=lambda each: each.share * each.seconds)

    def is_overdue(self, now: float, conversions_per_click: float) -> bool:
        """Whether conversions have been silent for much longer than they usually are."""
        longest_s = max(1.5 * self.usual_silence_s, HOUR)
        return self._is_silent(conversions_per_click) and now - self.newest > longest_s

    @property
    def _patience_s(self) -> float:
        lag_s = self.lags_s / self.late if self.late > 0 else 0.0
        return max(_LEAST_PATIENCE_S, 2 * self.usual_silence_s, 4 * lag_s)

    def _is_silent(self, conversions_per_click: float) -> bool:
        return self.newest > -inf and self.clicks_since * conversions_per_click > _SURPRISING

    def _move_to(self, times: Floats, clock: float) -> None:
        """Make the last of these the newest conversion."""
        newest = float(times[-1])
        if self.newest > -inf:
            decay = exp((self.newest - newest) / _MEMORY_S)
            silences_s = np.diff(times, prepend=self.newest) * np.exp((times - newest) / _MEMORY_S)
            waited_s = clock - self.newest
            self.usual_silence_s = max(self.usual_silence_s * decay, silences_s.max(), waited_s)
            self.clicks_since *= max(clock - newest, 0.0) / max(waited_s, 1e-9)
            for name in "conversions", "late", "lags_s", "watched_s", "age_integral":
                setattr(self, name, getattr(self, name) * decay)
        else:
            self.clicks_since = 0.0
        self.newest = newest

    def _note_late(self, times: Floats, weights: Floats, clock: float) -> None:
        if clock - self.arrived < self._patience_s:
            waited_s = clock - self.arrived
            self.watched_s += waited_s
            self.age_integral += waited_s * (self.arrived - self.newest_late + waited_s / 2)
        self.late += float(weights.sum())
        self.lags_s += float(weights @ (clock - times))
        self.newest_late, self.arrived = max(self.newest_late, float(times[-1])), clock
