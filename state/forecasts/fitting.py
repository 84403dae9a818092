"""Fitting the calendar and the blends to the forecast logs of all shards."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from models.core.settings import ModelSettings
from models.numerics.arrays import Array, Bools, Floats
from models.volume.basis import MODEL_CANDIDATES, RULES
from models.volume.blend import Blend, PastForecasts
from models.volume.calendar import Calendar
from models.volume.forecaster import Forecaster, Target
from models.volume.intervals import adjusted_stretch
from models.volume.local_time import QUARTER
from state.forecasts.log import ForecastLog
from state.forecasts.track import Track
from state.forecasts.traffic import RATES, SPAN_S
from state.versions import Periods

_HALF_LIFE_TICKS = 672
_TICKS_PER_STRETCH = 24
SUMMED = ("expected", "actual", "recent", "rules")


def learn_forecaster(
    settings: ModelSettings,
    last: Forecaster,
    logs: Sequence[ForecastLog],
    began: float,
    now: float,
    ignored: Periods,
) -> Forecaster:
    """Fit each input's calendar to its traffic, and each target's blend to its past forecasts."""
    quarters = np.arange(int(max(began, now - SPAN_S) // QUARTER) + 1, int(now // QUARTER))
    quarters = quarters[_clear_of(ignored, quarters * QUARTER, QUARTER)]
    counts = np.sum([log.traffic.counts(quarters) for log in logs], axis=0)
    calendars = tuple(Calendar.fitted(settings.timezone, quarters, column) for column in counts.T)

    blends = {}
    for tracks in zip(*(log.tracks for log in logs), strict=True):
        track = tracks[0]
        entries = pooled(tracks) if track.of_keys else added(tracks)
        entries = entries[_clear_of(ignored, entries["time"][:, 0], track.horizon_s)]
        published = pooled(tracks)
        published = published[_clear_of(ignored, published["time"][:, 0], track.horizon_s)]
        weights = _weights(track, entries["time"][:, 0])
        for role, calendar in enumerate(calendars):
            actuals = entries["actual"][:, role].astype(float)
            record = PastForecasts(track.basis(entries[:, role]), actuals, weights)
            target = str(Target(track.of_keys, role, track.horizon_s))
            if blend := Blend.fitted(record, calendar, of_keys=track.of_keys):
                blends[target] = blend
                if earlier := last.blends.get(target):
                    news = published[published["time"][:, 0] + track.horizon_s > last.as_of, role]
                    stretch = _stretch(earlier.spread.stretch, track, news)
                    blends[target] = replace(blend, spread=replace(blend.spread, stretch=stretch))
    return Forecaster(calendars, blends, now)


def verify_forecaster(settings: ModelSettings, forecaster: Forecaster) -> None:
    for_keys, for_feed = len(settings.rates), len(RATES) + len(RULES)
    forecaster.verify(
        len(settings.inputs), MODEL_CANDIDATES + for_keys, MODEL_CANDIDATES + for_feed
    )


def pooled(tracks: Sequence[Track]) -> Array:
    return np.concatenate([track.resolved for track in tracks])


def added(tracks: Sequence[Track]) -> Array:
    """The whole feed's entries, as far as every shard that has any has come."""
    parts = [part for track in tracks if len(part := track.resolved)]
    entries = pooled(tracks)
    until = min((part["time"].max() for part in parts), default=np.inf)
    entries = entries[entries["time"][:, 0] <= until]
    _, firsts, ticks = np.unique(entries["time"][:, 0], return_index=True, return_inverse=True)
    total = entries[firsts]
    for name in SUMMED:
        total[name] = 0.0
        np.add.at(total[name], ticks, entries[name])
    np.minimum.at(total["first"], ticks, entries["first"])
    return total


def _weights(track: Track, times: Floats) -> Floats:
    """Forecasts whose horizons overlap share one outcome between them."""
    # Counted in ticks that were noted, so that a long silence does not wipe the record.
    _, ticks_ago = np.unique(-times, return_inverse=True)
    overlap = max(track.horizon_s / track.spacing_s, 1.0)
    return 0.5 ** (ticks_ago / _HALF_LIFE_TICKS) / overlap


def _stretch(stretch: float, track: Track, news: Array) -> float:
    missed = (news["actual"] < news["low"]) | (news["actual"] > news["high"])
    ticks = len(np.unique(news["time"][~np.isnan(news["mean"])]))
    weight = ticks / max(track.horizon_s / track.spacing_s, _TICKS_PER_STRETCH)
    return adjusted_stretch(stretch, news["mean"], missed, weight)


def _clear_of(ignored: Periods, starts: Array, span_s: float) -> Bools:
    clear = np.ones(len(starts), bool)
    for start, end in ignored:
        clear &= (starts >= end) | (starts + span_s <= start)
    return clear
