"""Topics that are re-keyed, and state that moves between shards, beside one worker's."""

import random
from collections import Counter

import pytest
from confluent_kafka.admin import NewPartitions, NewTopic

from models.core.statistics import Sums
from tests.support.faults import pin_examples
from tests.support.posts import history, seen_by_key
from tests.support.storms import THROTTLE
from tests.support.waiting import wait_for
from tests.support.worlds import OF_A_SHARD, assert_same_sums, window_sums

BY_KEY, SINGLE = ({"partitioning": mode} for mode in ("by-key", "single"))


def assert_like_one_worker(made, pipeline, kafka, events):
    calm = pipeline(
        kafka, sources={"posts": {"topic": kafka.topic()}}, models=made.settings["models"]
    )
    kafka.send(calm.settings["sources"]["posts"]["topic"], events)
    pin_examples(calm).catch_up()
    assert seen_by_key(made) == Counter(key for key, _ in events)
    assert made.prediction("m")["events_seen"] == len(events)
    shards, (whole,) = made.shards("m").values(), calm.shards("m").values()
    for shard in *shards, whole:
        shard.elapse(whole.head.clock)
        shard.settle()
        shard.elapse(shard.window.statistics.end)
    assert_same_sums(window_sums(whole), Sums.merged([*map(window_sums, shards)]), OF_A_SHARD)
    merged = Sums.merged([shard.summary() for shard in shards])
    assert merged.totals["intensity"] == pytest.approx(whole.summary().totals["intensity"])


def mend(made):
    letters = made.command("dead-letters").stdout.splitlines()
    (path := made.folder / "mended").write_text(
        "\n".join(each.replace("usr", "user") for each in letters if "usr" in each)
    )
    assert "counted: 1." in made.command("replay", path).stdout
    made.catch_up()


def test_rekeying_counts_each_record_once_though_its_workers_are_killed(posts, pipeline, kafka):
    made, topic = posts(kafka=BY_KEY, model={"window": "4h"})
    made.configure(sources={"posts": {"rekey": {"by": "user", "partitions": 4}}})
    *events, held_back = history(pin_examples(made), keys=20)
    producer = kafka.producer(**{"batch.size": 2_048})
    for number, (_, value) in enumerate(events):
        producer.produce(topic, value, partition=number % 3)
    producer.produce(topic, None, partition=0)
    producer.produce(topic, held_back[1].replace(b'"user"', b'"usr"'), partition=0)
    assert not producer.flush(60)
    seen = 0
    for _ in range(2):
        workers = [made.start(hook=THROTTLE) for _ in range(2)]
        seen = made.wait_for("m", lambda d, before=seen: d["events_seen"] > before)["events_seen"]
        for worker in workers:
            worker.kill()
    assert seen < len(events)
    made.catch_up()
    assert len(made.shards("m")) == 4 and "tombstone" in made.command("dead-letters").stdout
    mend(made)
    assert_like_one_worker(made, pipeline, kafka, [*events, held_back])


def test_rekeying_stops_rather_than_lose_or_double_records(posts, kafka):
    made, topic = posts(kafka=BY_KEY, sources={"posts": {"rekey": {"by": "user", "partitions": 2}}})
    admin, copy = kafka.admin(), made.config.stream_of("posts")
    small = NewTopic(copy, 2, 1, config={"max.message.bytes": "2000"})
    admin.create_topics([small])[copy].result(30)
    kafka.send(topic, [random.Random(0).randbytes(5_000)])
    assert "max.message.bytes" in made.catch_up(expect=1).stderr
    for group in admin.list_consumer_groups().result(30).valid:
        if group.group_id.startswith(copy):
            admin.delete_consumer_groups([group.group_id])[group.group_id].result(30)
    assert "forgotten how far" in made.catch_up(expect=1).stderr


def test_state_moves_through_every_layout_and_loses_nothing(posts, kafka):
    made, topic = posts(partitions=2, model={"window": "4h"})
    held_back, *events = history(pin_examples(made), keys=20)
    producer = kafka.producer(partitioner="consistent")
    producer.produce(topic, held_back[1].replace(b'"user"', b'"usr"'))
    parts = (events[len(events) * n // 5 : len(events) * (n + 1) // 5] for n in range(5))

    def go_on():
        for key, value in next(parts):
            producer.produce(topic, value, key)
        assert not producer.flush(60)
        made.catch_up()

    def move(shards, **changes):
        before = seen_by_key(made)
        made.configure(**changes)
        assert f"has moved. Shards: {shards}" in made.command("reshard").stdout
        assert seen_by_key(made) == before and len(made.shards("m")) == shards
        go_on()

    go_on()
    made.configure(kafka=BY_KEY)
    assert "`streamer reshard` keeps it" in made.command("get", "m", "k0", expect=1).stderr
    move(2)
    assert "nothing to move" in made.command("reshard").stdout
    admin = kafka.admin()
    admin.create_partitions([NewPartitions(topic, 3)])[topic].result(30)
    wait_for(lambda: len(admin.list_topics(topic, 10).topics[topic].partitions) == 3, "growth")
    producer = kafka.producer(partitioner="consistent")
    move(3)
    move(5, sources={"posts": {"rekey": {"by": "user", "partitions": 5}}})
    move(1, kafka=SINGLE, sources={"posts": {"rekey": None}})
    mend(made)
    assert seen_by_key(made) == Counter(key for key, _ in (held_back, *events))


def test_a_move_that_is_cut_short_holds_workers_off_until_it_is_done(posts, kafka):
    made, topic = posts()
    kafka.send(topic, events := history(made, keys=5, seconds=600))
    made.catch_up()
    made.configure(kafka=BY_KEY)
    crash = """
        import os
        from streamer.daemon.publisher import Publisher
        Publisher.publish = lambda *_, **__: os._exit(9)
    """
    made.start(command="reshard", hook=crash).wait_for_exit(9)
    assert "partly moved" in made.catch_up(expect=1).stderr
    assert "partly moved" in made.command("erase", "k0", expect=1).stderr
    made.command("reshard")
    assert seen_by_key(made) == Counter(key for key, _ in events)


def test_a_topic_that_is_not_partitioned_by_the_key_is_not_moved_to(posts, kafka):
    made, topic = posts()
    kafka.send(topic, [value for _, value in history(made, keys=20, seconds=600)], partition=1)
    made.catch_up()
    made.configure(kafka=BY_KEY)
    assert "set sources.posts.rekey" in made.command("reshard", expect=1).stderr
    made.configure(kafka=SINGLE)
    assert list(made.shards("m")) == [0]
