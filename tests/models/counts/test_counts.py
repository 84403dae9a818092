from dataclasses import replace

import numpy as np
import pytest

from models.kinds.counts.cells import Cells
from models.kinds.counts.design import Design, Terms
from models.kinds.counts.samplers import Imputation
from models.kinds.hawkes.parameters import Parameters
from models.kinds.hawkes.simulate import simulate
from models.process.traces import IntervalCounts, add_counts, add_events, blank_trace, counts_at
from tests.support.references import hawkes_log_likelihood
from tests.support.worlds import (
    START,
    fitted,
    past_of,
    settings_for,
    shard_after,
    simulated,
    window_sums,
)

ONE = {"source": "tallies", "count": "total"}


def single(baseline, branching, timescale_s, **changes):
    """Of one series, in intervals of ten seconds."""
    settings = settings_for("counts", events=ONE, **{"timescales": ["250ms", "4m"]} | changes)
    excitation = np.isclose(settings.rates, 1 / timescale_s)[:, None, None] * branching
    p = Parameters.from_matrix(["event"], settings.rates, [baseline], excitation)
    return settings.model().with_parameters(p)


def cells_of(model, inputs):
    return Cells.of(past_of(shard_after(model, inputs)).held.history(), 10.0, True)


def test_a_count_leaves_the_state_of_events_spread_over_its_interval():
    rates, rows = np.array([1.0, 0.1, 1e-3]), np.zeros(30_000, np.int64)
    ours, theirs = blank_trace(rates)[None], blank_trace(rates)[None]
    add_counts(
        ours,
        rates,
        rows[:2],
        IntervalCounts(np.array([20.0, 0]), np.full(2, 10.0), np.array([1e4, 2e4])),
    )
    times = np.append(np.arange(0.5, 20_000) / 2_000, 20 + np.arange(0.5, 10_000) / 1_000)
    add_events(theirs, rates, rows, times)
    found = (counts_at(each, rates, rows[:1], np.full(1, 31.0)) for each in (ours, theirs))
    np.testing.assert_allclose(*found, rtol=1e-5)


def test_the_means_of_counts_are_the_plain_sums():
    model = settings_for("counts", timescales=["4s", "1m"]).model().example()
    p, cells, rng = (
        model.parameters,
        cells_of(model, simulated(model, 3, 400)),
        np.random.default_rng(0),
    )
    w = Terms(p.baseline, np.zeros(3), rng.random((3, 3)), rng.random((3, 3, 3)))
    design = Design(p, cells, np.arange(3), np.arange(3))
    lags = cells.starts[:, None] - cells.starts - 10
    fired = (
        np.exp(-lags[..., None].clip(0) * p.rates) * np.expm1(-10 * p.rates) ** 2 / (10 * p.rates)
    )
    fired *= ((lags >= 0) * (cells.lives[:, None] == cells.lives) * cells.counts)[..., None]
    weights = w.cross + np.eye(3)[:, None] * w.own[:, :, None]
    by_pair = weights[design.types][:, :, design.types]
    expected = 10 * p.baseline[design.types] + np.einsum("ijk,jki->i", fired, by_pair)
    np.testing.assert_allclose(design.means(w), expected)
    w = replace(w, habit=np.full(3, 0.2))
    sparse = Design(p, replace(cells, complete=False), np.arange(3), np.arange(3))
    total = sparse.exposure.by_type(w, np.arange(3)).sum()
    assert total == pytest.approx(design.means(w)[design.known].sum())


def test_gibbs_draws_times_from_their_exact_posterior():
    """Two events in one interval and an exact one after it, beside a grid over both times."""
    model = single(0.05, 0.8, 4.0, timescales=["4s", "4s"])
    records = {"time": START + np.array([0.0, 10, 11, 20]), "value": np.array([2, 0, np.nan, 0])}
    imputation = Imputation(cells_of(model, [records]), np.random.default_rng(0))
    drawn = []
    for _ in range(3_000):
        imputation.sweep(model.parameters, informed=True)
        drawn.append(np.sort(imputation.events.times[:2]) - START)

    def log_likelihood(times):
        events = {"time": np.array([-1e6, *times, 11.0]), "key": [0] * 4}
        return hawkes_log_likelihood(model.parameters, [events], np.inf, 0, 30)

    grid = np.sort(np.random.default_rng(1).uniform(0, 10, (2_000, 2)))
    odds = np.exp([*map(log_likelihood, grid)])
    assert np.mean(drawn, axis=0) == pytest.approx(odds @ grid / odds.sum(), abs=0.25)
    assert np.mean(drawn, axis=0)[0] > 4.5  # Uniform times would give a third of the interval.


