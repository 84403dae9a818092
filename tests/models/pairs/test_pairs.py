from dataclasses import replace

import numpy as np
import pytest

from models.fitting.shapes import Shape
from models.kinds.pairs.bayes import effective_draws, r_hat
from models.kinds.pairs.parameters import RECIPROCAL, SELF
from tests.support.references import pair_intensities, pairs_log_likelihood
from tests.support.worlds import (
    START,
    fitted,
    leaves,
    of_feed,
    of_keys,
    past_of,
    settings_for,
    shard_after,
    simulated,
    window_sums,
)

YOUNG = {"window": "7d", "key_ttl": "30d", "timescales": ["1s", "7d"], "horizons": ["24h"]}


def triples(columns):
    return list(zip(columns["time"], columns["key"], columns["peer"], strict=True))


def partition(model):
    membership = model.describe()["membership"]
    return {frozenset(m for m in membership if membership[m] == g) for g in membership.values()}


def test_the_likelihood_is_the_plain_sum(model, mail):
    history = past_of(shard_after(model, [mail])).held.history()
    p, span = model.parameters, (history.start, history.end)
    expected = pairs_log_likelihood(p, list(p.members), triples(mail), *span)
    assert model.log_likelihood([history]) == pytest.approx(expected, rel=1e-6)


def test_receivers_and_intensities_are_the_plain_sums(model, mail):
    shard = shard_after(model, [mail], batches=7)
    now, slots = shard.head.clock + 3, shard.keys.slots
    table = pair_intensities(model.parameters, list(shard.names[slots]), triples(mail), now)
    assert len(slots) == 24
    receivers = shard.keyed._tracker.receivers(now)
    chances = receivers.of_all(receivers.odds(slots, model.wait, at_once=True))
    named = ~np.eye(24, dtype=bool) | (chances > 0)  # Not oneself, before one has done so.
    np.testing.assert_allclose(chances, named * table / table.sum(axis=1)[:, None], rtol=1e-6)
    assert 5 < np.diag(named).sum() < 24
    # A member's own figure takes what others draw from it at their average.
    assert of_keys(shard, now)["intensity"].sum() == pytest.approx(table.sum(), rel=0.05)


def test_the_listed_receivers_are_the_likeliest_of_all(model, mail):
    shard = shard_after(model, [mail])
    receivers = replace(shard.keyed._tracker.receivers(shard.head.clock), top=3)
    odds = receivers.odds(shard.keys.slots, model.wait)
    table = receivers.of_all(odds)
    np.testing.assert_allclose(table.sum(axis=1), 1, atol=0.02)
    np.testing.assert_allclose(receivers.likeliest(odds)[1], -np.sort(-table)[:, :3])


def test_forecasts_for_members_match_what_then_comes(model):
    (columns,) = simulated(model, 1, 150_000)
    shard, ahead, came = shard_after(model, [{n: c[:500] for n, c in columns.items()}]), [], []
    for start in range(500, len(columns["time"]) - 500, 40):
        shard.advance([(0, {n: c[start : start + 40] for n, c in columns.items()})])
        slots, now = shard.keys.slots, shard.head.clock
        ahead.append(shard.raw_forecast(slots, now, volumes_only=True).expected[:, 0, 0])
        senders = columns["key"][(columns["time"] > now) & (columns["time"] <= now + 300)]
        came.append([(senders == name).sum() for name in shard.names[slots]])
    ahead, came = np.concatenate(ahead), np.concatenate(came)
    for part in np.array_split(np.argsort(ahead), 3):
        assert came[part].mean() == pytest.approx(ahead[part].mean(), rel=0.08)


def test_blocks_routes_and_activities_are_found(model):
    fit = fitted(model.settings, simulated(model, 1, 100_000))
    found, true = fit.describe(), model.describe()
    assert partition(fit) == partition(model)
    assert found["routes"] == pytest.approx(true["routes"], abs=0.025)
    assert found["baseline_per_second"] == pytest.approx(true["baseline_per_second"], rel=0.08)
    activities = [[d["sending"][name] for name in true["sending"]] for d in (found, true)]
    assert np.corrcoef(activities)[0, 1] > 0.9

    later = simulated(model, 1, 30_000, seed=1, start=START + 30 * 86_400)
    again = fit.fit([past_of(shard_after(model.settings.model(), later)).held.history()])
    assert again.parameters.founding != fit.parameters.founding
    assert again.describe()["membership"] == found["membership"]


def test_steps_alone_find_the_weights(model):
    inputs, p = simulated(model, 1, 60_000), model.parameters
    stepped = model.with_parameters(replace(p, weights=(p.weights > 0) * 0.05))
    for _ in range(12):
        stepped = stepped.solve(window_sums(shard_after(stepped, inputs)))
    assert stepped.describe()["routes"] == pytest.approx(model.describe()["routes"], abs=0.03)


