"""Fits a calendar to conversions that keep their own hours, as when an office approves them.

If clicks come in the same hours, a short delay would otherwise seem to explain that.
"""

from dataclasses import replace
from functools import partial

import numpy as np
from scipy.special import gammainc

from models.core.events import Events, Histories, History
from models.core.parts import summed
from models.fitting.outline import Outline
from models.kinds.conversion.chains import ORDERS
from models.kinds.conversion.likelihood import Form, are_unnamed
from models.kinds.conversion.parameters import Parameters
from models.kinds.conversion.roles import CLICK
from models.numerics.arrays import Floats, floats, ratio, sum_by
from models.volume.calendar import Calendar
from models.volume.local_time import QUARTER, week_hours

_MOST_QUARTERS = 16_384
_LEAST_GAIN = 60.0
"""The log-likelihood that a calendar must gain: well above what hourly factors gain on noise."""


class Hours:
    """The window's clicks and conversions by quarter hour, for all keys together."""

    def __init__(self, zone: str, form: Form, histories: Histories) -> None:
        outline = Outline.of(histories)
        end = int(outline.end // QUARTER)
        first = max(int(outline.start // QUARTER) + 1, end - _MOST_QUARTERS)
        quarters = np.arange(first, max(end, first + 1))
        clicks, watched, conversions = summed(
            histories, partial(_counts, first, len(quarters), form)
        )
        opens = quarters * QUARTER
        seen = np.any([(opens >= a) & (opens + QUARTER <= b) for a, b in outline.spans], axis=0)
        self._zone, self._quarters, self._conversions = zone, quarters[seen], conversions[seen]

        # A click is in the middle of its quarter.
        lags = np.outer(form.rates, (np.arange(len(quarters)) + 0.5) * QUARTER)
        shares = np.diff(gammainc(np.arange(1, ORDERS + 1)[:, None, None], lags), prepend=0.0)
        size = 1 << (2 * len(quarters)).bit_length()
        spectrum = np.fft.rfft(shares, size) * np.fft.rfft(clicks, size)
        due = np.fft.irfft(spectrum)[..., : len(quarters)]
        share = watched.sum() / max(clicks.sum(), 1.0)
        self._due = (due * ratio(watched, clicks, share))[..., seen].clip(0)

    def matter(self, p: Parameters) -> bool:
        """Whether conversions keep hours that the delays of `p` do not explain."""
        if not self._conversions.any():
            return False
        expected = self._expected(p)
        expected *= self._conversions.sum() / expected.sum()
        calendar = Calendar.fitted(self._zone, self._quarters, self._conversions, expected)
        factors = self._factors(calendar)
        factors /= factors @ expected / expected.sum()
        return bool(self._conversions @ np.log(factors) > _LEAST_GAIN)

    def fitted(self, p: Parameters, *, given_delays: bool) -> Parameters:
        """Give `p` a calendar for what its delays leave unexplained, or for the whole pattern."""
        expected = self._expected(p) if given_delays else None
        calendar = Calendar.fitted(self._zone, self._quarters, self._conversions, expected)
        met = ratio(self._due @ self._factors(calendar), self._due.sum(axis=-1), 1.0)
        return replace(p, calendar=calendar, met=met.clip(1e-3))

    def _expected(self, p: Parameters) -> Floats:
        from_clicks = (1 - p.attributed) * np.tensordot(p.shown_delay, self._due)
        mean = self._conversions.mean()
        return from_clicks + max(mean - from_clicks.mean(), 1e-3 * mean)

    def _factors(self, calendar: Calendar) -> Floats:
        return calendar.factors[week_hours(self._zone, self._quarters)]


def _counts(first: int, size: int, form: Form, history: History) -> tuple[Floats, ...]:
    """By quarter hour: all clicks, those in the history, and its unnamed conversions."""

    def counted(events: Events, weights: Floats) -> Floats:
        places = (events["time"] // QUARTER).astype(np.int64) - first
        inside = (places >= 0) & (places < size)
        return sum_by(places[inside], weights[inside], size)

    events = history.batch.events
    watched, conversions = (
        counted(events, floats(chosen))
        for chosen in (events["role"] == CLICK, are_unnamed(events, form))
    )
    if history.share == 1 or not history.linked:
        return watched, watched, conversions
    times = history.linked.clicks.events["time"]
    clicks = history.linked.clicks.where((history.start <= times) & (times <= history.end))
    return counted(*clicks), watched, conversions