def test_the_simple_samplers_place_events_as_their_names_say():
    records = {"time": START + np.array([0.0, 10]), "value": np.array([4.0, 1])}
    imputation = Imputation(cells_of(single(1, 0, 1), [records]), np.random.default_rng(0))
    assert (imputation.events.times - START) // 10 == pytest.approx([0, 0, 0, 0, 1])
    imputation.space_equally()
    assert np.sort(imputation.events.times) - START == pytest.approx([1.25, 3.75, 6.25, 8.75, 15])
    imputation.to_midpoints()
    assert imputation.events.times - START == pytest.approx([5, 5, 5, 5, 15])


@pytest.mark.parametrize(
    ("method", "baseline"), [("gibbs", 0.03), ("binned", 0.03), ("auto", 20.0)]
)
@pytest.mark.parametrize(("branching", "timescale_s"), [(0.0, 1.0), (0.6, 1.0), (0.6, 16.0)])
def test_branching_is_found_within_intervals_and_across_them(
    method, baseline, branching, timescale_s
):
    truth = single(baseline, branching, timescale_s, method=method)
    found = fitted(truth.settings, simulated(truth, 1, 30_000)).describe()
    assert found["branching_ratio"] == pytest.approx(branching, abs=0.1)
    mean_rate = found["baseline"]["event"] / (1 - found["branching_ratio"])
    assert mean_rate == pytest.approx(baseline / (1 - branching), rel=0.15)


@pytest.mark.parametrize("method", ["gibbs", "binned"])
def test_who_sets_off_whom_is_found(method):
    events = ONE | {"type": "page"}
    truth = (
        settings_for("counts", events=events, method=method, timescales=["1s", "1m"])
        .model()
        .example()
    )
    found, true = (
        m.describe()["excitation"]
        for m in (fitted(truth.settings, simulated(truth, 1, 20_000)), truth)
    )
    for cause, row in true.items():
        assert found[cause] == pytest.approx(row, abs=0.2)


@pytest.mark.parametrize("method", ["gibbs", "binned"])
def test_exact_events_and_counts_are_learned_from_together(method):
    truth = single(0.03, 0.6, 4.0, method=method)
    times = simulate(truth.parameters, np.random.default_rng(0), 1, 30_000).time
    exact, starts = times // 10 % 3 == 0, np.flatnonzero(np.arange(3_000) % 3)
    counts = np.bincount((times // 10).astype(int), minlength=3_000)[starts]
    records = {
        "time": np.append(starts * 10, times[exact]),
        "value": np.append(counts, times[exact] * np.nan),
    }
    found = fitted(truth.settings, [records | {"time": records["time"] + START}]).describe()
    assert found["branching_ratio"] == pytest.approx(0.6, abs=0.1)
    assert found["baseline"]["event"] == pytest.approx(0.03, rel=0.2)


@pytest.mark.parametrize(("missing", "share"), [("unknown", 1.0), ("zero", 0.6)])
def test_a_missing_interval_is_unknown_unless_it_is_said_to_be_zero(missing, share):
    truth = single(5.0, 0.5, 16.0, missing_intervals=missing)
    (records,) = simulated(truth, 1, 30_000)
    kept = np.random.default_rng(0).random(3_000) < 0.6
    found = fitted(truth.settings, [{n: c[kept] for n, c in records.items()}]).describe()
    mean_rate = found["baseline"]["event"] / (1 - found["branching_ratio"])
    assert mean_rate == pytest.approx(10 * share, rel=0.05)
    assert missing == "zero" or found["branching_ratio"] == pytest.approx(0.5, abs=0.1)


def test_keys_of_different_sizes_do_not_pass_for_excitation():
    rng, settings = np.random.default_rng(0), settings_for("counts", events=ONE | {"key": "site"})
    counts = rng.poisson(np.geomspace(5, 5_000, 8), (1_500, 8)).ravel() * 1.0
    intervals, keys = np.divmod(np.arange(len(counts)), 8)
    records = {
        "time": START + 10.0 * intervals,
        "key": keys.astype(str).astype(object),
        "value": counts,
    }
    found = fitted(settings, [records]).describe()
    assert found["branching_ratio"] < 0.2 and found["habit"] > 0.8


def test_steps_bring_the_baseline_to_a_new_level():
    truth = single(5.0, 0.5, 16.0)
    model = truth.with_parameters(replace(truth.parameters, baseline=np.ones(1)))
    sums = window_sums(shard_after(model, simulated(truth, 1, 60_000)))
    for _ in range(12):
        model = model.solve(sums)
    assert model.parameters.baseline[0] == pytest.approx(5, rel=0.1)
