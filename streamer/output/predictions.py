"""Predictions for keys or for the whole feed: the model's raw forecast, with final volumes."""

from collections.abc import Callable, Sequence

import numpy as np

from models.core.contract import Predictions, RawForecast
from models.core.settings import ModelSettings
from models.core.statistics import Sums
from models.numerics.arrays import Floats, Ints
from models.volume.basis import Basis, burst_scores
from models.volume.forecaster import Target, Volume
from models.volume.rules import observed_share
from state.forecasts.traffic import RATES
from state.head import Head
from state.shard import Shard
from streamer.output.warnings import feed_warnings, key_warnings


def key_predictions(shard: Shard, slots: Ints, now: float) -> Predictions:
    raw, feed_age_s = shard.keyed.predict(slots, now), now - shard.head.began
    times, ages_s = np.full(len(slots), now), (now - shard.keys.records(slots)["first"]).clip(0)

    def basis(role: int, horizon: int, horizon_s: float) -> Basis:
        expected, recent = raw.expected[:, role, horizon], raw.recent[:, role]
        return Basis(
            horizon_s, times, ages_s, expected, shard.settings.rates, recent, recent[:, :0]
        ).later(shard.head.unfinished_s(now))

    usual_rate = _rate(shard.forecasts.traffic.recent(now), feed_age_s) / max(len(shard.keys), 1)
    volumes = _volumes(shard, raw, basis, feed_age_s, usual_rate, of_keys=True)
    observed = shard.version.model.observed(shard.keys.reported(slots))
    warnings = key_warnings(shard.settings, shard.version, shard.head, now, ages_s)
    return {"warnings": warnings, **observed, **raw.fields, **volumes}


def feed_summary(settings: ModelSettings, parts: Sequence[tuple[Head, Sums]]) -> Sums:
    """Add up the summaries of shards, each of which comes with the shard's head."""
    ages_s, horizons_s = [head.now - head.began for head, _ in parts], settings.horizon_seconds
    feed_age_s = max(head.now for head, _ in parts) - min(head.began for head, _ in parts)
    shares = observed_share(np.c_[ages_s], horizons_s) / observed_share(feed_age_s, horizons_s)
    return Sums.merged(
        sums.with_totals(rules=sums.total("rules") * share[:, None, None])
        for (_, sums), share in zip(parts, shares, strict=True)
    )


def feed_predictions(own: Shard, heads: Sequence[Head], summary: Sums, now: float) -> Predictions:
    """`summary` is the `feed_summary`. A model without keys is read off its `own` shard."""
    model = own.version.model
    raw = model.predict_feed(summary) if own.settings.keyed else own.raw_forecast(None, now)
    age_s = max(now - min(head.began for head in heads), 0.0)
    times, recent, rules = np.full(1, now), summary.totals["traffic"], summary.totals["rules"]
    raw = raw.anchored(own.settings.horizon_seconds, recent[0, 0], RATES, age_s)

    def basis(role: int, horizon: int, horizon_s: float) -> Basis:
        expected, ages_s = raw.expected[:, role, horizon], np.full(1, age_s)
        return Basis(
            horizon_s, times, ages_s, expected, RATES, recent[:, role], rules[:, horizon, role]
        ).later(max(head.unfinished_s(now) for head in heads))

    seen = np.sum([head.seen for head in heads], axis=0)[None] - sum(head.guessed for head in heads)
    volumes = _volumes(own, raw, basis, age_s, _rate(recent[0], age_s), of_keys=False)
    warnings = feed_warnings(own.settings, own.version, heads, now)
    return {
        "warnings": warnings,
        **model.observed(seen),
        **raw.fields,
        **volumes,
        **model.overview(),
    }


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

    def final(role: int) -> dict[str, Volume]:
        found: dict[int, Volume] = {}
        shorter = None
        for n in np.argsort(horizons_s).tolist():
            target = Target(of_keys, role, horizons_s[n])
            its_basis = basis(role, n, target.horizon_s)
            volume = forecaster.forecast(target, its_basis, raw.dispersion[role, n])
            found[n] = shorter = volume.after(shorter) if shorter else volume
        return {name: found[n] for n, name in enumerate(settings.horizons)}

    volumes = {wanted.name: final(role) for role, wanted in enumerate(settings.inputs)}
    shortest = basis(0, int(np.argmin(horizons_s)), min(horizons_s))
    return {
        "supercritical": np.full(len(raw.expected), shard.version.model.branching_ratio >= 1),
        **{name: {h: v.estimates for h, v in its.items()} for name, its in volumes.items()},
        **raw.derived(volumes),
        "burst": burst_scores(shortest, forecaster.calendar(0), feed_age_s, usual_rate),
    }


def _rate(traffic: Floats, age_s: float) -> float:
    """The first input's events per second, in the long run."""
    return float(traffic[0, -1] * RATES[-1] / -np.expm1(-RATES[-1] * (age_s + 1)))
