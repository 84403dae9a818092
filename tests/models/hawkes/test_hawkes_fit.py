from dataclasses import replace
from itertools import islice, pairwise

import numpy as np
import pytest

from models.core.statistics import Sums
from models.fitting.outline import Outline
from models.kinds.hawkes.ascent import Ascent
from models.kinds.hawkes.fit import covering
from models.kinds.hawkes.form import Form
from models.kinds.hawkes.likelihood import Likelihood
from models.kinds.hawkes.start import starting_point
from models.kinds.hawkes.update import update
from tests.support.references import hawkes_log_likelihood
from tests.support.worlds import fitted, hawkes_model, past_of, settings_for, shard_after, simulated

MATRIX = np.array([[0.3, 0.4, 0.0], [0.0, 0.2, 0.3], [0.2, 0.0, 0.1]])


def arbitrary(settings, history, rank):
    """Parameters with weight on every rate, and far from any fit."""
    p = covering(settings.model().parameters, Outline.of([history]))
    p = starting_point(p, Form(rank, habits=True), Likelihood(p, [history]).exposure)
    noise = np.random.default_rng(1).uniform
    return replace(
        p, own=p.own * noise(0, 2, p.own.shape), mixing=p.mixing * noise(0, 2, p.mixing.shape)
    )


@pytest.mark.parametrize("rank", ["full", 2])
@pytest.mark.parametrize("grid_s", [None, 2.0])
@pytest.mark.parametrize(("window", "key_ttl"), [("1d", "30d"), ("10m", "30d"), ("10m", "20s")])
def test_the_likelihood_agrees_with_the_quadratic_reference(rank, grid_s, window, key_ttl):
    settings = settings_for("hawkes", window=window, key_ttl=key_ttl)
    inputs = simulated(hawkes_model(settings, [0.02] * 3, MATRIX), 4, 1_500, grid_s=grid_s)
    history = past_of(shard_after(settings.model(), inputs, batches=7)).held.history()
    p = arbitrary(settings, history, rank)
    expected = hawkes_log_likelihood(p, inputs, settings.key_ttl, history.start, history.end)
    assert Likelihood(p, [history]).evaluate(p)[0] == pytest.approx(expected, rel=1e-9)


def test_past_the_cap_a_refit_still_starts_from_the_true_state():
    settings = settings_for("hawkes", max_window_events=1_000)
    inputs = simulated(hawkes_model(settings, [0.05] * 3, MATRIX), 3, 3_000)
    history = past_of(shard_after(settings.model(), inputs, batches=7)).held.history()
    p, start = arbitrary(settings, history, 2), np.nextafter(history.start, np.inf)
    expected = hawkes_log_likelihood(p, inputs, settings.key_ttl, start, history.end)
    assert 450 < len(history.batch.slot) <= 500 < len(inputs[0]["time"])
    assert Likelihood(p, [history]).evaluate(p)[0] == pytest.approx(expected, rel=1e-7)


@pytest.fixture
def sliding():
    settings = settings_for("hawkes", window="10m", key_ttl="1m")
    inputs = simulated(hawkes_model(settings, [0.02] * 3, MATRIX), 8, 1_500, grid_s=1.0)
    return settings, inputs, past_of(shard_after(settings.model(), inputs)).held.history()


@pytest.mark.parametrize("name", ["baseline", "habit", "own", "mixing", "source", "target"])
def test_expected_counts_are_the_gradient_of_the_reference(sliding, name):
    settings, inputs, history = sliding
    p = arbitrary(settings, history, 2)
    likelihood, direction = (
        Likelihood(p, [history]),
        np.random.default_rng(2).normal(size=getattr(p, name).shape),
    )
    state = likelihood.exposure.state
    exposure = {
        "baseline": history.key_seconds,
        "habit": likelihood.exposure.paced,
        "own": state,
        "mixing": (state.T @ p.source)[:, :, None],
        "source": state @ p.mixing.sum(axis=2),
        "target": np.tensordot(state.T @ p.source, p.mixing),
    }[name]
    slope = (
        direction * (getattr(likelihood.evaluate(p)[1], name) - getattr(p, name) * exposure)
    ).sum()

    def reference(size):
        moved = replace(p, **{name: getattr(p, name) * np.exp(size * direction)})
        return hawkes_log_likelihood(moved, inputs, settings.key_ttl, history.start, history.end)

    assert slope == pytest.approx((reference(1e-5) - reference(-1e-5)) / 2e-5, rel=1e-6)


