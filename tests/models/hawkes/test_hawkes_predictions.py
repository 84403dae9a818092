from dataclasses import replace

import numpy as np
import pytest
from scipy.linalg import expm
from scipy.stats import kstest

from models.core.errors import ExplosionError
from models.kinds.hawkes.forecast import branching_ratio
from models.kinds.hawkes.parameters import Parameters
from tests.support.references import excitation
from tests.support.worlds import (
    START,
    between,
    fitted,
    hawkes_model,
    of_feed,
    of_keys,
    settings_for,
    shard_after,
    simulated,
)


def low_rank(types=5, strength=0.7, **changes):
    rng = np.random.default_rng(3)
    settings = settings_for("hawkes", timescales=["1s", "1m"], horizons=["10s", "1h"], **changes)
    target = rng.gamma(0.5, 1, (types, 2))
    p = replace(
        Parameters.without_groups([f"t{index}" for index in range(types)], settings.rates),
        baseline=rng.gamma(0.5, 0.1 / types, types),
        own=rng.gamma(0.5, 0.1, (types, 4)),
        source=rng.gamma(0.5, 1, (types, 2)),
        mixing=rng.gamma(0.5, 0.5, (4, 2, 2)),
        target=target / target.sum(axis=0),
        full_rank=False,
        founded_on=1,
    )
    return settings.model().with_parameters(p.scaled(strength / branching_ratio(p)))


def with_state(model):
    """A shard of one key, its state `[type, rate]` worked out by hand, and its raw forecast."""
    p, inputs = model.parameters, simulated(model, 1, 600)
    shard = shard_after(model, inputs)
    now, state = shard.head.clock + 0.5, np.zeros_like(p.own)
    for time, name in zip(inputs[0]["time"], inputs[0]["type"], strict=True):
        state[p.types.index(name)] += np.exp(-p.rates * (now - time))
    return state, shard.raw_forecast(shard.keys.slots, now)


def test_the_branching_ratio_is_the_spectral_radius():
    p = low_rank().parameters
    assert np.abs(np.linalg.eigvals(excitation(p).sum(axis=2))).max() == pytest.approx(0.7)


def test_forecasts_solve_the_equation_of_the_mean():
    model = low_rank()
    p, (state, raw) = model.parameters, with_state(model)
    size = state.size
    # The unknowns are the state, a constant one, and the count.
    firing = np.column_stack(
        [(excitation(p) * p.rates).transpose(1, 0, 2).reshape(-1, size), p.baseline]
    )
    system = np.zeros((size + 2, size + 2))
    system[:size, :-1] = np.repeat(firing, len(p.rates), axis=0)
    system[:size, :size] -= np.diag(np.tile(p.rates, len(p.types)))
    system[-1, :-1] = firing.sum(axis=0)
    start = np.append(state, [1, 0])
    assert raw.fields["intensity"][0] == pytest.approx(system[-1] @ start, rel=1e-9)
    for seconds, count in zip(model.settings.horizon_seconds, raw.expected[0, 0], strict=True):
        assert count == pytest.approx((expm(system * seconds) @ start)[-1], rel=1e-5)


@pytest.mark.parametrize("types", [5, 400])
def test_next_types_are_the_integral_of_intensity_times_silence(types):
    model = low_rank(types)
    p, (state, raw) = model.parameters, with_state(model)
    predicted = raw.fields
    ahead = np.append(0, np.geomspace(1e-5, 1e4, 20_000))
    to_come = np.einsum("vuk,vk->uk", excitation(p), state)
    decay = np.exp(-np.outer(p.rates, ahead))
    silent = np.exp(-p.baseline.sum() * ahead - to_come.sum(axis=0) @ (1 - decay))
    chances = np.trapezoid((p.baseline[:, None] + (to_come * p.rates) @ decay) * silent, ahead)
    best = np.argsort(-chances)[:10]
    assert predicted["next"].names[0, :types].tolist() == [p.types[row] for row in best]
    np.testing.assert_allclose(predicted["next"].values[0, :types], chances[best], rtol=0.01)


