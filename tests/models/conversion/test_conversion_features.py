from dataclasses import replace

import numpy as np
import pytest
import scipy
from scipy.special import expit

from models.core.events import NO_NAME
from models.durations import DAY, HOUR
from models.kinds.conversion.design import Columns, Design
from models.kinds.conversion.effects import Curve, Effects, Features
from models.kinds.conversion.regression import Clicks
from models.kinds.conversion.window import WindowLikelihood
from streamer.output.clicks import score_described_click, score_held_click
from tests.support.worlds import (
    START,
    fitted,
    of_feed,
    of_keys,
    past_of,
    settings_for,
    shard_after,
    simulated,
    with_tilted_delays,
)

SECONDS, CLICKS = 20_000.0, 30_000


def texts(values):
    return np.asarray(values).astype(str).astype(object)


def campaign(features, chances, delays_s, keys=None, values=None, **changes):
    """The settings, inputs and fitted shard, for clicks at a steady rate that all have ids."""
    rng = np.random.default_rng(7)
    times, ids = np.sort(rng.uniform(0, SECONDS, CLICKS)), texts(np.arange(CLICKS))
    keys = texts(np.zeros(CLICKS, int) if keys is None else keys)
    converts = rng.random(CLICKS) < chances
    seen = converts & (times + delays_s < SECONDS)
    conversions = {"time": (times + delays_s)[seen] + START, "key": keys[seen], "link": ids[seen]}
    conversions |= {} if values is None else {"value": values[seen]}
    inputs = [
        {"time": times + START, "key": keys, "id": ids, "feature0": texts(features)},
        conversions,
    ]
    shard = shard_after(fitted(settings_for("conversion", **changes), inputs), inputs)
    return shard, inputs, converts & ~seen


def chance_of(shard, **fields):
    return score_described_click(shard.settings, shard.version, {"campaign": "0", **fields})


def test_each_value_of_a_feature_gets_its_own_delay():
    rng = np.random.default_rng(0)
    device, means_s = rng.integers(3, size=CLICKS), np.array([20.0, 250.0, 3_000.0])
    shard, _, pending = campaign(device, 0.2, rng.gamma(2, means_s[device] / 2))
    for value, mean_s in enumerate(means_s):
        found = chance_of(shard, device=str(value))
        assert found["median_delay_seconds"] == pytest.approx(0.839 * mean_s, rel=0.15)
        assert found["probability"] == pytest.approx(0.2, abs=0.02)
    assert of_feed(shard)["pending"][0] == pytest.approx(pending.sum(), rel=0.15)


def test_a_delay_that_no_feature_moves_is_shared():
    rng = np.random.default_rng(1)
    device = rng.integers(20, size=CLICKS)
    shard, *_ = campaign(device, 0.1 + device / 100, rng.lognormal(5, 1.5, CLICKS))
    assert not shard.version.model.describe()["diagnostics"]["delay_depends_on_features"]


def test_keys_with_fast_and_slow_delays_get_forecasts_to_match():
    rng = np.random.default_rng(2)
    keys = rng.integers(2, size=CLICKS)
    delays_s = rng.gamma(2, np.where(keys, 1_000.0, 10.0))
    shard, *_ = campaign(0 * keys, 0.2, delays_s, keys, horizons=["10m"])
    predicted, order = of_keys(shard), np.argsort(shard.names[:])
    assert predicted["conversions"]["10m"]["mean"] == pytest.approx([0.2 * 0.75 * 600] * 2, rel=0.1)
    assert predicted["pending"][order] == pytest.approx([3, 300], rel=0.3)
    assert predicted["rate"] == pytest.approx([0.2, 0.2], abs=0.015)


def test_a_number_is_a_curve_and_other_text_in_its_field_a_category():
    rng = np.random.default_rng(3)
    amount, unknown = rng.lognormal(3, 1, CLICKS), rng.random(CLICKS) < 0.1

    def truth(x):
        return expit(-0.5 - (np.log(x) - 3) ** 2 / 2)

    features = np.where(unknown, "unknown", texts(amount.round(4)))
    shard, *_ = campaign(
        features, np.where(unknown, 0.6, truth(amount)), rng.exponential(50, CLICKS)
    )
    for x in 8.123, 20.456, 55.789:
        assert chance_of(shard, device=str(x))["probability"] == pytest.approx(truth(x), abs=0.035)
    assert chance_of(shard, device="unknown")["probability"] == pytest.approx(0.6, abs=0.03)


def test_numbers_that_are_codes_stay_categories():
    rng = np.random.default_rng(4)
    code = rng.integers(12, size=CLICKS)
    shard, *_ = campaign(code, np.where(code % 2, 0.4, 0.1), rng.exponential(50, CLICKS))
    found = [chance_of(shard, device=str(value))["probability"] for value in range(12)]
    assert found == pytest.approx([0.1, 0.4] * 6, abs=0.03)


def test_fully_attributed_conversions_give_chapelles_model():
    rng = np.random.default_rng(5)
    device = rng.integers(2, size=CLICKS)
    delays_s = rng.exponential(np.where(device, 4_096.0, 1_024.0))
    shard, (clicks, conversions), _ = campaign(device, np.where(device, 0.5, 0.2), delays_s)
    converted, ages_s = np.isin(clicks["id"], conversions["link"]), START + SECONDS - clicks["time"]

    def chapelle(point, ours):
        p, rate = expit(point[0]), np.exp(point[1])
        terms = np.where(
            converted, np.log(p * rate) - rate * delays_s, np.log1p(p * np.expm1(-rate * ages_s))
        )
        return -terms[ours].sum()

    for value in 0, 1:
        best = scipy.optimize.minimize(
            chapelle, [0, -8], (device == value,), method="Nelder-Mead"
        ).x
        p, left = expit(best[0]), np.exp(-np.exp(best[1]) * 2_000)
        assert chance_of(shard, device=str(value))["probability"] == pytest.approx(p, rel=0.04)
        later = chance_of(shard, device=str(value), _age="2000s")["probability"]
        assert later == pytest.approx(p * left / (1 - p + p * left), abs=0.025)


