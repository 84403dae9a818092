from dataclasses import replace
from itertools import pairwise

import numpy as np
import pytest
from scipy.stats import kstest

from models.fitting.shapes import Shape
from models.kinds.hawkes.ascent import Ascent
from models.kinds.hawkes.likelihood import Likelihood
from models.kinds.hawkes.parameters import Parameters
from models.kinds.hawkes.simulate import Sample, with_descendants
from tests.support.references import excitation, hawkes_log_likelihood
from tests.support.worlds import (
    START,
    between,
    fitted,
    key_names,
    of_feed,
    of_keys,
    past_of,
    settings_for,
    shard_after,
    simulated,
)

SHORT = {"timescales": ["1s", "10m"]}
GRAPH = [["post", "reply"], ["post", "share"], ["reply", "share"]]


def one_type(draw_delays, seconds=400_000, branching=0.5):
    """Drawn here, from the kernel itself and not from its weights on the grid."""
    rng = np.random.default_rng(0)
    generations = [rng.uniform(0, seconds, rng.poisson(0.01 * seconds))]
    while len(last := generations[-1]):
        parents = np.repeat(last, rng.poisson(branching, len(last)))
        generations.append(parents + draw_delays(rng, len(parents)))
    times = np.sort(np.concatenate(generations))
    times = times[times < seconds] + START
    return [
        {
            "time": times,
            "key": np.full(len(times), "k", object),
            "type": np.full(len(times), "a", object),
        }
    ]


def kernel_at(p, lags_s):
    return np.exp(-np.outer(lags_s, p.rates)) @ (p.rates * p.own[0])


@pytest.mark.parametrize(
    "shape", [Shape(5.5), Shape(11.3), Shape(20.0, 1.8), Shape(20.0, 3.0), Shape(90.0, 12.0)]
)
def test_shapes_on_the_grid_are_close_to_their_formula(shape):
    rates, lags_s = settings_for("hawkes", kernel="exponential").rates, np.linspace(0, 300, 3_000)
    spans, q = lags_s / shape.scale_s, shape.exponent
    exact = (np.exp(-spans) if q is None else (q - 1) * (1 + spans) ** -q) / shape.scale_s
    ours = np.exp(-np.outer(lags_s, rates)) @ (rates * shape.weights(rates))
    assert ours.min() >= 0 and np.abs(ours - exact).max() < 0.035 * exact[0]


def test_one_exponential_learns_its_decay():
    inputs = one_type(lambda rng, n: rng.exponential(11.0, n), seconds=600_000)
    found = fitted(settings_for("hawkes", kernel="exponential", **SHORT), inputs).describe()
    assert found["kernel"]["timescale_seconds"] == pytest.approx(11.0, rel=0.05)
    assert found["branching_ratio"] == pytest.approx(0.5, abs=0.025)


@pytest.mark.parametrize("offset", [{"kernel_offset": "10s"}, {}])
def test_a_power_law_learns_its_exponent(offset):
    inputs = one_type(lambda rng, n: 10 * rng.pareto(1.5, n), seconds=500_000)
    found = fitted(settings_for("hawkes", kernel="power-law", **offset), inputs).describe()
    assert found["kernel"]["exponent"] == pytest.approx(2.5, rel=0.06 if offset else 0.2)
    assert found["kernel"]["offset_seconds"] == pytest.approx(10, rel=0.3)
    assert found["branching_ratio"] == pytest.approx(0.5, abs=0.04)


def test_signed_weights_find_a_delayed_peak_and_stay_positive():
    inputs, lags_s = one_type(lambda rng, n: rng.gamma(3, 5, n)), np.linspace(0, 2_000, 20_001)
    signed, plain = (
        fitted(settings_for("hawkes", kernel=k, **SHORT), inputs) for k in ("signed", "mixture")
    )
    truth = 0.5 * lags_s**2 * np.exp(-lags_s / 5) / 250
    ours, theirs = (kernel_at(model.parameters, lags_s) for model in (signed, plain))
    assert signed.parameters.own.min() < 0 <= ours.min()
    assert (
        np.linalg.norm(ours - truth)
        < 0.15 * np.linalg.norm(truth)
        < np.linalg.norm(theirs - truth) / 2
    )


