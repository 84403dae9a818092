"""How late a shard's conversions are reported, and so how many are missing at any moment."""

from dataclasses import dataclass, field
from math import exp, inf

import numpy as np

from models.core.events import Events
from models.durations import DAY, HOUR
from models.numerics.arrays import Floats
from models.volume.unreported import Unreported

_LATE_S = HOUR / 4
_LUMP_S = 3 * HOUR
_MEMORY_S = 28 * DAY
_SURPRISING = 10.0
"""A silence in which so many conversions were due is no chance."""
_LEAST_PATIENCE_S = 3 * DAY
"""After this, or twice the usual silence, conversions are taken to have stopped."""
_LEAST_SHARE = 0.05
_LEAST_UPLOADS, _MOST_UPLOADS = 3, 48


@dataclass
class Upload:
    """The late conversions that came within one hour."""

    time: float
    conversions: int = 0
    """Late or not, since the upload before."""
    late: int = 0
    lags_s: float = 0.0
    waited_s: float = 0.0
    age_integral: float = 0.0
    """Of the newest late conversion's age, over the `waited_s` since the upload before."""


@dataclass
class Reporting:
    """Learns two signs that conversions are on their way.

    One is a silence of all conversions while clicks go on. The other serves where only a part of
    them is late: on average, those are missing for as long as their mean lag (Little's law), and
    at any moment for as much longer or shorter as the newest of them is older or newer than usual.
    The worst case of each is left out, since one backfill or outage makes no habit.
    """

    newest: float = -inf
    clicks_since: float = 0.0
    """The time of the newest conversion, and the clicks that have come since."""
    step_s: float = DAY
    is_rounded_down: bool = False
    """The least gap between conversions' times if all are round, and whether they are dates, which
    stand for all of their step. If not, they are the times of uploads."""
    silences: list[tuple[float, float]] = field(default_factory=list)
    """The ends and the lengths of the two longest recent ones."""
    uploads: list[Upload] = field(default_factory=list)
    unassigned: int = 0
    """Conversions since the last upload."""
    newest_late: float = -inf
    arrived: float = -inf
    """The time of the newest late conversion, and the clock when late ones last came."""

    def note(self, events: Events, clock: float) -> None:
        """Take events in time order, which come when the shard has reached `clock`."""
        is_click = events["role"] == 0
        times = events["time"][~is_click & (events["amount"] > 0)]
        if len(times):
            gaps_s = np.abs(np.diff(times, prepend=self.newest))
            is_round = not (times % _LATE_S).any()
            self.step_s = is_round * float(gaps_s[gaps_s > 0].min(initial=self.step_s))
            self.is_rounded_down |= bool(times[-1] == self.newest < clock - _LATE_S)
            if times[-1] > self.newest:
                self._move_to(times[times > self.newest], clock)
        self.clicks_since += int(np.count_nonzero(is_click & (events["time"] > self._covered)))
        self.unassigned += len(times)
        if len(late := times[times + self._grain_s < clock - _LATE_S]):
            self._note_late(late + self._grain_s, clock)

    def note_links(self, conversions: Events) -> None:
        self.is_rounded_down |= bool((conversions["linked_time"] >= conversions["time"]).any())

    def unreported(self, now: float, conversions_per_click: float) -> Unreported:
        of_all, silent_s = Unreported(), max(now - self._covered, 0.0)
        patience_s = max(_LEAST_PATIENCE_S, 2 * self._usual_silence_s)
        if self._is_silent(conversions_per_click) and silent_s < patience_s:
            of_all = Unreported(1.0, silent_s)
        found = max(of_all, self._of_late(now), key=lambda each: each.share * each.seconds)
        return found._replace(in_lumps=max(self._usual_silence_s, self._grain_s) > _LUMP_S)

    def is_overdue(self, now: float, conversions_per_click: float) -> bool:
        """Whether conversions have been silent for much longer than they usually are."""
        longest_s = max(1.5 * self._usual_silence_s, HOUR)
        return self._is_silent(conversions_per_click) and now - self._covered > longest_s

    @property
    def _grain_s(self) -> float:
        return self.step_s * self.is_rounded_down

    @property
    def _covered(self) -> float:
        return self.newest + self._grain_s

    @property
    def _usual_silence_s(self) -> float:
        return self.silences[1][1] if len(self.silences) > 1 else 0.0

    def _is_silent(self, conversions_per_click: float) -> bool:
        return self.newest > -inf and self.clicks_since * conversions_per_click > _SURPRISING

    def _of_late(self, now: float) -> Unreported:
        if len(self.uploads) < _LEAST_UPLOADS:
            return Unreported()
        usual = sorted(self.uploads, key=lambda each: each.lags_s)[:-1]
        conversions, late, lags_s, waited_s, age_integral = np.sum(
            [(u.conversions, u.late, u.lags_s, u.waited_s, u.age_integral) for u in usual], axis=0
        ).tolist()
        has_ended = now - self.arrived > 3 * max(each.waited_s for each in usual)
        if has_ended or not waited_s or late <= _LEAST_SHARE * conversions:
            return Unreported()
        seconds = lags_s / late + now - self.newest_late - age_integral / waited_s
        return Unreported(late / conversions, max(seconds, 0.0))

    def _move_to(self, times: Floats, clock: float) -> None:
        """Make the last of these the newest conversion."""
        newest, waited_s = float(times[-1]), clock - self._covered
        if self.newest > -inf:
            lengths_s = np.diff(times, prepend=self.newest) - self._grain_s
            longest = np.argsort(lengths_s)[-2:]
            self._note_silences(
                [*zip(times[longest].tolist(), lengths_s[longest].tolist(), strict=True)]
            )
            self._note_silences([(clock, waited_s)] if times[0] < clock - _LATE_S else [])
        self.newest = newest
        self.clicks_since *= max(clock - self._covered, 0.0) / waited_s if 0 < waited_s < inf else 0

    def _note_silences(self, new: list[tuple[float, float]]) -> None:
        def weight(silence: tuple[float, float]) -> float:
            return silence[1] * exp((silence[0] - latest) / _MEMORY_S)

        known = [*self.silences, *new]
        latest = max(end for end, _ in known)
        first, *others = sorted(known, key=weight, reverse=True)
        # A backfill is read in many parts, which all tell of one silence.
        apart = [each for each in others if abs(each[0] - first[0]) > HOUR]
        self.silences = [first, *apart[:1]]

    def _note_late(self, times: Floats, clock: float) -> None:
        if not self.uploads or clock - self.uploads[-1].time > HOUR:
            recent = [each for each in self.uploads if each.time > clock - _MEMORY_S]
            self.uploads = [*recent[1 - _MOST_UPLOADS :], Upload(clock)]
        upload, waited_s = self.uploads[-1], clock - self.arrived
        if len(self.uploads) > 1:
            upload.waited_s += waited_s
            upload.age_integral += waited_s * (self.arrived - self.newest_late + waited_s / 2)
        upload.conversions, self.unassigned = upload.conversions + self.unassigned, 0
        upload.late, upload.lags_s = (
            upload.late + len(times),
            upload.lags_s + float((clock - times).sum()),
        )
        self.newest_late, self.arrived = max(self.newest_late, float(times[-1])), clock
