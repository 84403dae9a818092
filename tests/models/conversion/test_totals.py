"""The kernels behind keys' rates, each against a slow and obvious reference."""

from itertools import pairwise, product

import numpy as np
import pytest
from scipy.optimize import brentq
from scipy.special import gammaln
from scipy.stats import gamma

from models.durations import DAY
from models.fitting.smoothing import smooth_factors
from models.kinds.conversion import chains
from models.kinds.conversion.totals.changes import Periods, posterior
from models.kinds.conversion.totals.cohorts import CLICKS, Cohorts
from models.kinds.conversion.totals.delays import Delays, delay_edges
from models.kinds.conversion.totals.outlook import bounds_of
from models.numerics.tables import Tables
from tests.support.worlds import START

NOW, KEYS = START + 20 * DAY, np.arange(3)


def filled(batches, size=20_000, tables=None):
    rng = np.random.default_rng(0)
    slots, times = rng.integers(3, size=size), np.sort(NOW - rng.exponential(3 * DAY, size))
    counts = rng.integers(2, size=(size, 6)).astype(float)
    cohorts = Cohorts(tables or Tables(), 1e9)
    for rows in np.array_split(np.arange(size), batches):
        cohorts.add_counts(slots[rows], times[rows], counts[rows])
    return cohorts, slots, times, counts


@pytest.mark.parametrize("batches", [1, 300])
def test_each_cell_has_exactly_the_counts_of_its_span(batches):
    cohorts, slots, times, counts = filled(batches, tables=(tables := Tables()))
    for cells in cohorts.read(KEYS, NOW), Cohorts(tables.copy(), 1e9).read(KEYS, NOW):
        for key, (first, end) in enumerate(pairwise(cells.bounds)):
            places = np.searchsorted(cells.starts[first:end], times[slots == key], "right") - 1
            expected = [np.bincount(places, c, end - first) for c in counts[slots == key].T]
            assert cells.counts[first:end].tolist() == np.transpose(expected).tolist()
            assert end - first < 75
        assert (cells.lasts - cells.firsts <= np.maximum((NOW - cells.starts) / 3, 64)).all()
    assert batches == 1 or tables.nbytes < 50_000


def test_the_rest_of_a_shard_is_its_other_keys_and_those_that_have_expired():
    cohorts, slots, _, counts = filled(20)
    cohorts.remove(KEYS[:1], from_shard=False)
    cells = cohorts.read_with_rest(KEYS[2:], NOW)
    totals = [counts[chosen].sum(axis=0).tolist() for chosen in (slots == 2, slots < 2)]
    assert cells.by_key(cells.counts).tolist() == totals


def test_cells_come_through_a_delay_as_their_single_clicks_do():
    cohorts, slots, times, counts = filled(5)
    edges, cells = delay_edges(10 * DAY), cohorts.read(KEYS, NOW)
    delays = Delays.of(
        edges, np.random.default_rng(1).random((3, len(edges) - 1)) * edges[1:] ** 0.5
    )
    moments, clicks = NOW + np.array([-DAY, 0.0, 3_600]), cells.counts[:, CLICKS]
    exposures = delays.exposures(cells, clicks, NOW - 2 * DAY, NOW)
    for key in KEYS:
        own = times[(slots == key) & (counts[:, CLICKS] > 0)]
        expected = [np.interp(t - own, edges, delays.shares[key]).sum() for t in moments]
        passed = cells.by_key(delays.passed(cells, KEYS, moments) * clicks[:, None])[key]
        matured = delays.matured(cells, KEYS, 3 * np.arange(4), np.tile(moments, 3))
        assert passed == pytest.approx(expected, rel=0.01)
        assert matured[3 * key :][:3] == pytest.approx(passed)
        reached = own[:, None] + (edges[1:] + edges[:-1]) / 2
        inside = ((reached > NOW - 2 * DAY) & (reached < NOW)).sum(axis=0)
        assert exposures[key] == pytest.approx(inside, rel=0.05, abs=25)


def test_the_posterior_is_the_sum_over_all_ways_to_place_changes():
    counts, exposures = np.array([9.0, 14, 3, 0, 2, 1]), np.array([100.0, 120, 90, 10, 80, 5])
    log_odds, shape, mean = np.log([1, 0.1, 0.05, 0.3, 0.02, 0.1]), 4.0, 0.08
    later_mean = (shape + counts.sum()) / (shape / mean + exposures.sum())
    weights, rates, lasts = [], [], []
    for changes in product([False, True], repeat=5):
        starts = [0, *np.flatnonzero(changes) + 1]
        log, means = log_odds[1:][list(changes)].sum(), []
        for start, end in pairwise([*starts, 6]):
            a, b = (2.0, 2.0 / later_mean) if start else (shape, shape / mean)
            n, e = a + counts[start:end].sum(), b + exposures[start:end].sum()
            log += a * np.log(b) - gammaln(a) + gammaln(n) - n * np.log(e)
            means += [n / e] * (end - start)
        weights.append(np.exp(log)), rates.append(means), lasts.append(starts[-1])
    weights = np.array(weights) / sum(weights)
    twice = Periods(np.array([0, 6, 12]), *(np.tile(x, 2) for x in (counts, exposures, log_odds)))
    found = posterior(twice, np.array([1.0, mean]), shape)
    assert found.means[6:] == pytest.approx(weights @ rates, rel=1e-4)
    assert found.since[6:] == pytest.approx(np.bincount(lasts, weights), rel=1e-4)


def test_bounds_are_the_quantiles_of_the_mixture():
    chances, means, variances = np.array([[0.9, 0.07, 0.03], [50, 30, 80], [25, 100, 900]])
    parts = gamma(means**2 / variances, scale=variances / means)
    exact = [brentq(lambda x, q=q: chances @ parts.cdf(x) - q, 1, 300) for q in (0.05, 0.95)]
    assert bounds_of(np.array([0, 3]), chances, means, variances, 0.0)[0] == pytest.approx(
        exact, 0.01
    )


def test_a_run_of_clicks_has_the_chain_of_many_single_ones():
    rates, ages_s = 1 / 4.0 ** np.arange(8), np.linspace(30, 500, 20_001)
    run = chains.of_runs(rates, np.zeros(1, int), np.array([[30.0, 500.0]]), np.ones(1), 1)
    single = chains.densities(rates, ages_s + 100).mean(axis=0) / rates
    assert chains.aged(run, rates, np.full(1, 100.0))[0] == pytest.approx(
        single, rel=0.01, abs=1e-6
    )


def test_factors_follow_a_real_bump_and_not_noise():
    rng, expected = np.random.default_rng(0), np.full(100, 30.0)
    bump = np.exp(np.exp(-(((np.arange(100) - 60) / 5) ** 2)))
    assert smooth_factors(rng.poisson(expected), expected) == pytest.approx(1, abs=0.06)
    assert smooth_factors(rng.poisson(expected * bump), expected) == pytest.approx(bump, rel=0.25)
