"""What is published for campaigns, against their known truth."""

from functools import cache

import numpy as np
import pytest
from scipy.stats import lognorm, norm

from models.durations import DAY, HOUR
from state.shard import Shard
from state.versions import Version, VersionInfo
from streamer.config.pipeline import model_settings
from streamer.output.clicks import score_described_click
from tests.support.campaigns import DEVICE_LIFTS, MODEL, Campaigns, texts
from tests.support.worlds import START, fitted, of_feed, of_keys, past_of, shard_after

KEYED = {"conversions": MODEL["conversions"] | {"key": "campaign"}}
PLAIN = {"clicks": {"source": "clicks", "key": "campaign", "id": "id"}}


def fitted_shard(inputs, end, **changes):
    settings = model_settings(MODEL | changes)
    wanted = [{"time", *each.columns()} for each in settings.inputs]
    inputs = [{n: its[n] for n in names} for names, its in zip(wanted, inputs, strict=True)]
    shard = Shard.new(settings, Version.initial(settings))
    shard.forecasts.skip_to(end + 1)
    shard.advance(list(enumerate(inputs)))
    shard.elapse(end)
    shard.adopt(Version(VersionInfo(1, fit=1), settings.model().fit(past_of(shard).histories())))
    return shard


def by_campaign(shard, world):
    predicted, names = of_keys(shard), shard.names[shard.keys.slots].tolist()
    order = [names.index(name) for name in world.names]
    found = {name: predicted[name][order] for name in ("rate", "pending")}
    return found | {
        f"{name}_{side}": bounds[order]
        for name in ("rate", "pending")
        for side, bounds in predicted[f"{name}_interval"].items()
    }


def covered(found, name, truth):
    return ((found[f"{name}_low"] <= truth) & (truth <= found[f"{name}_high"])).mean()


@cache
def busy():
    """Six times as many clicks as the window may hold."""
    world = Campaigns(360_000)
    return world, fitted_shard(world.inputs(), world.end, max_window_events=60_000)


def test_past_the_cap_pending_and_rates_are_right_and_every_conversion_has_its_key():
    world, shard = busy()
    found, whole = by_campaign(shard, world), of_feed(shard)
    # Chance alone moves the largest campaign's rate by several percent at this size.
    assert whole["pending"][0] == pytest.approx(world.expected_pending.sum(), rel=0.12)
    assert whole["pending"][0] == pytest.approx(found["pending"].sum())
    assert np.median(np.abs(found["pending"] / world.expected_pending - 1)) < 0.1
    assert np.median(np.abs(found["rate"] / world.rates - 1)) < 0.07
    assert covered(found, "rate", world.rates) >= 0.8 <= covered(found, "pending", world.pending)
    assert np.median(found["rate_high"] / found["rate_low"]) < 1.35
    seen = [shard.keys.reported(np.array([shard.keys.slot_of(n)]))[0, 1] for n in world.names]
    assert seen == world.by_key(world.converted["time"] < world.end).tolist()
    assert not {"long_delay", "unlinked_conversions", "short_window"} & {*whole["warnings"][0]}


def test_a_rate_that_has_halved_is_followed_and_a_new_campaign_priced():
    world, shard = busy()
    errors = by_campaign(shard, world)["rate"] / world.rates - 1
    assert np.abs(errors[world.halved | world.new]).mean() < 0.2


def test_a_rate_that_has_trebled_is_followed_and_raises_pending():
    world = Campaigns(200_000, count=2)
    world.rates = world.first_rates * [3, 1]
    found = by_campaign(fitted_shard(world.inputs(), world.end, **PLAIN), world)
    assert found["rate"] == pytest.approx(world.rates, rel=0.1)
    assert found["pending"] == pytest.approx(world.expected_pending, rel=0.15)


def test_small_campaigns_follow_a_change_that_all_have_in_common():
    world = Campaigns(240_000, count=300)
    world.halved[:], world.new[:], world.rates = True, False, world.first_rates / 2
    found = by_campaign(fitted_shard(world.inputs(), world.end, **PLAIN), world)
    assert found["rate"][30:].mean() == pytest.approx(world.rates[30:].mean(), rel=0.15)
    assert covered(found, "rate", world.rates) > 0.85


def test_a_feed_that_is_younger_than_its_delay_says_so_and_has_wide_bounds():
    world = Campaigns(100_000, days=2, count=2)
    whole = of_feed(fitted_shard(world.inputs(), world.end, **PLAIN))
    assert "long_delay" in whole["warnings"][0]
    assert (
        whole["pending_interval"]["low"] < world.pending.sum() < whole["pending_interval"]["high"]
    )


def test_a_clicks_chance_is_right_by_segment_and_the_average_where_a_value_is_unknown():
    world, shard = busy()

    def chance(**fields):
        found = score_described_click(shard.settings, shard.version, {"campaign": "c0", **fields})
        return found["probability"] / world.rates[0]

    others = [dict.fromkeys(["country", "ad", "site"], f"v{n}") for n in range(20)]
    by_device = [np.mean([chance(device=f"v{n}", **each) for each in others]) for n in range(3)]
    assert by_device == pytest.approx(DEVICE_LIFTS.tolist(), rel=0.15)
    own = by_campaign(shard, world)["rate"][0] / world.rates[0]
    assert [chance(), chance(device="new", site="new")] == pytest.approx([own, own], rel=0.02)
    # Sites differ only by chance, however few clicks each has had.
    assert np.std([chance(device="v1", site=f"v{n}") for n in range(30)]) < 0.1