def test_a_supercritical_model_gives_finite_flagged_forecasts():
    predicted = of_keys(shard_after(low_rank(strength=1.6), simulated(low_rank(), 1, 600)))
    assert predicted["supercritical"][0] and 100 < predicted["events"]["1h"]["mean"][0] < 1e6


def test_a_type_that_the_parameters_lack_is_predicted_at_once():
    model = low_rank()
    novel = {
        "time": START + np.arange(5.0),
        "key": np.full(5, "k", object),
        "type": np.full(5, "new", object),
    }
    shard = shard_after(model, [novel])
    ranking = of_keys(shard)["next"]
    assert "new" in ranking.names[0, :6] and ranking.values.sum() == pytest.approx(1)


def test_intervals_cover_simulated_futures():
    settings = settings_for("hawkes", horizons=["5m"])
    model = hawkes_model(settings, [0.02, 0.01], [[0.4, 0.2], [0.1, 0.5]], timescale_s=16.0)
    inputs = simulated(model, 2_000, 900)
    shard = shard_after(model, [part for _, part in between(inputs, START, START + 600)])
    predicted = of_keys(shard, START + 600)["events"]["5m"]
    later = inputs[0]["key"][inputs[0]["time"] >= START + 600].astype(str)
    actual = np.array([(later == name).sum() for name in shard.names[:]])
    assert predicted["mean"].mean() == pytest.approx(actual.mean(), rel=0.03)
    assert 0.87 < ((predicted["low"] <= actual) & (actual <= predicted["high"])).mean() < 0.95


def test_the_whole_feed_forecast_allows_for_keys_that_come_and_go():
    settings = settings_for("hawkes", key_ttl="2m", window="3h", horizons=["6h"])
    inputs = simulated(hawkes_model(settings, [0.004], [[0.5]]), 500, 4 * 3_600)
    fit = fitted(settings, inputs)
    predicted = of_feed(shard_after(fit, inputs))["events"]["6h"]["mean"][0]
    assert predicted == pytest.approx(500 * 0.004 / (1 - 0.5) * 6 * 3_600, rel=0.04)


def test_simulated_events_pass_the_time_rescaling_test():
    model = low_rank(3)
    p, [events] = model.parameters, simulated(model, 1, 15_000, start=0.0)
    times, types = events["time"], p.rows(events["type"])
    for u in range(3):
        weights = excitation(p)[types, u]
        rescaled = [
            p.baseline[u] * t + (weights * -np.expm1(-np.outer((t - times).clip(0), p.rates))).sum()
            for t in times[types == u]
        ]
        assert len(rescaled) > 100 and kstest(np.diff(rescaled), "expon").pvalue > 0.01


def test_an_exploding_simulation_is_refused():
    with pytest.raises(ExplosionError, match="shorter time"):
        simulated(low_rank(), 1_000_000, 1e6)


def test_keys_that_were_there_from_the_start_are_not_taken_for_a_stream_of_new_ones():
    settings = settings_for("hawkes")
    inputs = simulated(hawkes_model(settings, [0.01], [[0.0]]), 100, 7_200)
    fit = fitted(settings, inputs)
    predicted = of_feed(shard_after(fit, inputs))["events"]["24h"]["mean"][0]
    assert predicted == pytest.approx(86_400, rel=0.05)


def test_one_event_does_not_forecast_a_flood():
    settings = settings_for("hawkes")
    one = [{name: column[:1] for name, column in simulated(low_rank(), 1, 600)[0].items()}]
    fit = fitted(settings, one)
    assert of_feed(shard_after(fit, one))["events"]["24h"]["mean"][0] < 50


def test_cascades_with_no_baseline_can_be_simulated():
    model = hawkes_model(settings_for("hawkes"), [1e-12], [[0.5]])
    cascades = model.with_parameters(replace(model.parameters, arrivals=np.ones(1)))
    assert len(simulated(cascades, 2_000, 10_000)[0]["time"]) == pytest.approx(4_000, rel=0.1)
