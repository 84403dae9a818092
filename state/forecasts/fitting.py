"""Fitting the calendar and the blends to the forecast logs of all shards."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from models.core.settings import ModelSettings
from models.numerics.arrays import Array, Bools
from models.volume.basis import MODEL_CANDIDATES, RULES
from models.volume.blend import Blend, PastForecasts
from models.volume.calendar import Calendar
from models.volume.forecaster import Forecaster, Target
from models.volume.intervals import adjusted_stretch, miss_too_often
from models.volume.local_time import QUARTER
from models.volume.rules import observed_share
from state.forecasts.log import ForecastLog
from state.forecasts.outcomes import recent_entries
from state.forecasts.track import RECENT_TICKS, Track
from state.forecasts.traffic import RATES, SPAN_S
from state.versions import Periods

_HALF_LIFE_TICKS = 672
_TICKS_PER_STRETCH = 24
_QUARTERS_AFTER_SPIKE = 5
"""Until then the fast rates still hold some of it."""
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
    for log in logs:
        for spike in log.traffic.spikes(now, began).values():
            start, end = spike.quarters.min(), spike.quarters.max() + _QUARTERS_AFTER_SPIKE
            ignored = (*ignored, (start * QUARTER, end * QUARTER))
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
        # Counted in ticks that were noted, so that a long silence does not wipe the record.
        _, ticks_ago = np.unique(-entries["time"][:, 0], return_inverse=True)
        weights = 0.5 ** (ticks_ago / _HALF_LIFE_TICKS) / _overlap(track)
        for role, calendar in enumerate(calendars):
            actuals = entries["actual"][:, role].astype(float)
            basis = track.basis(entries[:, role])
            record = PastForecasts(basis, actuals, weights, ticks_ago < RECENT_TICKS)
            target = str(Target(track.of_keys, role, track.horizon_s))
            if blend := Blend.fitted(record, calendar, of_keys=track.of_keys):
                misses = _intervals_miss(track, recent_entries(published, track)[:, role])
                blends[target] = blend = replace(blend, intervals_miss=misses)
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
    entries["rules"] *= _observed_shares(entries, tracks[0])
    for name in SUMMED:
        total[name] = 0.0
        np.add.at(total[name], ticks, entries[name])
    np.minimum.at(total["first"], ticks, entries["first"])
    total["rules"] /= _observed_shares(total, tracks[0])
    return total


def _observed_shares(entries: Array, track: Track) -> Array:
    return observed_share(entries["time"] - entries["first"], track.horizon_s)[..., None]


def _overlap(track: Track) -> float:
    """How many ticks share one outcome, because their horizons overlap."""
    return max(track.horizon_s / track.spacing_s, 1.0)


def _missed(entries: Array) -> Bools:
    return (entries["actual"] < entries["low"]) | (entries["actual"] > entries["high"])


def _intervals_miss(track: Track, recent: Array) -> bool:
    outcomes = len(np.unique(recent["time"])) / _overlap(track)
    return miss_too_often(recent["mean"], _missed(recent), outcomes)


def _stretch(stretch: float, track: Track, news: Array) -> float:
    ticks = len(np.unique(news["time"][~np.isnan(news["mean"])]))
    weight = ticks / max(_overlap(track), _TICKS_PER_STRETCH)
    return adjusted_stretch(stretch, news["mean"], _missed(news), weight)


def _clear_of(ignored: Periods, starts: Array, span_s: float) -> Bools:
    clear = np.ones(len(starts), bool)
    for start, end in ignored:
        clear &= (starts >= end) | (starts + span_s <= start)
    return clear
