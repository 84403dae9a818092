"""Orders with no key, which every shard's engine reads, beside one engine that has everything."""

import asyncio
from collections import Counter
from unittest.mock import AsyncMock, Mock

import numpy as np
import pytest

from connectors.records import Partition, Records
from state.shard import Shard
from state.store.resharding import resharded
from state.versions import Version, VersionInfo
from streamer.config.pipeline import Config
from streamer.daemon.feeds import Feeds
from streamer.engine import core, mapping
from streamer.engine.core import Engine, ahead_in_any, offer_to_all
from streamer.output.predictions import Feed
from tests.support.engine import NOW
from tests.support.orders import MODEL, click, counts_in, encoded, expected_counts, order, shop
from tests.support.worlds import START, leaves

ORDERS = [Partition("orders", n) for n in range(2)]
SOURCES = {"clicks": {"topic": "clicks"}, "orders": {"topic": "orders", "event_id": "receipt"}}


def place(key, count):
    return int(key[1:]) % count


class Shards:
    """One worker's engines. A single shard has `single` partitioning."""

    def __init__(self, count, shards=None):
        kafka = {"partitioning": "by-key" if count > 1 else "single"}
        self.config = config = Config(sources=SOURCES, models={"m": MODEL}, kafka=kafka)
        settings, self.ends = config.models["m"], Counter()
        version = Version(VersionInfo(1, fit=1), settings.model().example())
        self.shards = shards or [Shard.new(settings, version) for _ in range(count)]
        self.engines = [Engine(config, {"m": each}, n) for n, each in enumerate(self.shards)]
        for number, engine in enumerate(self.engines):
            engine.open([Partition("clicks", number), *ORDERS])

    def offer(self, partition, events):
        start, values = self.ends[partition], list(map(encoded, events))
        end = self.ends[partition] = start + len(values)
        if values:
            offer_to_all(self.engines, Records(partition, np.arange(start, end), values, end), NOW)

    def read(self, clicks=(), orders=()):
        for n in range(count := len(self.shards)):
            own = [each for each in clicks if place(each["campaign"], count) == n]
            self.offer(Partition("clicks", n), own)
        for n, partition in enumerate(ORDERS):
            self.offer(partition, orders[n::2])
        for engine in self.engines:
            engine.advance((), NOW, final=True)
        return self

    def moved(self, count):
        return Shards(count, resharded(self.shards, count, lambda key: place(key, count)))

    def predictions(self):
        """By key, and under None the whole feed's."""
        now = max(shard.head.clock for shard in self.shards)
        for shard in self.shards:
            shard.elapse(now)
        feed = Feed(self.shards[0], [(each.head, each.summary()) for each in self.shards], START)
        return {None: feed.predictions()} | {
            shard.names[slot]: feed.key_predictions(shard, np.array([slot]), now)
            for shard in self.shards
            for slot in shard.keys.slots
            if shard.names[slot]
        }

    def counts(self):
        return {key: counts_in(each) for key, each in self.predictions().items()}


@pytest.mark.parametrize("unknown", [0.1, 0.6, 1.0])
def test_shards_count_exactly_and_warn_as_one_does(unknown):
    clicks, orders = shop(6_000, 200_000, unknown)
    several = Shards(3).read(clicks, orders)
    assert several.counts() == expected_counts(clicks, orders)
    predictions = several.predictions()
    for each in predictions.values():
        assert ("unlinked_conversions" in each["warnings"][0]) == (unknown > 0.2)
        assert all(np.isfinite(numbers).all() for numbers in leaves(each).values())
    if unknown < 1:
        one = Shards(1).read(clicks, orders).predictions()
        for key in None, "k0":
            ours, theirs = (each[key]["conversions"]["24h"]["mean"] for each in (predictions, one))
            assert ours == pytest.approx(theirs, rel=0.1)


