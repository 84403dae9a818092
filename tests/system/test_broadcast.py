"""Orders that carry only a click's id, which every shard reads, on real servers."""

import asyncio

import pytest
from confluent_kafka.admin import NewPartitions

from streamer.services.maintenance import edit_shard
from streamer.services.servers import connected, model_store
from tests.support.faults import pin_examples
from tests.support.orders import MODEL, click, counts_in, encoded, expected_counts, order, shop
from tests.support.storms import THROTTLE
from tests.support.waiting import wait_for

BY_KEY, SINGLE = ({"partitioning": mode} for mode in ("by-key", "single"))


@pytest.fixture
def ads(pipeline, kafka):
    def make(clicks, orders, partitioning=BY_KEY):
        made = pipeline(kafka, sources={"clicks": clicks, "orders": orders}, models={"m": MODEL})
        made.configure(kafka=partitioning)
        return pin_examples(made)

    return make


def send(kafka, made, clicks=(), orders=()):
    """In small batches, so that a throttled worker takes a while over them."""
    producer = kafka.producer(**{"batch.size": 2_048})
    topics = {name: source["topic"] for name, source in made.settings["sources"].items()}
    for n, event in enumerate(sorted([*clicks, *orders], key=lambda each: each["timestamp"])):
        producer.produce(
            topics[f"{event['event']}s"], encoded(event), event.get("campaign", str(n))
        )
    assert not producer.flush(60)


def counts(made):
    documents = {None: made.prediction("m"), **made.predictions("m")}
    return {key: counts_in(document) for key, document in documents.items() if document}


def wait_for_counts(made, clicks, orders):
    expected = expected_counts(clicks, orders)
    wait_for(lambda: counts(made) == expected, lambda: f"{expected}, not {counts(made)}")


def grow(kafka, topic, count):
    admin = kafka.admin()
    admin.create_partitions([NewPartitions(topic, count)])[topic].result(30)
    wait_for(lambda: len(admin.list_topics(topic, 10).topics[topic].partitions) == count, "growth")


def test_two_workers_and_a_takeover_count_what_one_worker_does(ads, kafka):
    sources = {"topic": kafka.topic(4)}, {"topic": (topic := kafka.topic(3))}
    made, calm = ads(*sources), ads(*sources, SINGLE)
    workers = [made.start(hook=THROTTLE) for _ in range(2)]
    wait_for(lambda: all(each.metric("streamer_shards") == 2 for each in workers), "a balance")

    early = [order(0.0, f"early{n}") for n in range(8)]
    send(kafka, made, orders=early)
    kafka.send(topic, [encoded(order(1.0, "c0")).replace(b"timestamp", b"tmstmp")])
    made.wait_for_events("m", len(early))
    for name, total in {"streamer_events_total": len(early), "streamer_rejected_total": 1}.items():
        wait_for(lambda n=name, t=total: sum(each.metric(n) for each in workers) == t, name)

    clicks, orders = shop(2_000, 20_000)
    # A refund does not wait for its click, so on a live feed its key depends on which comes first.
    orders = [each for each in orders if each["paid"] > 0 or "lost" in str(each["click"])]
    send(kafka, made, clicks, orders)
    seen = made.wait_for("m", lambda document: document["conversions_seen"] > 50)["events_seen"]
    workers[0].kill()
    assert seen < len(clicks)
    wait_for_counts(made, clicks, [*early, *orders])

    grow(kafka, topic, 4)
    kafka.send(topic, [encoded(last := order(20_001.0, "c7"))], partition=3)
    late = [click(0.0, f"k{n}", each["click"]) for n, each in enumerate(early)]
    send(kafka, made, late)
    wait_for_counts(made, clicks := [*clicks, *late], orders := [*early, *orders, last])
    wait_for(lambda: kafka.group_offsets(made.name).get((topic, 3)) == 1, "the offsets' copy")
    workers[1].stop()
    calm.catch_up()
    assert counts(calm) == counts(made)

    assert made.redis.client.llen(f"{made.name}:dead-letters") == 1
    letter = made.command("dead-letters").stdout
    (path := made.folder / "mended").write_text(letter.replace("tmstmp", "timestamp"))
    assert "counted: 1." in made.command("replay", path).stdout
    made.catch_up()
    assert counts(made) == expected_counts(clicks, [*orders, order(1.0, "c0")])


def test_orders_and_those_that_wait_move_through_every_layout(ads, kafka):
    made = ads({"topic": (topic := kafka.topic(2))}, {"topic": kafka.topic(3)}, SINGLE)
    clicks, orders = shop(300, 2_000)
    send(kafka, made, clicks, orders)

    def go_on(step):
        """The last step's orders get their clicks, and new ones start to wait."""
        new_clicks = [click(2_000.0 + step, f"k{n}", f"{step}-{n}") for n in range(6)]
        new_orders = [order(2_002.0 + step, f"{step + 1}-{n}") for n in range(6)]
        send(kafka, made, new_clicks, new_orders)
        clicks.extend(new_clicks)
        orders.extend(new_orders)
        made.catch_up()
        assert counts(made) == expected_counts(clicks, orders)

    def move(shards, partitioning):
        made.configure(kafka=partitioning)
        assert f"has moved. Shards: {shards}" in made.command("reshard").stdout
        assert counts(made) == expected_counts(clicks, orders)
        go_on(step=len(clicks) // 6 - 50)

    async def edit_second_shard(edit):
        async with connected(made.config) as redis:
            store = model_store(redis, made.config, "m")
            return await edit_shard(store, 1, edit)

    go_on(0)
    move(2, BY_KEY)
    grow(kafka, topic, 3)
    move(3, BY_KEY)
    offsets = asyncio.run(edit_second_shard(lambda shard: shard.head.offsets.pop("1/0")))
    made.configure(kafka=SINGLE)
    assert "have not come equally far" in made.command("reshard", expect=1).stderr
    made.configure(kafka=BY_KEY)
    asyncio.run(edit_second_shard(lambda shard: shard.head.offsets.update({"1/0": offsets})))
    move(1, SINGLE)


@pytest.mark.parametrize("rekey", [None, {"by": "campaign", "partitions": 2}])
def test_one_topic_may_hold_both_clicks_and_orders(ads, kafka, rekey):
    topic = kafka.topic(3)
    sources = [{"topic": topic, "where": {"event": event}} for event in ("click", "order")]
    made = ads(sources[0] | ({"rekey": rekey} if rekey else {}), sources[1])
    send(kafka, made, *(events := shop(300, 2_000)))
    assert "every shard reads all of its partitions" in made.command("check").stdout
    made.catch_up()
    assert counts(made) == expected_counts(*events)
    assert len(made.shards("m")) == (2 if rekey else 3)


def test_every_shard_is_warmed_from_a_history_of_orders(ads, kafka):
    made = ads({"topic": kafka.topic(3)}, {"topic": kafka.topic(2)})
    clicks, orders = shop(300, 2_000)
    (path := made.folder / "orders.jsonl").write_bytes(b"\n".join(map(encoded, orders[:50])))
    send(kafka, made, clicks, orders[30:])
    expected = expected_counts(clicks, orders)
    printed = made.command("warm", "m", f"--file=orders={path}").stdout
    assert f"{sum(expected[None][:2])} events" in printed
    assert counts(made) == expected
