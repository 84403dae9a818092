"""The baselines and measures for conversions, against slow and obvious versions of them."""

import numpy as np
import pytest
from scipy.special import expit

from models.core.events import EventForm, hashed
from models.durations import DAY, HOUR
from state.conversions.triangle import Periods
from streamer.evaluation.click_rules import LogisticRegression, observed_ratios
from streamer.evaluation.conversions import chance_scores, rate_scores
from streamer.evaluation.delay_rules import ClickHistory
from tests.support.attributed import campaigns
from tests.support.logs import MONDAY

NOW = MONDAY + 2 * DAY


def history(world, window_s=DAY):
    return ClickHistory.of(world.time, world.links, DAY, window_s)


def click_events(world):
    clicks = np.zeros(len(world.time), EventForm(links=True, features=1).dtype)
    clicks["time"], clicks["key"], clicks["numbers"] = world.time, hashed(world.key), np.nan
    clicks["features"][:, 0] = world.device == "b"
    return clicks


@pytest.mark.parametrize("grid_s", [1.0, HOUR])
@pytest.mark.parametrize("window_s", [DAY / 4, 3 * DAY])
def test_kaplan_meier_is_the_product_over_the_clicks_at_risk(grid_s, window_s):
    world = campaigns(3, 300, repeat=0.3, grid_s=grid_s)
    known = world.converted_at < NOW
    first = np.full(len(world.time), np.inf)
    np.minimum.at(first, world.click[known], world.converted_at[known])
    delays, stays = first - world.time, {}
    for age in np.unique(delays[np.isfinite(delays)]):
        at_risk = (delays >= age) & (NOW - window_s <= world.time + age) & (world.time + age < NOW)
        stays[age] = 1 - (delays[at_risk] == age).mean() if at_risk.any() else 1.0

    def chance_from(age):
        return 1 - np.prod([stay for at, stay in stays.items() if at >= age])

    recent = known & (world.converted_at >= NOW - window_s)
    per_first = recent.sum() / (np.isfinite(first) & (first >= NOW - window_s)).sum()
    pending = sum(map(chance_from, NOW - world.time[(world.time < NOW) & np.isinf(first)]))
    expected = per_first * pending, per_first * chance_from(0)
    assert history(world, window_s).kaplan_meier(NOW) == pytest.approx(expected)


def test_the_chain_ladder_grows_each_cohort_by_the_factors_of_the_older_ones():
    world, periods = campaigns(3, 300, repeat=0.3), Periods.of(DAY, DAY / 2, 2 * HOUR)
    cohort = (world.time[world.click] - NOW) // periods.width_s
    came = (world.converted_at - NOW) // periods.width_s

    def total(of, age):
        return ((cohort == of) & (came <= of + age)).sum()

    factors = {
        age: sum(total(p - age, age) for p in range(-6, 0))
        / sum(total(p - age, age - 1) for p in range(-6, 0))
        for age in range(1, 13)
    }
    so_far = {of: total(of, -1 - of) for of in range(-24, 0)}
    grown = {
        c: n * np.prod([f for a, f in factors.items() if a > -1 - c]) for c, n in so_far.items()
    }
    clicks = ((world.time >= NOW - DAY / 2) & (world.time < NOW)).sum()
    pending = sum(grown.values()) - sum(so_far.values())
    expected = pending, sum(grown[of] for of in range(-6, 0)) / clicks
    assert history(world).chain_ladder(NOW, periods) == pytest.approx(expected)


def test_the_wait_is_the_delays_own_and_the_longest_where_the_log_cannot_tell():
    world = campaigns(4, 10_000)
    assert history(world).waits(MONDAY + 4 * DAY) == pytest.approx([13.8 * HOUR] * 2, rel=0.1)
    assert history(world).waits(MONDAY + 10 * HOUR) == (DAY, DAY)


def test_rare_slow_conversions_are_waited_for_if_they_are_most_of_what_is_pending():
    world = campaigns(4, 10_000, delay_s=10.0)
    world.converted_at[::200] += 10 * HOUR
    waits = history(world).waits(MONDAY + 4 * DAY)
    assert waits.click_s < 100 and waits.pending_s == pytest.approx(10 * HOUR, rel=0.02)


def test_the_observed_ratio_counts_only_what_came_before_the_click():
    world = campaigns(1, 300, grid_s=600.0)
    clicks, links = click_events(world), world.links
    for click, found in zip(clicks, observed_ratios(clicks, clicks, links), strict=True):
        seen = clicks["key"][clicks["time"] < click["time"]] == click["key"]
        converted = links.key[links.time < click["time"]] == click["key"]
        usual = (len(converted) + 0.5) / (len(seen) + 1)
        assert found == pytest.approx((converted.sum() + 10 * usual) / (seen.sum() + 10))


def test_the_regression_agrees_with_newtons_method():
    world = campaigns(1, 2_000)
    converted, clicks = np.isin(np.arange(2_000), world.click), click_events(world)
    columns = [world.key == key for key in set(world.key)] + [world.device == d for d in "ab"]
    design, ridge = np.column_stack([*columns, np.ones(2_000)]), np.diag([10.0] * 6 + [0.0])
    weights = np.zeros(7)
    for _ in range(10):
        chances = expit(design @ weights)
        curvature = design.T * (chances * (1 - chances)) @ design + ridge
        weights -= np.linalg.solve(curvature, design.T @ (chances - converted) + ridge @ weights)
    found = LogisticRegression.fitted(clicks, converted).chances(clicks)
    assert found == pytest.approx(expit(design @ weights), abs=1e-3)


def test_the_measures_of_chances_are_those_of_their_definitions():
    rng = np.random.default_rng(0)
    chances = np.repeat(np.linspace(0.05, 0.6, 10), 30)
    converted = rng.random(300) < 0.8 * chances
    pairs = chances[converted][:, None] - chances[~converted]
    assert chance_scores(chances, converted) == pytest.approx(
        {
            "log_loss": -np.log(np.abs(1 - converted - chances)).mean(),
            "calibration": chances.mean() / converted.mean(),
            "calibration_error": np.abs((chances - converted).reshape(10, 30).mean(axis=1)).mean(),
            "auc": (np.sign(pairs).mean() + 1) / 2,
        }
    )
    assert chance_scores(chances, chances < 0)["auc"] is None


@pytest.mark.parametrize("repeat", [0.0, 0.4])
def test_an_honest_interval_of_the_rate_covers_nine_outcomes_in_ten(repeat):
    rng, count = np.random.default_rng(0), 4_000
    firsts = rng.binomial(500, rng.normal(0.2, 0.015, count))
    converted = firsts + rng.negative_binomial(firsts, 1 - repeat)
    rate, low, high = (np.full(count, (0.2 + z * 0.015) / (1 - repeat)) for z in (0, -1.645, 1.645))
    entries = {"rate": rate, "rate_low": low, "rate_high": high, "converted": converted}
    entries |= {f"rate_{n}": rate for n in ("observed", "kaplan_meier", "chain_ladder")}
    scores = rate_scores(entries | {"clicks": np.full(count, 500)}, repeat)
    assert scores["coverage"] == pytest.approx(0.9, abs=0.02)
