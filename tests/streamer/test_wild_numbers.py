"""No number in a record may stop learning or dominate an estimate."""

import json

import numpy as np
import pytest

from connectors.records import Partition
from state.versions import Version, VersionHistory
from streamer.learning.trainer import Trainer
from tests.support.engine import NOW, A, Run
from tests.support.worlds import EXAMPLES, START, of_feed, of_keys

CLICKS, ORDERS = Partition("clicks", 0), Partition("orders", 0)
SOURCES = {"clicks": {"topic": "clicks"}, "orders": {"topic": "orders"}}
BY_CLICK = EXAMPLES["conversion"] | {
    "conversions": {"source": "orders", "click_id": "id", "value": "paid"}
}
USUAL = np.random.default_rng(0).lognormal(3, 0.5, 50).round(2).tolist()


def record(time, **fields):
    return json.dumps({"timestamp": START + time, **fields}).encode()


def shop(values, device=lambda n: n % 37):
    """Every fourth click converts."""
    clicks = [record(600 * n, campaign="spring", id=n, device=device(n)) for n in range(200)]
    orders = [record(2_400 * n + 90, id=4 * n, paid=value) for n, value in enumerate(values)]
    return Run({CLICKS: clicks, ORDERS: orders}, {"m": BY_CLICK}, SOURCES)


def learned(run):
    """The key's and the feed's predictions after a first step, and again after a refit."""
    shard = run.shard
    shard.adopt(Version.initial(shard.settings))
    run.finish()
    trainer, versions = Trainer(shard.settings), VersionHistory()
    for learn in trainer.step, lambda *arguments: trainer.refit(*arguments, None):
        result = learn(versions, shard.version, {0: shard.snapshot()})
        assert result.outcome == "published", result.detail
        versions = result.update.versions
        shard.adopt(result.update.version)
        yield from (of_keys(shard), of_feed(shard))


def value_of_one(predictions):
    return predictions["value"]["24h"]["mean"][0] / predictions["conversions"]["24h"]["mean"][0]


@pytest.mark.parametrize("at", [0, 25, 49])
@pytest.mark.parametrize("wild", [1e4, 1e9, -1e12, 1e15, 9.2e18, 1e160, -1.7976931348623157e308])
def test_one_wild_value_changes_no_value_forecast(wild, at):
    run = shop([*USUAL[:at], wild, *USUAL[at + 1 :]])
    for predictions in learned(run):
        # A refund whose value is left out takes back an average one.
        assert value_of_one(predictions) == pytest.approx(np.mean(USUAL), rel=0.04)
        assert predictions["value"]["24h"]["high"] < 5 * predictions["value"]["24h"]["mean"]
    refused = abs(wild) > 1e15
    assert [letter.reason for letter in run.tallies[0].letters] == ["too_large"] * refused
    assert run.shard.head.seen == [200, 50 - (refused or wild < 0)]
    assert run.shard.version.model.describe()["diagnostics"]["stray_values"] == (not refused)


@pytest.mark.parametrize(
    "values",
    [
        [500.0 if n % 16 == 0 else 1.0 for n in range(50)],
        [0.0] * 45 + [30.0] * 5,
        [20.0] * 25 + [300_000.0] * 25,
        [-40.0 if n % 5 == 0 else 40.0 for n in range(50)],
    ],
    ids=["a dear product", "mostly free", "another currency", "refunds"],
)
def test_large_values_that_recur_are_real(values):
    *_, feed = learned(shop(values))
    assert value_of_one(feed) == pytest.approx(sum(values) / sum(v >= 0 for v in values), rel=0.06)


@pytest.mark.parametrize("wild", [1e37, -1e37, 1e300])
def test_a_wild_feature_changes_no_rate(wild):
    *_, usual = learned(shop(USUAL))
    *_, spoilt = learned(shop(USUAL, lambda n: wild if n == 196 else n % 37))
    assert spoilt["rate"] == pytest.approx(usual["rate"], rel=0.05)


def counted(totals):
    model = EXAMPLES["counts"] | {"events": {"source": "posts", "key": "site", "count": "total"}}
    return Run({A: [record(10 * n, site="a", total=t) for n, t in enumerate(totals)]}, {"m": model})


@pytest.mark.parametrize("at", [0, 100, 199])
@pytest.mark.parametrize("wild", [10**6, 10**12, 1e300])
def test_one_wild_count_is_refused_and_changes_no_forecast(wild, at):
    run = counted([wild if n == at else 7 for n in range(200)])
    for predictions in learned(run):
        assert predictions["events"]["1h"]["mean"] == pytest.approx(7 * 360, rel=0.15)
    assert [letter.reason for letter in run.tallies[0].letters] == ["bad_count"]


def test_counts_that_stay_at_a_far_higher_level_are_taken_from_the_second_on():
    run = counted([7] * 150 + [10**6] * 10).finish()
    assert of_feed(run.shard)["events_seen"] == 7 * 150 + 9 * 10**6


def one_at_a_time(counts, **changes):
    """Read counts of `(time, site, total)` as they would come live."""
    model = EXAMPLES["counts"] | {"events": {"source": "posts", "key": "site", "count": "total"}}
    log = [record(time, site=site, total=total) for time, site, total in counts]
    run = Run({A: log}, {"m": model | changes})
    for _ in log:
        run.read(A, 1)
    run.finish()
    return [letter.offset for letter in run.tallies[0].letters]


def test_a_wild_count_that_is_sent_twice_is_refused_twice():
    counts = [(10 * n, "a", 10**6 if n == 20 else 7) for n in range(30)]
    assert one_at_a_time([*counts[:21], *counts[20:]]) == [20, 21]


@pytest.mark.parametrize("site", ["a", "new"])
def test_a_far_higher_level_costs_one_count_while_the_window_slides(site):
    counts = [(10 * n, "a", 7) for n in range(60)]
    for n in range(60, 90):
        counts += [(10 * n, site, 10**6), (10 * n + 1, "b", 7), (10 * n + 2, "c", 7)]
    assert one_at_a_time(counts, window="4m", horizons=["1m"]) == [60]


@pytest.mark.parametrize("crash", [False, True])
def test_a_conversion_just_before_its_keys_first_click_keeps_the_key(crash):
    clicks = [record(60 * n, campaign="spring" if n else "summer", id=n) for n in range(4)]
    run = Run({CLICKS: clicks, ORDERS: [record(59, id=1)]}, {"m": BY_CLICK}, SOURCES).finish()
    if crash:
        run.crash()
    seen = run.shard.keys.reported(run.shard.keys.slots).tolist()
    assert dict(zip(run.shard.names[:], seen, strict=True)) == {"summer": [1, 0], "spring": [3, 1]}


def test_a_change_of_level_is_taken_though_each_count_is_read_by_another_run():
    run = counted([7] * 20 + [10**6] * 5)
    while run.unread:
        run.read(A, 1)
        run.engine.advance((), NOW, final=True)
        run.commit()
        run.crash()
    assert run.total("rejected") == 1
