"""What a key's own past says beyond doubt: that its rate is steady, or that it has stopped.

A blend is fitted to all keys together, and so takes each for as fickle as most are. Both findings
are read off the key's decayed counts, so they need no record of outcomes and hold for every kind.
"""

from typing import NamedTuple, Self

import numpy as np

from models.numerics.arrays import Floats, ratio
from models.volume.basis import Basis, Candidates, standard_scores
from models.volume.calendar import Calendar

_SHORTEST_COMPARED = 1 / 16
"""Of the horizon. What a key does within less time evens out."""
_RECENT_HORIZONS = 2.0
_AMPLE_EVENTS = 400.0
_HALF_STEADY_GAP = 0.2
"""A key whose levels differ by this much beyond chance is half steady at best."""
_NOISE_DEVIATIONS = 2.75

_STOPPING_ODDS = 0.01
_LEAST_MISSED, _MISSED_SHAPE = 3.0, 3.0
"""A rate is not known exactly, so a silence is judged by a negative binomial of this shape."""
_ON_AND_OFF = 0.75, 0.5
"""A key may be, or surely is, on and off if its long-run rate is this share of its latest."""
_HALF_RETURN = 1 / 32
"""After this share of the horizon, a key that has stopped is as likely as not to be back soon."""
_TINY = 1e-30


class OwnRate(NamedTuple):
    """Each key's forecast at its own mean rate, and the reasons to doubt it."""

    forecasts: Floats
    gaps: Floats
    """How much the rate differs between timescales. One makes a key half steady."""
    events: Floats
    """Those after its first, which only starts the clock."""
    proven: Floats
    """One, unless the key is newer than the horizon."""

    @classmethod
    def of(cls, basis: Basis, candidates: Candidates) -> Self:
        """A key may follow the feed's calendar, or like a timer not. The steadier reading wins."""
        plain_s = -np.expm1(-np.outer(basis.ages_s, basis.rates)) / basis.rates
        (seasonal, seasonal_gaps), (plain, plain_gaps) = (
            _rates_and_gaps(basis, behind_s) for behind_s in (candidates.behind_s, plain_s)
        )
        is_plain = plain_gaps < seasonal_gaps
        forecasts = np.where(is_plain, plain * basis.horizon_s, seasonal * candidates.ahead_s)
        gaps = np.minimum(plain_gaps, seasonal_gaps).clip(0) / _HALF_STEADY_GAP**2
        events = (basis.recent[:, -1] - 1).clip(1e-3)
        proven = basis.ages_s / np.minimum(basis.reach_s, basis.feed_ages_s / 2 + 1e-3)
        return cls(forecasts * events / (events + 1), gaps, events, proven.clip(0, 1) ** 2)

    def as_candidate(self, basis: Basis, levels: Floats) -> Floats:
        """The forecasts, faded where events are few, and kept down to recent levels by any gaps."""
        distances = np.abs(np.log(basis.rates * basis.horizon_s * _RECENT_HORIZONS))
        lately = np.minimum(levels[:, np.argsort(distances)[:2]].mean(axis=1), self.forecasts)
        forecasts = lately + (self.forecasts - lately) / (1 + self.gaps**2)
        return forecasts * self.proven / (1 + self.events**-2)

    def steadiness(self, least_events: float) -> Floats:
        """The weight that the forecasts deserve, if it takes so many events to deserve half."""
        return self.proven / (1 + (self.gaps + least_events / self.events) ** 2)


def _rates_and_gaps(basis: Basis, behind_s: Floats) -> tuple[Floats, Floats]:
    """Each key's mean rate, and its greatest squared log-ratio to a timescale's, less noise."""
    spans_s, shortest_s = 1 / basis.rates, _SHORTEST_COMPARED * basis.reach_s[:, None]
    used = spans_s >= min(shortest_s.min(initial=np.inf), spans_s[-1])
    counts, behind_s, spans_s = basis.recent[:, used], behind_s[:, used], spans_s[used]
    weights = (spans_s >= min(basis.horizon_s, spans_s[-1])) / (1 + counts / _AMPLE_EVENTS)
    rates = ratio((weights * counts).sum(axis=1), (weights * behind_s).sum(axis=1))
    expected = rates[:, None] * behind_s
    beyond_noise = 1 - _NOISE_DEVIATIONS**2 / (standard_scores(counts, expected) ** 2 + 1e-9)
    gaps = np.log((counts + 1) / (expected + 1)) ** 2 * beyond_noise
    return rates, gaps.max(axis=1, where=spans_s >= shortest_s, initial=-1.0)


def silences_s(basis: Basis) -> Floats:
    """The time since each key's last event of this input, to within a tenth or so.

    It shows in how much further the fastest count that has not run out has decayed than the next.
    """
    counts, rates, rows = basis.recent, basis.rates, np.arange(len(basis.recent))
    if len(rates) < 2:
        return -np.log(counts[:, 0].clip(_TINY, 1.0)) / rates[0]
    fast = (counts[:, :-2] <= _TINY).sum(axis=1)
    fast_count, slow_count = (counts[rows, at].clip(_TINY) for at in (fast, fast + 1))
    further = np.log(slow_count * rates[fast + 1] / (fast_count * rates[fast]))
    silences_s = np.where(slow_count > _TINY, further / (rates[fast] - rates[fast + 1]), np.inf)
    return silences_s.clip(0, basis.ages_s)


def stopping_chances(basis: Basis, calendar: Calendar, silent_s: Floats, rates: Floats) -> Floats:
    """The chance that each key has stopped, as it should have had events at `rates` in its silence.

    While the whole feed is silent, its events may only be on their way.
    """
    chances, unexplained_s = np.zeros(len(rates)), (silent_s - basis.quiet_s).clip(0)
    rows = np.flatnonzero(rates * unexplained_s * calendar.factors.max() > _LEAST_MISSED)
    if not len(rows):
        return chances
    times, silent_s, undecayed = basis.times[rows], silent_s[rows], np.full(1, 1e-9)
    missed = (
        rates[rows] * calendar.behind(times - basis.quiet_s, unexplained_s[rows], undecayed)[:, 0]
    )
    by_chance = (1 + (missed - _LEAST_MISSED).clip(0) / _MISSED_SHAPE) ** -_MISSED_SHAPE

    # A key whose budget runs out each day was far above its long-run rate when it fell silent.
    before_s = calendar.behind(times - silent_s, basis.ages_s[rows] - silent_s, basis.rates)
    then = basis.recent[rows] * np.exp(np.outer(silent_s, basis.rates).clip(max=50))
    levels = ratio(then, before_s)
    latest = (np.outer(silent_s, basis.rates[:-1]) > 4).sum(axis=1)
    long_run = ratio(levels[:, -1], levels[np.arange(len(rows)), latest], 1.0)
    by_habit = np.interp(-long_run, np.negative(_ON_AND_OFF), (0, 1)) ** 2

    explained = np.maximum(by_chance, by_habit)
    chances[rows] = 1 - explained / (explained + _STOPPING_ODDS * (1 - explained))
    return chances


def returning_shares(silent_s: Floats, horizon_s: float) -> Floats:
    """The share of the horizon for which a key that has stopped is expected to be back."""
    return 1 / (1 + (silent_s / (_HALF_RETURN * horizon_s)) ** 2)