def delayed_model(**changes):
    settings = settings_for("hawkes", kernel="signed", **SHORT, **changes)
    weights = np.zeros(len(settings.rates))
    weights[3:5] = -1, 2
    kernels = weights[:, None, None] * np.array([[0.2, 0.4], [0.1, 0.3]])
    p = Parameters.from_matrix(["a", "b"], settings.rates, [0.01, 0.02], kernels)
    return settings.model().with_parameters(replace(p, tied=True))


def test_children_of_a_signed_kernel_are_simulated_with_its_delays():
    p = delayed_model().parameters
    p = replace(p, own=0 * p.own, mixing=p.mixing * [[1], [0]])
    parents = Sample(np.zeros(20_000), np.arange(20_000), np.zeros(20_000, np.int64))
    sample = with_descendants(p, np.random.default_rng(0), parents, 1e6)
    delays_s = sample.time[sample.type == 1]
    assert len(delays_s) == pytest.approx(0.4 * 20_000, rel=0.03)
    assert kstest(delays_s, lambda t: 1 + np.exp(-t / 4) - 2 * np.exp(-t / 8)).pvalue > 0.01


def test_signed_forecasts_match_simulated_futures():
    model = delayed_model(horizons=["20s"])
    inputs = simulated(model, 3_000, 220)
    shard = shard_after(model, [part for _, part in between(inputs, START, START + 200)])
    actual = (inputs[0]["time"] >= START + 200).sum()
    assert of_keys(shard, START + 200)["events"]["20s"]["mean"].sum() == pytest.approx(
        actual, rel=0.05
    )


def test_second_order_terms_agree_with_the_quadratic_reference():
    model = delayed_model()
    p, inputs = model.parameters, simulated(model, 2, 1_000)
    p = replace(p, own=p.own + 1e-3, mixing=p.mixing + 1e-3 * (1 - np.eye(2)))
    history = past_of(shard_after(model, inputs)).held.history()
    (own, mixing), (own_bends, mixing_bends) = Likelihood(p, [history]).second_order(p)
    move = np.random.default_rng(0).normal(size=len(p.rates))
    channels = (
        ("own", np.s_[1], own[1], own_bends[1]),
        ("mixing", np.s_[:, 0, 1], mixing[:, 0, 1], mixing_bends[0, 1]),
    )
    for name, channel, slope, bends in channels:
        values = []
        for step in -1e-4, 0, 1e-4:
            (weights := getattr(p, name).copy())[channel] += step * move
            q = replace(p, **{name: weights})
            values.append(hawkes_log_likelihood(q, inputs, 1e9, history.start, history.end))
        assert slope @ move == pytest.approx((values[2] - values[0]) / 2e-4, rel=1e-4)
        assert move @ bends @ move == pytest.approx(-np.diff(values, 2)[0] / 1e-8, rel=1e-3)


@pytest.mark.parametrize(
    "changes", [{}, {"rank": 2}, {"kernel": "exponential"}, {"rank": 2, "kernel": "signed"}]
)
def test_a_graph_allows_its_links_and_no_others(changes):
    example = settings_for("hawkes").model().example()
    mixing = example.parameters.mixing * np.triu(np.ones((3, 3)))
    example = example.with_parameters(replace(example.parameters, mixing=mixing))
    settings = settings_for("hawkes", graph=GRAPH, **SHORT, **changes)
    inputs = simulated(example, 30, 8_000)
    fit = fitted(settings, inputs)
    found = fit.describe()["excitation"]
    assert [found[one][other] for one, other in GRAPH] == pytest.approx([0.6, 0.3, 0.05], abs=0.05)
    assert found["share"]["reply"] == found["reply"]["post"] == 0 < found["reply"]["reply"]

    history = past_of(shard_after(fit, inputs)).held.history()
    ascent, p, values = (
        Ascent(Likelihood(fit.parameters, [history]), fit.parameters),
        fit.parameters.scaled(0.5),
        [],
    )
    for _ in range(15):
        value, p = ascent.step(p)
        values.append(value)
    assert all(after >= before - 1e-6 for before, after in pairwise(values))
    assert not excitation(p)[tuple(p.rows(["share", "reply"]))].any()


def cascades(count, seconds):
    """Each has three further events at first, a minute later on average, and none sets off more."""
    rng = np.random.default_rng(1)
    starts = rng.uniform(0, seconds, count)
    later = np.repeat(np.arange(count), rng.poisson(3, count))
    times = np.append(starts, starts[later] + rng.exponential(64, len(later)))
    keys, order = (
        np.array(key_names(count), object)[np.append(np.arange(count), later)],
        np.argsort(times),
    )
    return [
        {"time": times[order] + START, "key": keys[order], "type": np.full(len(times), "a", object)}
    ]


