"""What is said of a key or of the whole feed: the model's outlook, with its volumes made final."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from models.core.contract import MemberReporter, Predictions, RawForecast
from models.core.settings import ModelSettings
from models.core.statistics import Sums
from models.numerics.arrays import Floats, Ints
from models.volume.basis import Basis, burst_scores
from models.volume.forecaster import Target
from state.forecasts.traffic import RATES
from state.head import Head
from state.shard import Shard
from state.versions import Version


def key_predictions(shard: Shard, slots: Ints, now: float) -> Predictions:
    raw_forecast, keys = shard.live.tracker.predict(slots, now), shard.live.keys.table.rows[slots]
    settings, feed_age_s = shard.settings, now - shard.head.began
    times, ages_s, rates = np.full(len(slots), now), (now - keys["first"]).clip(0), settings.rates

    def basis(role: int, horizon: int, horizon_s: float) -> Basis:
        expected, recent = raw_forecast.expected[:, role, horizon], raw_forecast.recent[:, role]
        return Basis(horizon_s, times, ages_s, expected, rates, recent, recent[:, :0])

    usual_rate = _rate(shard.journal.traffic.recent(now), feed_age_s) / max(len(shard.live.keys), 1)
    volumes = _volumes(
        settings, shard.version, raw_forecast, basis, feed_age_s, usual_rate, of_keys=True
    )
    return {
        **shard.version.model.observed(shard.live.keys.reported(slots)),
        **raw_forecast.fields,
        **volumes,
    }


def feed_predictions(own: Shard, heads: Sequence[Head], summary: Sums, now: float) -> Predictions:
    """`summary` is the sum of all shards'. A model without keys is read off its `own` shard."""
    settings, version = own.settings, own.version
    raw_forecast = (
        version.model.predict_feed(summary) if settings.keyed else own.raw_forecast(None, now)
    )
    age_s = max(now - min(head.began for head in heads), 0.0)
    times, recent, rules = np.full(1, now), summary.totals["traffic"], summary.totals["rules"]

    def basis(role: int, horizon: int, horizon_s: float) -> Basis:
        expected, ages_s = raw_forecast.expected[:, role, horizon], np.full(1, age_s)
        return Basis(
            horizon_s, times, ages_s, expected, RATES, recent[:, role], rules[:, horizon, role]
        )

    seen = np.sum([head.seen for head in heads], axis=0)[None] - sum(head.guessed for head in heads)
    usual_rate = _rate(recent[0], age_s)
    volumes = _volumes(settings, version, raw_forecast, basis, age_s, usual_rate, of_keys=False)
    overview = version.model.overview() if isinstance(version.model, MemberReporter) else {}
    return {**version.model.observed(seen), **raw_forecast.fields, **volumes, **overview}


def _volumes(
    settings: ModelSettings,
    version: Version,
    raw_forecast: RawForecast,
    basis: Callable[[int, int, float], Basis],
    feed_age_s: float,
    usual_rate: float,
    *,
    of_keys: bool,
) -> Predictions:
    forecaster, horizons_s = version.forecaster, settings.horizon_seconds.tolist()
    supercritical = np.full(len(raw_forecast.expected), version.model.branching_ratio >= 1)
    document: dict[str, Any] = {"supercritical": supercritical}
    for role, wanted in enumerate(settings.inputs):
        volumes = {
            name: forecaster.forecast(
                Target(of_keys, role, horizon_s),
                basis(role, horizon, horizon_s),
                raw_forecast.dispersion[role, horizon],
            )
            for horizon, (name, horizon_s) in enumerate(
                zip(settings.horizons, horizons_s, strict=True)
            )
        }
        document[wanted.name] = {name: volume.document() for name, volume in volumes.items()}
        if raw_forecast.breakdown:
            document |= raw_forecast.breakdown({n: float(v.mean[0]) for n, v in volumes.items()})
        if wanted.value and raw_forecast.value:
            document["value"] = {
                n: volume.worth(*raw_forecast.value) for n, volume in volumes.items()
            }
    shortest = basis(0, int(np.argmin(horizons_s)), min(horizons_s))
    document["burst"] = burst_scores(shortest, forecaster.calendar(0), feed_age_s, usual_rate)
    return document


def _rate(traffic: Floats, age_s: float) -> float:
    """Of the first input, in the long run."""
    return float(traffic[0, -1] * RATES[-1] / -np.expm1(-RATES[-1] * (age_s + 1)))
