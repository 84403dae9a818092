"""How good one model's predictions have been, as samples of gauges."""

from collections.abc import Iterator

import msgspec
import numpy as np

from models.numerics.arrays import Array
from models.volume.basis import RULES
from state.forecasts.outcomes import ESTIMATES, feed_outcomes
from state.forecasts.track import Track
from streamer.evaluation.scores import distance_from_uniform, log_loss
from streamer.monitoring.status import Held

Sample = tuple[str, tuple[str, ...], float]
"""A gauge's name, labels and value."""

_RECENT_TICKS = 168
_LEAST_GAPS = 20


def of_events(held: Held) -> Iterator[Sample]:
    examiners = held.examiners
    if len(rescaled := np.concatenate([each.rescaled for each in examiners])) >= _LEAST_GAPS:
        yield "rescaled_gap_distance", (), distance_from_uniform(rescaled)
    if len(chances := np.concatenate([each.probabilities for each in examiners])):
        yield "next_type_log_loss", (), log_loss(chances)
        for predictor in examiners[0].hits:
            hits = np.concatenate([each.hits[predictor] for each in examiners])
            yield "next_type_accuracy_ratio", (predictor,), hits.mean()


def of_volumes(held: Held) -> Iterator[Sample]:
    settings = held.shards[0].settings
    horizons = dict(zip(settings.horizon_seconds.tolist(), settings.horizons, strict=True))
    for tracks in zip(*(shard.journal.tracks for shard in held.shards), strict=True):
        scope, horizon = "keys" if tracks[0].of_keys else "feed", horizons[tracks[0].horizon_s]
        recent = np.concatenate(list(map(_recent, tracks)))
        for wanted, entries in zip(settings.inputs, recent.T, strict=True) if len(recent) else ():
            labels, actual = (wanted.name, horizon, scope), entries["actual"]
            covered = (entries["low"] <= actual) & (actual <= entries["high"])
            yield "forecast_coverage_ratio", labels, covered.mean()
            forecasts = {
                "model": entries["mean"],
                **dict(zip(RULES, entries["rules"].T, strict=False)),
            }
            for predictor, means in forecasts.items():
                yield "forecast_error_events", (*labels, predictor), np.abs(means - actual).mean()


def of_forecasts(held: Held) -> Iterator[Sample]:
    settings, tables = held.shards[0].settings, [shard.tables for shard in held.shards]
    published = msgspec.json.decode(held.feed_document or b"{}")
    for series in feed_outcomes(settings, tables):
        labels, columns = (series.target, series.horizon), series.columns
        for estimate, value in published.get(series.target, {}).get(series.horizon, {}).items():
            yield "forecast_events", (*labels, estimate), value
        for last in np.flatnonzero(~np.isnan(columns["actual"] + columns["mean"]))[-1:]:
            yield "actual_events", labels, columns["actual"][last]
            for estimate in ESTIMATES:
                yield "past_forecast_events", (*labels, estimate), columns[estimate][last]


def _recent(track: Track) -> Array:
    first = track.entries[:, 0]
    scored = (first["actual"] >= 0) & ~np.isnan(first["mean"])
    since = first["time"][scored].max(initial=-np.inf) - _RECENT_TICKS * track.spacing_s
    return track.entries[scored & (first["time"] > since)]