def test_a_decaying_baseline_is_told_from_excitation():
    inputs = cascades(3_000, 30_000)
    decaying, constant = (
        fitted(settings_for("hawkes", baseline=baseline, horizons=["1h"], key_ttl="2h"), inputs)
        for baseline in ("decaying", "constant")
    )
    found = decaying.describe()
    assert found["onset"]["events"] == pytest.approx(3, rel=0.05) and list(found["baseline"]) == [
        "a"
    ]
    assert found["branching_ratio"] < 0.05 and constant.describe()["branching_ratio"] > 0.6
    shard = shard_after(decaying, [part for _, part in between(inputs, START, START + 25_000)])
    assert of_feed(shard)["events"]["1h"]["mean"][0] == pytest.approx(0.4 * 3_600, rel=0.07)
    ranking = of_keys(shard)["next"]
    assert set(ranking.names[ranking.values > 0]) == {"a"}


def in_groups(types, groups):
    settings = settings_for("hawkes", timescales=["1s", "16s"])
    member = (np.arange(types) % groups)[:, None] == np.arange(groups)
    matrix = 0.7 * member @ np.roll(member, 1, axis=1).T / (types / groups)
    kernels = np.eye(3)[1][:, None, None] * matrix
    p = Parameters.from_matrix(
        list(map(str, range(types))), settings.rates, np.full(types, 0.01 / types), kernels
    )
    return settings, settings.model().with_parameters(p)


@pytest.mark.parametrize(
    ("types", "groups", "ranks"), [(150, 2, [2, 4]), (150, 7, [8, 16]), (12, 12, ["full"])]
)
def test_the_rank_is_chosen_to_suit_the_groups(types, groups, ranks):
    settings, truth = in_groups(types, groups)
    assert fitted(settings, simulated(truth, 50, 12_000)).describe()["rank"] in ranks


def test_keys_of_different_sizes_do_not_pose_as_excitation():
    rng, per_hour = np.random.default_rng(0), np.repeat([0.2, 3.0, 60.0], [200, 20, 3])
    keys = np.repeat(np.arange(len(per_hour)), rng.poisson(per_hour * 144))
    times = np.sort(rng.uniform(0, 144 * 3_600, len(keys))) + START
    names, types = rng.permutation(keys).astype(str).astype(object), np.full(len(keys), "a", object)
    inputs = [{"time": times, "key": names, "type": types}]
    fit = fitted(settings_for("hawkes", horizons=["24h"]), inputs)
    assert fit.describe()["branching_ratio"] < 0.1 and fit.describe()["habit"] > 0.9
    shard = shard_after(fit, inputs)
    means, sizes = of_keys(shard)["events"]["24h"]["mean"], per_hour[shard.names[:].astype(int)]
    for size in 0.2, 3.0, 60.0:
        assert means[sizes == size].mean() == pytest.approx(24 * size, rel=0.05, abs=1)
    assert of_feed(shard)["events"]["24h"]["mean"][0] == pytest.approx(
        24 * per_hour.sum(), rel=0.04
    )


def test_keys_of_one_size_get_no_habit():
    truth = settings_for("hawkes").model().example()
    assert fitted(truth.settings, simulated(truth, 100, 3_000)).describe()["habit"] == 0


def test_parameters_of_another_baseline_are_refused():
    one, other = (
        settings_for("hawkes", baseline=b).model().example() for b in ("constant", "decaying")
    )
    for model, foreign in (one, other), (other, one):
        with pytest.raises(ValueError, match="another baseline"):
            model.with_parameters(foreign.parameters).verify()


def test_many_linked_types_agree_with_the_quadratic_reference():
    settings, truth = in_groups(140, 140)
    inputs = simulated(truth, 2, 3_000)
    history = past_of(shard_after(truth, inputs)).held.history()
    expected = hawkes_log_likelihood(
        truth.parameters, inputs, settings.key_ttl, history.start, history.end
    )
    assert truth.log_likelihood([history]) == pytest.approx(expected, rel=1e-9)
    assert truth.branching_ratio == pytest.approx(0.7)
