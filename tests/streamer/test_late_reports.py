"""Conversions that are uploaded in batches, repeated or refunded."""

import json

import numpy as np
import pytest

from connectors.records import Partition
from models.durations import DAY, HOUR
from state.shard import Shard
from state.versions import Version, VersionHistory
from streamer.config.pipeline import model_settings
from streamer.learning.trainer import Trainer
from streamer.output.clicks import score_described_click
from tests.support.campaigns import MODEL, texts
from tests.support.engine import Run
from tests.support.worlds import START, learned, of_feed, of_keys

PLAIN = MODEL | {"clicks": {"source": "clicks", "key": "campaign", "id": "id"}}
DAYS, RATE, DAILY = 10, 0.1, 400


def steady():
    rng, size = np.random.default_rng(0), round((DAYS + 4) * DAILY / RATE)
    times, ids = START + np.sort(rng.uniform(0, (DAYS + 4) * DAY, size)), texts("", np.arange(size))
    rows = np.flatnonzero(rng.random(size) < RATE)
    converted = times[rows] + rng.exponential(2 * HOUR, len(rows))
    clicks = {"time": times, "key": np.full(size, "a", object), "id": ids}
    return clicks, {"time": converted, "link": ids[rows], "value": np.full(len(rows), 50.0)}


def chosen(columns, rows):
    return {name: column[rows] for name, column in columns.items()}


def live(read_at, end, dated=lambda times: times):
    """A shard that has read each conversion at that time, and refits in the last days."""
    settings, (clicks, conversions) = model_settings(PLAIN), steady()
    shard, trainer = Shard.new(settings, Version.initial(settings)), Trainer(settings)
    versions, read = VersionHistory(), read_at(conversions["time"])
    conversions["time"] = dated(conversions["time"])
    for now in np.arange(START + 3 * HOUR, end + 1, 3 * HOUR):
        new_clicks, new = (
            (now - 3 * HOUR < times) & (times <= now) for times in (clicks["time"], read)
        )
        is_prompt = read == conversions["time"]
        shard.advance([(0, chosen(clicks, new_clicks)), (1, chosen(conversions, new & is_prompt))])
        shard.advance([(1, chosen(conversions, new & ~is_prompt))])
        if now in (START + 3 * DAY, end):
            shard.prepare_commit()
            update = trainer.refit(
                versions, shard.version, {0: shard.snapshot()}, lambda _: None
            ).update
            versions = update.versions
            shard.adopt(update.version)
    unread = (read > end) & (clicks["time"][conversions["link"].astype(int)] < end)
    return shard, int(unread.sum())


def next_midnight(times):
    return times + DAY - (times - START) % DAY


@pytest.mark.parametrize(
    "read_at",
    [
        next_midnight,
        lambda times: next_midnight(times) + DAY,
        lambda times: np.where(np.arange(len(times)) % 2, times, next_midnight(times)),
    ],
    ids=["daily", "a day behind", "half of them"],
)
def test_the_gap_between_uploads_is_no_fall_in_the_rate(read_at):
    shard, unread = live(read_at, START + DAYS * DAY + 21 * HOUR)
    for predicted in of_feed(shard), of_keys(shard):
        assert predicted["rate"][0] == pytest.approx(RATE, rel=0.06)
        assert predicted["pending"][0] == pytest.approx(unread, rel=0.2)
        day, hour = (predicted["conversions"][horizon] for horizon in ("24h", "1h"))
        assert [day["mean"][0], 24 * hour["mean"][0]] == pytest.approx([DAILY] * 2, rel=0.17)
        assert 0 < hour["low"][0] < hour["high"][0] < 40
        assert "conversions_overdue" not in predicted["warnings"][0]


@pytest.mark.parametrize(
    ("read_at", "dated"),
    [(np.copy, lambda times: next_midnight(times) - DAY), (next_midnight, next_midnight)],
    ids=["their day", "their upload"],
)
def test_conversions_that_are_dated_by_day_have_the_same_rate(read_at, dated):
    shard, _ = live(read_at, START + DAYS * DAY + 21 * HOUR, dated)
    assert of_feed(shard)["rate"][0] == pytest.approx(RATE, rel=0.06)


def test_one_outage_of_conversions_is_no_habit():
    def read_at(times):
        return np.where(
            (times > START + 5 * DAY) & (times < START + 7 * DAY), START + 7 * DAY, times
        )

    whole = of_feed(live(read_at, START + DAYS * DAY)[0])
    assert whole["rate"][0] == pytest.approx(RATE, rel=0.06)
    assert whole["pending"][0] == pytest.approx(DAILY / 12, rel=0.2)