def test_a_silence_of_orders_is_noticed_by_a_shard_that_has_linked_none():
    clicks = [click(60.0 * n, f"k{n % 2}", f"c{n}") for n in range(400)]
    orders = [order(60.0 * n + 1, f"c{n}") for n in range(0, 200, 2)]
    shards = Shards(2).read(clicks[:200], orders).read(clicks[200:]).shards
    assert [shard.head.seen[1] for shard in shards] == [100, 0]
    assert all(shard.head.is_overdue for shard in shards)


@pytest.mark.parametrize("layouts", [(3, 3), (1, 3), (3, 1), (2, 3), (1, 2, 1), (2, 1, 3)])
def test_an_order_that_waits_for_its_click_is_linked_once_in_any_later_layout(layouts):
    clicks, orders = shop(600, 20_000)
    late = [click(19_990.0, f"k{n}", f"late{n}") for n in range(6)]
    orders += [order(20_000.0, each["id"]) for each in late]
    shards = Shards(layouts[0]).read(clicks, orders)
    for count in layouts[1:]:
        shards = shards.moved(count)
        assert shards.counts() == expected_counts(clicks, orders)
    # A click that is sent again must not be given the order that it has already.
    again = next(each for each in clicks if any(o["click"] == each["id"] for o in orders))
    late.append(again)
    assert shards.read(late).counts() == expected_counts([*clicks, *late], orders)


def test_a_batch_is_decoded_and_tallied_once_for_all_shards(monkeypatch):
    decoded, rows = [], mapping.Mapper.rows
    monkeypatch.setattr(mapping.Mapper, "rows", lambda *both: decoded.append(1) or rows(*both))
    shards, twice = Shards(3), order(1.0, "c") | {"receipt": "r"}
    shards.offer(ORDERS[1], [twice, twice, {"click": "c"}])
    tallies = [engine.checkpoint() for engine in shards.read().engines]
    assert len(decoded) == 1
    assert [len(tally.letters) for tally in tallies] == [1, 0, 0]
    for name, total in {"taken": 2, "rejected": 1, "duplicates": 1}.items():
        assert sum(getattr(tally, name).total() for tally in tallies) == total


@pytest.mark.parametrize("order_of_engines", [1, -1])
def test_a_shared_partition_is_read_from_where_the_hindmost_shard_needs_it(order_of_engines):
    shards = Shards(2)
    for engine, end in zip(shards.engines, (3, 8), strict=True):
        engine.offer(Records(ORDERS[0], np.zeros(0, np.int64), [], end), NOW)
    kafka = Mock(group=None, starts={}, translators={}, reader=AsyncMock())
    feeds = Feeds(shards.config, [], kafka, skips_lost=False)
    asyncio.run(feeds.read_for(shards.engines[::order_of_engines], {ORDERS[0]}))
    (offsets,) = kafka.reader.assign.call_args.args
    assert min(offsets[ORDERS[0]]) == 3 and not offsets[ORDERS[1]]


def test_shards_never_pause_all_that_they_wait_for(monkeypatch):
    monkeypatch.setattr(core, "_AHEAD_EVENTS", 0)
    shards = Shards(2)
    old, _ = shards.engines
    old.offer(Records(ORDERS[0], np.arange(1), [encoded(order(100.0, "a"))], 1), NOW)
    shards.offer(ORDERS[1], [order(50.0, "b")])
    assert {p for engine in shards.engines for p in engine.ahead(ORDERS)} == set(ORDERS)
    assert ahead_in_any(shards.engines, ORDERS) == {ORDERS[1]}


def test_orders_with_no_key_cannot_share_a_rekeyed_source():
    sources = {"clicks": {"topic": "all", "rekey": {"by": "campaign", "partitions": 2}}}
    model = MODEL | {"conversions": {"source": "clicks", "click_id": "click"}}
    with pytest.raises(ValueError, match="a source of its own, with the same topic and no rekey"):
        Config(sources=sources, models={"m": model}, kafka={"partitioning": "by-key"})
