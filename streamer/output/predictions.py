"""Predictions for keys or for the whole feed: the model's raw forecast, with final volumes."""

from collections.abc import Callable, Sequence

import numpy as np

from models.core.contract import Predictions, RawForecast
from models.core.statistics import Sums
from models.numerics.arrays import Floats, Ints
from models.volume.basis import Basis, burst_scores
from models.volume.forecaster import Target, Volume
from state.forecasts.traffic import RATES
from state.head import Head
from state.shard import Shard


def key_predictions(shard: Shard, slots: Ints, now: float) -> Predictions:
    raw, feed_age_s = shard.keyed.predict(slots, now), now - shard.head.began
    times, ages_s = np.full(len(slots), now), (now - shard.keys.records(slots)["first"]).clip(0)

    def basis(role: int, horizon: int, horizon_s: float) -> Basis:
        expected, recent = raw.expected[:, role, horizon], raw.recent[:, role]
        return Basis(
            horizon_s, times, ages_s, expected, shard.settings.rates, recent, recent[:, :0]
        )

    usual_rate = _rate(shard.forecasts.traffic.recent(now), feed_age_s) / max(len(shard.keys), 1)
    volumes = _volumes(shard, raw, basis, feed_age_s, usual_rate, of_keys=True)
    return {**shard.version.model.observed(shard.keys.reported(slots)), **raw.fields, **volumes}


def feed_predictions(own: Shard, heads: Sequence[Head], summary: Sums, now: float) -> Predictions:
    """`summary` is the sum of all shards'. A model without keys is read off its `own` shard."""
    model = own.version.model
    raw = model.predict_feed(summary) if own.settings.keyed else own.raw_forecast(None, now)
    age_s = max(now - min(head.began for head in heads), 0.0)
    times, recent, rules = np.full(1, now), summary.totals["traffic"], summary.totals["rules"]

    def basis(role: int, horizon: int, horizon_s: float) -> Basis:
        expected, ages_s = raw.expected[:, role, horizon], np.full(1, age_s)
        return Basis(
            horizon_s, times, ages_s, expected, RATES, recent[:, role], rules[:, horizon, role]
        )

    seen = np.sum([head.seen for head in heads], axis=0)[None] - sum(head.guessed for head in heads)
    volumes = _volumes(own, raw, basis, age_s, _rate(recent[0], age_s), of_keys=False)
    return {**model.observed(seen), **raw.fields, **volumes, **model.overview()}


def _volumes(
    shard: Shard,
    raw: RawForecast,
    basis: Callable[[int, int, float], Basis],
    feed_age_s: float,
    usual_rate: float,
    *,
    of_keys: bool,
) -> Predictions:
    settings, forecaster = shard.settings, shard.version.forecaster
    horizons_s = settings.horizon_seconds.tolist()

    def final(role: int, horizon: int) -> Volume:
        target = Target(of_keys, role, horizons_s[horizon])
        its_basis = basis(role, horizon, target.horizon_s)
        return forecaster.forecast(target, its_basis, raw.dispersion[role, horizon])

    volumes = {
        wanted.name: {name: final(role, n) for n, name in enumerate(settings.horizons)}
        for role, wanted in enumerate(settings.inputs)
    }
    shortest = basis(0, int(np.argmin(horizons_s)), min(horizons_s))
    return {
        "supercritical": np.full(len(raw.expected), shard.version.model.branching_ratio >= 1),
        **{name: {h: v.document() for h, v in its.items()} for name, its in volumes.items()},
        **raw.derived(volumes),
        "burst": burst_scores(shortest, forecaster.calendar(0), feed_age_s, usual_rate),
    }


def _rate(traffic: Floats, age_s: float) -> float:
    """The first input's events per second, in the long run."""
    return float(traffic[0, -1] * RATES[-1] / -np.expm1(-RATES[-1] * (age_s + 1)))
