from dataclasses import replace
from itertools import pairwise

import numpy as np
import pytest
from scipy.stats import kstest

from models.core.errors import NothingToLearnError
from models.core.events import NO_NAME
from models.kinds.conversion.fit import ascend
from models.kinds.conversion.update import explain, update
from models.kinds.conversion.window import WindowLikelihood
from state.shard import Shard
from state.versions import Version, VersionInfo
from tests.support import references
from tests.support.worlds import (
    START,
    between,
    fitted,
    of_feed,
    of_keys,
    past_of,
    settings_for,
    shard_after,
    simulated,
    window_sums,
    with_tilted_delays,
)


def arbitrary(**changes):
    """Parameters with weight on every delay, organic conversions, and a mix of named and not."""
    model = settings_for("conversion", **changes).model().example()
    delay = np.random.default_rng(0).gamma(0.5, 0.02, model.parameters.delay.shape)
    model = model.with_parameters(
        replace(model.parameters, delay=delay, organic=0.002, attributed=0.5)
    )
    return with_tilted_delays(model)


def likelihood_of(model, inputs):
    history = past_of(shard_after(model, inputs, batches=5)).held.history()
    return history, WindowLikelihood(model.parameters.rates, model.settings, [history])


@pytest.mark.parametrize("grid_s", [None, 2.0])
@pytest.mark.parametrize(("window", "key_ttl"), [("1d", "30d"), ("5m", "30d"), ("5m", "20s")])
def test_the_likelihood_agrees_with_the_quadratic_reference(grid_s, window, key_ttl):
    model = arbitrary(window=window, key_ttl=key_ttl, attribution_window="1d")
    p, inputs = model.parameters, simulated(model, 3, 800, grid_s=grid_s)
    history, _ = likelihood_of(model, inputs)
    span = inputs, model.settings.key_ttl, history.start, history.end
    expected = references.conversion_log_likelihood(p, *span)
    expected += references.hawkes_log_likelihood(p.clicks, *span)
    # The index rounds times, and older clicks are known only by their runs.
    tolerance = 1e-5 if window == "1d" else 3e-3
    assert model.log_likelihood([history]) == pytest.approx(expected, rel=tolerance)


@pytest.mark.parametrize("by_rate", [False, True])
@pytest.mark.parametrize("stream", [0, 1])
def test_the_backward_pass_gives_the_gradient(by_rate, stream):
    model = arbitrary(window="5m")
    p, rng = model.parameters, np.random.default_rng(0)
    likelihood = likelihood_of(model, simulated(model, 3, 800, grid_s=1.0))[1].parts[stream]
    costs = likelihood.expected(p) if by_rate else likelihood.expected(p).sum(axis=1, keepdims=True)
    lifts, direction = rng.uniform(0.5, 2, costs.shape), rng.normal(size=costs.shape)

    def value(step):
        at = lifts * np.exp(step * direction)
        return explain(p, likelihood.densities(at))[0] - likelihood.exposure(at).compensator(p)

    gradient = likelihood.by_lifts(p, lifts, costs)[1]
    assert np.vdot(gradient, direction) == pytest.approx(
        (value(1e-6) - value(-1e-6)) / 2e-6, rel=1e-6
    )


def test_mm_never_lowers_the_objective():
    model = arbitrary()
    _, window = likelihood_of(model, simulated(model, 5, 3_000))
    prior, exposure = window.prior, window.exposure
    p, values = model.settings.model().parameters, []
    rounds = [value for value, _ in ascend(p, window)]
    streams = [part.densities(np.ones((len(part.weights), 1))) for part in window.parts]
    for _ in range(200):
        (one, first), (other, second) = (explain(p, each) for each in streams)
        values.append(one + other - exposure.compensator(p) + prior.log_density(p))
        p = update(p, first + second, exposure, prior)
    for path in values, rounds:
        assert len(path) > 1 and all(after >= before - 1e-9 for before, after in pairwise(path))


def campaign_events(named_share, draw_delays, seconds=40_000):
    """Conversions are drawn here and not by the model's simulator, with delays off its grid."""
    settings, rng = settings_for("conversion"), np.random.default_rng(5)
    example = settings.model().example()
    slow = replace(example.parameters.clicks, baseline=np.array([0.004]))
    clicks, _ = simulated(
        example.with_parameters(replace(example.parameters, clicks=slow)), 100, seconds
    )
    converts = np.flatnonzero(
        rng.random(len(clicks["time"])) < np.where(clicks["feature0"] == "a", 0.1, 0.3)
    )
    delays_s = draw_delays(rng, len(converts))
    times = clicks["time"][converts] + delays_s
    links = np.where(rng.random(len(converts)) < named_share, clicks["id"][converts], NO_NAME)
    seen = times < START + seconds
    conversions = {"time": times[seen], "key": clicks["key"][converts][seen], "link": links[seen]}
    return settings, [clicks, conversions], delays_s, int((~seen).sum())