@pytest.mark.parametrize("rank", ["full", 2])
def test_the_online_step_is_the_forward_half_of_a_refit_step(sliding, rank):
    settings, inputs, history = sliding
    p = arbitrary(settings, history, rank)
    model = settings.model().with_parameters(p)
    shard = shard_after(model, inputs, batches=9)
    online = model.solve(Sums.merged(shard.snapshot().statistics(model))).parameters

    likelihood = Likelihood(p, [past_of(shard).held.history(shard.head.extent.buckets[-1].start)])
    offline = update(
        p, replace(likelihood.evaluate(p)[1], source=None, habit=None), likelihood.exposure
    )
    for name in "baseline", "own", "mixing", "target", "arrivals":
        np.testing.assert_allclose(getattr(online, name), getattr(offline, name), rtol=1e-9)


@pytest.mark.parametrize("rank", ["full", 1, 2])
def test_mm_never_lowers_the_objective(sliding, rank):
    settings, _, history = sliding
    p = arbitrary(settings, history, rank)
    ascent, values = Ascent(Likelihood(p, [history]), p), []
    for _ in range(100):
        value, p = ascent.step(p)
        values.append(value)
    accelerated = [ascent.value]
    for move in islice([ascent.iterate, ascent.rebalance] * 5, 10):
        move()
        accelerated.append(ascent.value)
    for path in values, accelerated:
        assert all(after >= before - 1e-9 for before, after in pairwise(path))
    assert accelerated[-1] > values[0] + 50


def matrix_error(model, truth):
    p = model.parameters
    found = p.matrix(p.rows([f"t{index}" for index in range(len(truth))]))
    return np.linalg.norm(found - truth) / np.linalg.norm(truth)


@pytest.mark.parametrize(("keys", "baseline"), [(1, 0.1), (300, 0.0004)])
def test_a_known_matrix_is_recovered(keys, baseline):
    settings = settings_for("hawkes", window="1d")
    fit = fitted(settings, simulated(hawkes_model(settings, [baseline] * 3, MATRIX), keys, 100_000))
    assert matrix_error(fit, MATRIX) < 0.07
    np.testing.assert_allclose(fit.parameters.baseline, baseline, rtol=0.08)
    assert max(fit.describe()["timescales"], key=lambda part: part["share"])["seconds"] == 4.0


def test_a_low_rank_matrix_is_recovered():
    rng, settings = np.random.default_rng(0), settings_for("hawkes", rank=2)
    matrix = rng.gamma(0.5, 1, (40, 2)) @ rng.gamma(0.5, 1, (2, 40))
    matrix *= 0.7 / np.abs(np.linalg.eigvals(matrix)).max()
    fit = fitted(settings, simulated(hawkes_model(settings, [0.0005] * 40, matrix), 20, 60_000))
    assert matrix_error(fit, matrix) < 0.12
    assert fit.describe()["branching_ratio"] == pytest.approx(0.7, abs=0.03)


@pytest.mark.parametrize("seed", range(3))
def test_slow_kernels_do_not_pose_as_baseline(seed):
    settings = settings_for("hawkes")
    fit = fitted(
        settings, simulated(hawkes_model(settings, [0.1] * 3, 0 * MATRIX), 1, 50_000, seed=seed)
    )
    assert fit.describe()["branching_ratio"] < 0.02


def test_a_warm_start_revives_a_timescale_that_was_dropped():
    settings = settings_for("hawkes")
    before = fitted(settings, simulated(hawkes_model(settings, [0.001] * 3, MATRIX), 50, 50_000))
    slow = hawkes_model(settings, [0.001] * 3, MATRIX, timescale_s=256.0)
    after = before.fit([past_of(shard_after(before, simulated(slow, 100, 100_000))).held.history()])
    assert not before.parameters.own[:, 4].any() and matrix_error(after, MATRIX) < 0.1