def test_campaigns_with_delays_of_their_own_have_pending_to_match():
    world = Campaigns(300_000, count=10, paces=0.6, seed=1)
    found = by_campaign(fitted_shard(world.inputs(), world.end, **PLAIN), world)
    assert np.median(np.abs(np.log(found["pending"] / world.expected_pending))) < 0.2


def test_a_delay_as_sharp_as_the_end_of_a_trial_is_learned():
    world = Campaigns(100_000, count=2, delays=[(1.0, norm(3 * DAY, 600))])
    shard = fitted_shard(world.inputs(), world.end, **PLAIN)
    delay = shard.version.model.describe()["delay_seconds"]
    assert [delay["p10"], delay["p90"]] == pytest.approx([3 * DAY] * 2, rel=0.1)
    assert of_feed(shard)["pending"][0] == pytest.approx(world.expected_pending.sum(), rel=0.1)


@pytest.mark.parametrize(("window", "outruns"), [("500d", False), ("30d", True)])
def test_delays_of_months_dated_by_day_need_no_setting_but_a_window_that_holds_them(
    window, outruns
):
    world = Campaigns(70_000, days=700, count=2, delays=[(1.0, lognorm(1.2, scale=20 * DAY))])
    inputs = [its | {"time": its["time"] - (its["time"] - START) % DAY} for its in world.inputs()]
    whole = of_feed(fitted_shard(inputs, world.end, window=window, **PLAIN))
    assert ("long_delay" in whole["warnings"][0]) == outruns
    if not outruns:
        assert whole["pending"][0] == pytest.approx(world.expected_pending.sum(), rel=0.15)


def test_the_first_ends_of_a_trial_are_not_taken_for_the_start_of_a_flood():
    delays = (0.3, lognorm(1.0, scale=600)), (0.7, norm(14 * DAY, 600))
    world = Campaigns(60_000, days=15, count=2, delays=delays)
    whole = of_feed(fitted_shard(world.inputs(), world.end, **PLAIN))
    assert "long_delay" in whole["warnings"][0] and whole["rate"][0] < 2.5 * world.rates.max()


def test_a_campaign_that_has_expired_and_come_back_has_its_old_rate():
    world = Campaigns(100_000, days=25, count=2)
    clicks, conversions = world.inputs()
    days = (clicks["time"] - START) / DAY
    kept = (clicks["key"] == "c1") | (days < 8) | (days > 22)
    inputs = [{name: column[kept] for name, column in clicks.items()}, conversions]
    found = by_campaign(fitted_shard(inputs, world.end, key_ttl="2d", **PLAIN), world)
    assert found["rate"] == pytest.approx(world.rates, rel=0.2)


def test_conversions_of_clicks_from_before_the_start_do_not_raise_the_rate():
    world = Campaigns(200_000, days=16, count=2, delays=[(1.0, lognorm(1.0, scale=DAY))])
    clicks, conversions = world.inputs()
    conversions["key"] = world.names[world.converted["key"][: len(conversions["time"])]]
    later = [
        {n: c[its["time"] > world.end - 8 * DAY] for n, c in its.items()}
        for its in (clicks, conversions)
    ]
    found = by_campaign(fitted_shard(later, world.end, **PLAIN, **KEYED), world)
    assert found["rate"] == pytest.approx(world.rates, rel=0.08)


@pytest.mark.parametrize("others", ["", "unknown"])
def test_conversions_that_name_no_known_click_still_count_for_their_keys_rate(others):
    world = Campaigns(150_000, count=4, delays=[(1.0, lognorm(1.0, scale=HOUR))])
    clicks, conversions = world.inputs()
    keys = world.converted["key"][: len(conversions["time"])]
    conversions |= {
        "key": world.names[keys],
        "link": np.where(keys == 1, others, conversions["link"]),
    }
    shard = fitted_shard(
        [clicks, conversions], world.end, **PLAIN, **KEYED, max_window_events=50_000
    )
    assert by_campaign(shard, world)["rate"][:2] == pytest.approx(world.rates[:2], rel=0.12)


def test_without_ids_or_bursts_the_delay_is_said_to_be_unsure():
    rng, names = np.random.default_rng(0), texts("c", np.zeros(40_000, int))
    times = np.sort(rng.uniform(-20 * DAY, 20 * DAY, len(names)))
    converted = np.sort(times[::20] + rng.exponential(2 * DAY, len(names) // 20))
    inputs = [{"time": START + t[(t > 0) & (t < 20 * DAY)]} for t in (times, converted)]
    settings = model_settings(MODEL | {"clicks": {"source": "a"}, "conversions": {"source": "b"}})
    whole = of_feed(shard_after(fitted(settings, inputs), inputs))
    assert "unsure_delay" in whole["warnings"][0]
    assert whole["rate"][0] == pytest.approx(0.05, rel=0.12)