def test_a_held_click_is_found_by_its_id():
    model = settings_for("conversion").model().example()
    clicks, conversions = inputs = simulated(model, 2, 600)
    shard, named = (
        shard_after(model, inputs),
        next(link for link in conversions["link"] if link != NO_NAME),
    )
    assert (
        score_held_click([shard], named)["probability"] == 1
        and score_held_click([shard], "none") is None
    )
    row = max(np.flatnonzero(~np.isin(clicks["id"], conversions["link"])))
    found = score_held_click([shard], clicks["id"][row])
    fields = {"campaign": clicks["key"][row], "device": clicks["feature0"][row]}
    described = chance_of(shard, **fields, _age=f"{found['age_seconds']:f}s")
    assert not found["converted"] and found["probability"] == pytest.approx(
        described["probability"], rel=1e-5
    )


def test_value_is_forecast_at_each_keys_own_mean():
    rng = np.random.default_rng(6)
    keys = rng.integers(2, size=CLICKS)
    values = rng.exponential(np.where(keys, 100.0, 10.0))
    shard, *_ = campaign(0 * keys, 0.2, rng.exponential(500, CLICKS), keys, values, horizons=["1h"])
    by_key, whole, order = of_keys(shard), of_feed(shard), np.argsort(shard.names[:])
    assert by_key["value"]["1h"]["mean"][order] == pytest.approx([5_400, 54_000], rel=0.08)
    assert whole["value"]["1h"]["mean"][0] == pytest.approx(59_400, rel=0.06)
    assert whole["pending_value"][0] == pytest.approx(55 * 0.2 * 1.5 * 500, rel=0.15)


@pytest.mark.parametrize("stream", [0, 1])
def test_the_weights_gradient_is_that_of_the_likelihood(stream):
    model, rng = (
        with_tilted_delays(settings_for("conversion").model().example()),
        np.random.default_rng(8),
    )
    inputs = simulated(model, 3, 1_500)
    inputs[0]["feature0"][::3] = texts(rng.random(len(inputs[0]["time"])))[::3]
    inputs[0]["feature0"][1::3] = texts(rng.random(len(inputs[0]["time"])))[1::3]
    p = replace(model.parameters, delay=rng.gamma(0.5, 0.02, model.parameters.delay.shape))
    histories = past_of(shard_after(model, inputs)).histories()
    likelihood = WindowLikelihood(p.rates, model.settings, histories).parts[stream]
    columns = Columns([likelihood.features])
    costs, prices = likelihood.expected(p), rng.random(11) / 9
    clicks = Clicks(likelihood, design := Design(columns, likelihood.features))
    weights, move = rng.normal(0, 0.3, (2, columns.size, 3))
    values = [clicks.value(p, weights + s * move, costs, prices)[0] for s in (-1e-6, 1e-6)]
    gradient = design.gradient(clicks.value(p, weights, costs, prices)[1])
    assert np.vdot(gradient, move) == pytest.approx(np.diff(values)[0] / 2e-6, rel=1e-5)
    stored = columns.with_weights(p.effects, weights)
    assert stored.curves and np.allclose(stored.scores(likelihood.features), design.scores(weights))


@pytest.mark.parametrize("office", [True, False])
def test_without_ids_office_hours_are_told_from_a_short_delay(office):
    rng, span_s = np.random.default_rng(9), 42 * DAY

    def by_day(times):
        return (times + START) % DAY < 8 * HOUR

    bursts = np.repeat(rng.uniform(0, span_s, 3_000), rng.geometric(0.1, 3_000))
    times = np.sort(bursts + rng.exponential(300, len(bursts)))
    times = times[(by_day(times) | (rng.random(len(times)) < 0.2)) & (times < span_s)]
    causes = times[rng.random(len(times)) < 0.6]
    due = causes + rng.gamma(2, DAY if office else 600, len(causes))
    due = np.sort(due[(due < span_s) & (by_day(due) if office else rng.random(len(due)) < 1 / 3)])
    settings = settings_for(
        "conversion", window="60d", clicks={"source": "c"}, conversions={"source": "o"}
    )
    found = fitted(settings, [{"time": times + START}, {"time": due + START}]).describe()
    assert found["diagnostics"]["conversions_keep_own_hours"] == office
    assert found["delay_seconds"]["p50"] == pytest.approx(1.68 * (DAY if office else 600), rel=0.35)
    assert found["rate"] == pytest.approx(0.2, rel=0.1)


@pytest.mark.parametrize("alone", [False, True])
def test_a_curves_scores_are_straight_between_its_knots_and_level_beyond(alone):
    rng = np.random.default_rng(0)
    knots, weights = np.array([-1.0, 0.0, 0.5, 2.0]), rng.normal(size=(4, 3))
    effects = Effects(np.arange(2), np.ones((2, 3)), (Curve(0, knots, weights, alone),))
    numbers = np.append(rng.normal(0, 2, 200), [*knots, np.nan]).astype(np.float32)
    scores = effects.scores(Features(np.ones((len(numbers), 1), np.int32), numbers[:, None]))
    expected = np.interp(numbers, knots, weights[:, 0]) + (not alone)
    np.testing.assert_allclose(scores[0], np.append(expected[:-1], 1.0), atol=1e-12)