@pytest.mark.parametrize(
    ("kernel", "shape"), [("exponential", Shape(11.0)), ("power-law", Shape(20.0, 3.0))]
)
def test_the_shape_of_a_kernel_is_found(kernel, shape):
    changes = {"excitation": ["self"], "timescales": ["1s", "1h"], "groups": 3}
    truth = settings_for("pairs", kernel=kernel, **changes).model().example()
    p = replace(truth.parameters, weights=truth.parameters.weights * 4).shaped(shape)
    found = fitted(truth.settings, simulated(truth.with_parameters(p), 1, 240_000)).describe()
    assert found["kernel"].pop("form") == kernel
    assert found["kernel"] == pytest.approx(shape.describe(), rel=0.2)
    assert found["routes"]["self"] == pytest.approx(0.6, abs=0.03)
    assert found["steady"] < 0.06


def test_without_excitation_or_activity_it_is_the_poisson_block_model():
    truth = settings_for("pairs", excitation=[], activity=False).model().example()
    found = (fit := fitted(truth.settings, simulated(truth, 1, 60_000))).describe()
    assert partition(fit) == partition(truth) and found["branching_ratio"] == 0
    assert [row[group] for group, row in found["between"].items()] == pytest.approx(
        [4.2e-4] * 3, rel=0.1
    )


def test_credible_intervals_are_about_the_truth():
    changes = {"method": "bayes", "draws": 200, "timescales": ["1s", "5m"]}
    truth = settings_for("pairs", **changes).model().example()
    truth = truth.with_parameters(truth.parameters.shaped(Shape(6.0)))
    found = fitted(truth.settings, simulated(truth, 1, 30_000)).describe()
    posterior, children = found["posterior"], truth.parameters.weights.sum(axis=1)
    true = {"self": children[SELF], "reciprocal": children[RECIPROCAL], "decay_per_second": 1 / 6}
    for name, value in true.items():
        width = posterior[name]["high"] - posterior[name]["low"]
        assert abs(posterior[name]["mean"] - value) < width < 0.25 * value
    assert posterior["converged"] and 0.3 < found["diagnostics"]["acceptance"] < 0.6
    assert min(found["certainty"].values()) > 0.9


def test_diagnostics_see_correlation_and_disagreement():
    draws = np.random.default_rng(0).normal(size=(2, 20_000))
    for n in range(1, draws.shape[1]):
        draws[:, n] += 0.8 * draws[:, n - 1]
    assert effective_draws(draws) == pytest.approx(draws.size * 0.2 / 1.8, rel=0.2)
    assert r_hat(draws) < 1.01 < 1.2 < r_hat(draws + np.c_[[0, 3]])


def test_one_message_to_many_strangers_is_ordinary(model, mail):
    crowd = np.array([f"stranger{n}" for n in range(3_000)], object)
    more = {"time": np.full(3_000, START + 500), "key": ["member0"] * 3_000, "peer": crowd}
    inputs = [{name: np.append(column, more[name]) for name, column in mail.items()}]
    shard = shard_after(fit := fitted(model.settings, inputs), inputs)
    assert fit.branching_ratio < 1 and fit.describe()["members"] == 3_024
    assert all(np.isfinite(values).all() for values in leaves(of_keys(shard)).values())
    assert len(shard.snapshot().tables.named["live.model.ties"]) < 3_000 + len(mail["time"])


def poisson_mail(sender, receiver, count, seed=0):
    times = START + np.sort(np.random.default_rng(seed).uniform(0, 3 * 86_400, count))
    names = {"key": sender, "peer": receiver}
    return {"time": times} | {n: np.resize(np.array(v, object), count) for n, v in names.items()}


@pytest.mark.parametrize("changes", [{}, {"kernel": "power-law"}, {"method": "bayes", "draws": 60}])
def test_a_young_steady_feed_is_no_runaway(changes):
    settings = settings_for("pairs", **changes, **YOUNG)
    fit = fitted(settings, inputs := [poisson_mail("a", "a", 300)])
    assert fit.branching_ratio < 1
    day = of_feed(shard_after(fit, inputs))["events"]["24h"]["mean"]
    assert day == pytest.approx(100, rel=0.2)


def test_a_member_who_writes_to_itself_leaves_the_others_alone():
    names, rng = [f"u{n}" for n in range(10)], np.random.default_rng(0)
    senders = rng.integers(10, size=500)
    ends = (np.take(names, each % 10) for each in (senders, senders + rng.integers(1, 10, 500)))
    parts = poisson_mail(*ends, 500), poisson_mail("bot", "bot", 1_500, seed=1)
    inputs = [{name: np.concatenate([part[name] for part in parts]) for name in parts[0]}]
    shard = shard_after(fitted(settings_for("pairs", **YOUNG), inputs), inputs)
    day = of_keys(shard)["events"]["24h"]["mean"]
    assert day[[*map(shard.keys.slot_of, names)]].mean() == pytest.approx(500 / 30, rel=0.2)
    assert day[shard.keys.slot_of("bot")] == pytest.approx(500, rel=0.1)