@pytest.mark.parametrize("named_share", [1.0, 0.5, 0.0])
def test_rate_delay_and_features_are_recovered(named_share):
    settings, inputs, delays_s, _ = campaign_events(named_share, lambda rng, n: rng.gamma(2, 20, n))
    found = fitted(settings, inputs).describe()
    assert found["rate"] == pytest.approx(0.2, rel=0.04)
    assert found["attributed_share"] == pytest.approx(named_share, abs=0.03)
    assert found["delay_seconds"]["p50"] == pytest.approx(np.median(delays_s), rel=0.08)
    assert found["delay_seconds"]["mean"] == pytest.approx(40, rel=0.15)
    by_device = {value: part["rate"] for value, part in found["features"]["device"].items()}
    assert by_device == pytest.approx({"a": 0.1, "b": 0.3}, abs=0.025)


@pytest.mark.parametrize("named_share", [1.0, 0.0])
def test_the_rate_is_corrected_for_conversions_still_to_come(named_share):
    settings, inputs, _, to_come = campaign_events(
        named_share, lambda rng, n: rng.gamma(3, 4_000, n)
    )
    fit = fitted(settings, inputs)
    predicted = of_feed(shard_after(fit, inputs))
    assert len(inputs[1]["time"]) / len(inputs[0]["time"]) < 0.15
    assert predicted["rate"][0] == pytest.approx(0.2, rel=0.07)
    assert predicted["pending"][0] == pytest.approx(to_come, rel=0.2)


def test_forecasts_match_simulated_futures():
    model = arbitrary(horizons=["2m"])
    inputs = simulated(model, 500, 420)
    shard = shard_after(model, [part for _, part in between(inputs, START, START + 300)])
    by_key = of_keys(shard, START + 300)
    whole = of_feed(shard, START + 300)
    for role, name in enumerate(["clicks", "conversions"]):
        actual = (inputs[role]["time"] >= START + 300).sum()
        assert by_key[name]["2m"]["mean"].sum() == pytest.approx(actual, rel=0.05)
        assert whole[name]["2m"]["mean"][0] == pytest.approx(actual, rel=0.05)


def test_a_key_that_converts_unlike_the_fit_gets_its_own_rate():
    model = settings_for("conversion", window="2h").model().example()
    better = model.with_parameters(replace(model.parameters, delay=model.parameters.delay * 2.5))
    shard = shard_after(model, simulated(better, 1, 7_000))
    assert of_keys(shard)["rate"][0] == pytest.approx(0.5, rel=0.12)


def test_a_conversion_without_a_key_takes_that_of_its_click():
    fields = {"source": "orders", "click_id": "id"}
    model = settings_for("conversion", conversions=fields).model()
    clicks = {
        "time": START + np.arange(2.0),
        "key": ["a", "b"],
        "id": ["1", "2"],
        "feature0": ["", ""],
    }
    conversions = {"time": START + np.arange(5.0, 7.0), "link": ["2", "unknown"]}
    inputs = [
        {n: np.array(c, float if n == "time" else object) for n, c in part.items()}
        for part in (clicks, conversions)
    ]
    shard = shard_after(model, inputs)
    assert shard.keys.table.rows["seen"][shard.keys.slot_of("b")].tolist() == [1, 1]
    assert shard.head.seen == [2, 2]


def test_simulated_delays_follow_the_mixture():
    model = settings_for("conversion").model().example()
    p, (clicks, conversions) = model.parameters, simulated(model, 5, 20_000)
    clicked = dict(zip(clicks["id"], clicks["time"], strict=True))
    delays_s = [
        t - clicked[link]
        for t, link in zip(conversions["time"], conversions["link"], strict=True)
        if link
    ]
    assert kstest(delays_s, lambda x: references.delay_distribution(p, x) / p.rate).pvalue > 0.01
    assert len(conversions["time"]) / len(clicks["time"]) == pytest.approx(p.rate, rel=0.05)


def test_with_no_clicks_there_is_no_fit_and_conversions_are_organic():
    settings = settings_for("conversion")
    columns = {"time": START + 100.0 * np.arange(500), "key": np.full(500, "k", object)}
    shard = Shard.new(settings, Version.initial(settings))
    shard.advance([(1, columns)])
    with pytest.raises(NothingToLearnError, match="no clicks"):
        settings.model().fit([past_of(shard).held.history()])
    shard.adopt(Version(VersionInfo(1), settings.model().solve(window_sums(shard))))
    assert of_feed(shard)["conversions"]["24h"]["mean"][0] == pytest.approx(864, rel=0.02)
