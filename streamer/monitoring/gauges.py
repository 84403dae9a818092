"""Gauges, read off what the worker holds at each scrape, so that none outlives its shard."""

import math
from collections.abc import Callable, Iterator
from itertools import chain

import numpy as np
from prometheus_client.core import GaugeMetricFamily
from prometheus_client.registry import Collector

from streamer.monitoring.health import Health
from streamer.monitoring.quality import Sample, of_events, of_forecasts, of_volumes
from streamer.monitoring.status import Held, Status

_VOLUME = "model", "target", "horizon"
_GAUGES = {
    "ready": ("One while /readyz passes.",),
    "shards": ("Shards that this worker owns.",),
    "lag_records": ("Records not yet read.", "source"),
    "keys": ("Keys alive in this worker's shards.", "model"),
    "max_keys_ratio": ("The fullest shard's keys, over max_keys.", "model"),
    "clock_timestamp_seconds": ("The watermark: the event time reached.", "model"),
    "newest_event_timestamp_seconds": ("The time of the latest event.", "model"),
    "window_held_seconds": ("The span of the events held for refits.", "model"),
    "stand_in_ratio": ("The share of all counts that stands in for missing ones.", "model"),
    "parameters_version": ("The version of the parameters in use.", "model"),
    "parameters_pinned": ("One while the parameters are pinned.", "model"),
    "refit_age_seconds": ("Event time since the last refit that was taken.", "model"),
    "refit_every_seconds": ("The setting.", "model"),
    "branching_ratio": ("Events that one event sets off directly.", "model"),
    "next_type_accuracy_ratio": ("Recent events whose type was first.", "model", "predictor"),
    "next_type_log_loss": ("The mean over recent events.", "model"),
    "rescaled_gap_distance": ("Goodness of fit, from zero for a perfect one to one.", "model"),
    "forecast_events": ("The whole feed's published forecast.", *_VOLUME, "estimate"),
    "past_forecast_events": ("The latest forecast whose horizon is over.", *_VOLUME, "estimate"),
    "actual_events": ("What came over that forecast's horizon.", *_VOLUME),
    "forecast_error_events": ("Recent mean absolute error.", *_VOLUME, "scope", "predictor"),
    "forecast_coverage_ratio": ("Recent outcomes within their 90% interval.", *_VOLUME, "scope"),
}


class Gauges(Collector):
    def __init__(self, health: Health) -> None:
        self.status: Callable[[], Status] = Status
        self._health = health

    def collect(self) -> Iterator[GaugeMetricFamily]:
        gauges = {
            name: GaugeMetricFamily(f"streamer_{name}", text, labels=labels)
            for name, (text, *labels) in _GAUGES.items()
        }
        for name, labels, value in self._samples():
            gauges[name].add_metric(labels, float(value))
        yield from gauges.values()

    def _samples(self) -> Iterator[Sample]:
        status = self.status()
        yield "ready", (), self._health.alive and self._health.ready
        yield "shards", (), status.shards
        yield from (("lag_records", (source,), lag) for source, lag in status.lags.items())
        for model, held in status.models.items():
            samples = chain(*(of(held) for of in (_of_state, of_events, of_volumes, of_forecasts)))
            yield from ((name, (model, *labels), value) for name, labels, value in samples)


def _of_state(held: Held) -> Iterator[Sample]:
    settings, version, versions = held.shards[0].settings, held.shards[0].version, held.versions
    keys = [len(shard.live.keys) for shard in held.shards]
    yield "keys", (), sum(keys)
    yield "max_keys_ratio", (), max(keys) / settings.max_keys
    yield "parameters_version", (), version.info.version
    yield "parameters_pinned", (), versions.pinned
    yield "refit_every_seconds", (), settings.refit_every
    if version.info.fit:
        yield "branching_ratio", (), version.model.branching_ratio
    if started := [shard for shard in held.shards if any(shard.head.seen)]:
        clock = min(shard.head.clock for shard in started)
        yield "clock_timestamp_seconds", (), clock
        yield "newest_event_timestamp_seconds", (), max(shard.head.newest for shard in started)
        yield "window_held_seconds", (), min(shard.held_s for shard in started)
        if settings.guesses_gaps:
            guessed, seen = np.sum([(s.head.guessed, sum(s.head.seen)) for s in started], axis=0)
            yield "stand_in_ratio", (), guessed / seen
        if versions.refits and math.isfinite(refitted := versions.refits[-1].as_of):
            yield "refit_age_seconds", (), max(clock - refitted, 0.0)