def test_conversions_that_wait_for_late_clicks_do_not_raise_the_rate():
    (clicks, conversions), last = steady(), START + DAYS * DAY
    conversions["key"] = np.full(len(conversions["time"]), "a", object)
    settings = model_settings(PLAIN | {"conversions": MODEL["conversions"] | {"key": "campaign"}})
    shard = learned(settings, [chosen(its, its["time"] < last) for its in (clicks, conversions)])
    times = conversions["time"]
    shard.advance([(1, chosen(conversions, (last <= times) & (times < last + DAY)))])
    assert of_keys(shard)["rate"][0] == pytest.approx(RATE, rel=0.1)


def test_an_ignored_flood_of_clicks_is_not_expected_to_convert():
    clicks, conversions = steady()
    start, size = clicks["time"][-1] - 4 * HOUR, 20_000
    flood = {"time": start + np.linspace(0, HOUR, size), "key": clicks["key"][:size]}
    flood["id"] = texts("bot", np.arange(size))
    both = {name: np.append(clicks[name], flood[name]) for name in clicks}
    inputs = both, chosen(conversions, conversions["time"] < clicks["time"][-1])
    whole = of_feed(learned(model_settings(PLAIN), inputs, ((start, start + HOUR),)))
    assert whole["rate"][0] == pytest.approx(RATE, rel=0.06)
    assert whole["pending"][0] == pytest.approx(DAILY / 12, rel=0.3)


@pytest.mark.parametrize(("silent_days", "rate"), [(0.8, RATE), (4, 0.0)])
def test_a_first_silence_is_warned_of_and_believed_only_after_days(silent_days, rate):
    (clicks, conversions), last = steady(), START + DAYS * DAY
    inputs = (
        chosen(clicks, clicks["time"] < last + silent_days * DAY),
        chosen(conversions, conversions["time"] < last),
    )
    whole = of_feed(learned(model_settings(PLAIN), inputs))
    assert "conversions_overdue" in whole["warnings"][0]
    assert whole["rate"][0] == pytest.approx(rate, abs=0.008)
    assert whole["conversions"]["24h"]["mean"][0] == pytest.approx(rate / RATE * DAILY, abs=50)


def test_repeat_orders_count_in_the_rate_and_not_in_a_clicks_chance():
    clicks, once = steady()
    four = {name: np.repeat(column, 4) for name, column in once.items()}
    four["time"] += 60 * (np.arange(len(four["time"])) % 4)
    shard = learned(
        model_settings(PLAIN), [clicks, chosen(four, four["time"] < clicks["time"][-1])]
    )
    found = score_described_click(shard.settings, shard.version, {"campaign": "a"})
    assert [found["probability"], of_feed(shard)["rate"][0] / 4] == pytest.approx(
        [RATE] * 2, rel=0.05
    )


def test_a_refund_is_no_conversion_and_lowers_the_net_figures():
    clicks, orders = steady()
    refunds = chosen(orders, slice(None, None, 4))
    refunds |= {"time": refunds["time"] + 2 * DAY, "value": -refunds["value"]}
    both = {name: np.append(orders[name], refunds[name]) for name in orders}
    both = chosen(both, both["time"] < clicks["time"][-1])
    shard = learned(model_settings(PLAIN), [clicks, both])
    for predicted in of_feed(shard), of_keys(shard):
        counts = [predicted[name][0] for name in ("conversions_seen", "refunds_seen")]
        assert counts == [(both["value"] > 0).sum(), (both["value"] < 0).sum()]
        assert predicted["rate"][0] == pytest.approx(RATE, rel=0.04)
        for net, gross in (
            ("net_rate", "rate"),
            ("net_pending", "pending"),
            ("pending_value", "gross_pending_value"),
        ):
            assert predicted[net][0] / predicted[gross][0] == pytest.approx(0.75, abs=0.015)
        net, gross = (predicted[name]["24h"]["mean"][0] for name in ("value", "gross_value"))
        assert [net, gross] == pytest.approx([37.5 * DAILY, 50 * DAILY], rel=0.1)


def test_a_filter_marks_refunds_whatever_the_sign_of_their_value():
    def record(time, **fields):
        return json.dumps({"timestamp": START + time, "id": "1", **fields}).encode()

    model = PLAIN | {
        "conversions": MODEL["conversions"] | {"refund": {"kind": ["refund", "cancel*"]}}
    }
    orders = [
        record(n + 1, kind=kind, paid=20) for n, kind in enumerate(["sale", "sale", "cancelled"])
    ]
    logs = {Partition("clicks", 0): [record(0, campaign="a")], Partition("orders", 0): orders}
    run = Run(logs, {"m": model}, {name: {"topic": name} for name in ("clicks", "orders")}).finish()
    predicted = of_keys(run.shard)
    assert [predicted[name][0] for name in ("conversions_seen", "refunds_seen")] == [2, 1]
    assert predicted["value"]["24h"]["mean"] < predicted["gross_value"]["24h"]["mean"]
