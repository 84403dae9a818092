"""A model that was warmed must end as one that read every event from the topic."""

import json
import os

import pytest

from tests.support.pipeline import merged
from tests.support.posts import history, seen_by_key
from tests.support.waiting import wait_for
from tests.support.worlds import EXAMPLES, START, assert_same_predictions

DIE_ONCE_READY = "import os, streamer.commands.warm as d; d.work = lambda *a, **k: os._exit(9)"


def time_of(event):
    return json.loads(event[1])["timestamp"]


@pytest.mark.parametrize("partitioning", ["single", "by-key"])
def test_a_history_file_and_a_topic_that_overlap_count_each_event_once(
    posts, kafka, tmp_path, partitioning
):
    (made, topic), (whole, everything) = (posts(kafka={"partitioning": partitioning}) for _ in "ab")
    events = sorted(history(made), key=time_of)
    third = len(events) // 3
    (path := tmp_path / "past.jsonl").write_bytes(
        b"\n".join(value for _, value in events[: 2 * third])
    )
    kafka.send(topic, events[third:-20])
    assert (
        f"{len(events) - 20:,} events" in made.command("warm", "m", f"--file=posts={path}").stdout
    )
    assert "has state already" in made.command("warm", "m", f"--file=posts={path}", expect=1).stderr
    kafka.send(topic, events[-20:])
    kafka.send(everything, events)
    made.catch_up()
    whole.catch_up()
    assert seen_by_key(made) == seen_by_key(whole)
    for number, shard in whole.shards("m").items():
        assert_same_predictions(shard, made.shards("m")[number])


def test_models_are_warmed_from_an_offset_and_a_time_beside_a_daemon_that_goes_on(posts, kafka):
    made, topic = posts(partitions=1)
    kafka.send(topic, events := sorted(history(made), key=time_of))
    daemon = made.start()
    made.wait_for_events("m", len(events))
    made.configure(models=dict.fromkeys(("offset", "time"), EXAMPLES["hawkes"]))
    made.command("warm", "offset", "--offset", "posts/0=100")
    made.command("warm", "time", "--from", time_of(events[200]) - 1e-4)
    assert (
        "Partition 0 has 0 to"
        in made.command("warm", "time", "--offset=posts/1=0", expect=2).stderr
    )
    assert daemon.metric("streamer_reloads_total") == 0
    daemon.stop()
    kafka.send(topic, events[-1:])
    made.catch_up()
    wait_for(lambda: made.prediction("m")["events_seen"] == len(events) + 1, "the last event")
    seen = [made.prediction(name)["events_seen"] for name in ("offset", "time")]
    assert seen == [len(events) - 99, len(events) - 199]


def test_histories_that_end_apart_lose_no_link_and_an_unfinished_one_stops_the_daemon(
    pipeline, kafka, tmp_path
):
    sources = {name: {"topic": kafka.topic()} for name in ("clicks", "orders")}
    model = merged(EXAMPLES["conversion"], {"conversions": {"key": None}})
    made = pipeline(kafka, sources=sources, models={"m": model})
    clicks = [{"timestamp": START + 60 * n, "campaign": "c", "id": n} for n in range(200)]
    orders = [{"timestamp": START + 60 * n + 30, "id": n} for n in range(0, 200, 2)]
    # The last two clicks of the file are far beyond its others.
    for name, rows, past in (
        ("clicks", clicks, clicks[:60] + clicks[-2:]),
        ("orders", orders, orders[:75]),
    ):
        kafka.send(sources[name]["topic"], list(map(json.dumps, rows)))
        (tmp_path / name).write_text("\n".join(map(json.dumps, past)))
    files = "--file=clicks=clicks", "--file=orders=orders"
    (tmp_path / "sitecustomize.py").write_text(DIE_ONCE_READY)
    made.command("warm", "m", *files, expect=9, env=os.environ | {"PYTHONPATH": str(tmp_path)})
    assert "partly warmed" in made.catch_up(expect=1).stderr
    made.command("warm", "m", *files)
    assert [made.prediction("m", "c")[n] for n in ("clicks_seen", "conversions_seen")] == [200, 100]
