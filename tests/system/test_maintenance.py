"""Commands that change stored state, given while the daemon runs."""

import json
import re
from collections import Counter

import pytest

from models.core.events import hashed
from state.store import pages
from tests.support.posts import history, post, seen_by_key
from tests.support.waiting import wait_for
from tests.support.worlds import EXAMPLES, START


@pytest.fixture
def running(posts, kafka):
    made, topic = posts()
    kafka.send(topic, events := history(made, keys=20))
    daemon = made.start()
    made.wait_for("m", lambda d: (d["events_seen"], d["status"]) == (len(events), "ready"))
    return made, topic, events, daemon


def test_parameters_can_be_moved_pinned_and_rolled_back(running, pipeline, kafka, tmp_path):
    made, topic, events, daemon = running
    made.command("refit")
    made.command("export", "m", "m.json")
    exported = daemon.json("/v1/models/m")
    other = pipeline(kafka, sources=made.settings["sources"], models=made.settings["models"])
    other.command("import", "m", "m.json", "--pin")
    other.catch_up()
    assert other.parameters("m")["excitation"] == exported["excitation"]
    assert other.prediction("m", "k0")["status"] == "ready"
    (tmp_path / "m.json").write_text('{"format": 2}')
    assert "its format is 2" in other.command("import", "m", "m.json", expect=1).stderr

    # A flood spoils the next refit. Going back, or ignoring it, undoes that.
    flood = [
        json.dumps({"timestamp": START + 3_600 + n / 10, "user": "k0", "action": "post"})
        for n in range(7_000)
    ]
    kafka.send(topic, flood)
    made.wait_for_events("m", len(events) + len(flood))
    wait_for(
        lambda: daemon.json("/v1/models/m")["excitation"]["post"]["post"] > 0.5, "the flood to tell"
    )
    made.command("rollback", "m", exported["version"])
    pinned = daemon.json("/v1/models/m")
    assert pinned["pinned"] and pinned["excitation"] == exported["excitation"]
    made.wait_for("m", lambda document: document["version"] == pinned["version"], key="k1")
    assert "pinned" in made.command("refit", expect=1).stderr

    made.command("ignore", START + 3_600, "2020-09-14")
    made.command("unpin", "m")
    made.wait_for("m", lambda document: document["version"] > pinned["version"])
    assert daemon.json("/v1/models/m")["excitation"]["post"]["post"] < 0.15
    daemon.stop()


def contents(client, name):
    """All the bytes under a key of any type, with pages and patches decompressed."""
    match client.type(name):
        case b"hash":
            for field, value in client.hgetall(name).items():
                is_rows = b":shard:" in name and re.fullmatch(rb"p?\d+", field)
                yield field + (pages._unpacked(value) if is_rows else value)
        case b"string":
            yield client.get(name) or b""
        case b"list":
            yield from client.lrange(name, 0, -1)
        case b"set":
            yield from client.smembers(name)
        case b"zset":
            yield from client.zrange(name, 0, -1)
        case b"stream":  # An entry with no prediction is there to tell readers to forget the key.
            yield from (
                f[b"key"] + f[b"prediction"] for _, f in client.xrange(name) if f[b"prediction"]
            )
        case other:
            assert other == b"none"


def test_erase_removes_a_key_from_everything(posts, kafka, redis):
    made, topic = posts(changes={})
    kafka.send(topic, events := history(made, keys=20))
    daemon = made.start()
    secret = "someone@example.org"
    theirs = [
        json.dumps({"timestamp": START + 3_600, "user": secret, **more})
        for more in ({"action": "post"}, {})
    ]
    kafka.send(topic, [*theirs, theirs[0][:-3], secret[1:]])
    daemon.wait_for_metric("streamer_rejected_total", 3)
    made.wait_for_events("m", 1, key=secret)

    def stored():
        names = redis.client.scan_iter(f"{made.name}:*", 10_000)
        found = b"".join(name + b"".join(contents(redis.client, name)) for name in names)
        return [mark in found for mark in (secret.encode(), hashed([secret]).tobytes())]

    assert stored() == [True, True]
    assert "Dead letters erased: 2" in made.command("erase", secret).stdout
    kafka.send(topic, events[-1:])
    made.wait_for_events("m", len(events) + 2)
    assert stored() == [False, False] and len(made.predictions("m")) == 20
    daemon.stop()


@pytest.mark.parametrize("model", [(), ("--model", "m")])
def test_erase_finds_the_dead_letters_of_a_source_that_was_renamed(pipeline, tmp_path, model):
    (tmp_path / "rows.jsonl").write_text(
        "\n".join([post("k")[1], *(json.dumps({"user": user}) for user in ("ann", "anna"))])
    )
    made = pipeline(sources={"posts": {"file": "rows.jsonl"}}, models={"m": EXAMPLES["hawkes"]})
    made.catch_up()
    client = made.redis.client  # A model cannot change its source while it has state.
    client.delete(*client.keys(f"{made.name}:shard:*"), *client.keys(f"{made.name}:model:*"))
    sources = {"posts": None, "renamed": {"file": "rows.jsonl"}}
    made.configure(sources=sources, models={"m": {"events": {"source": "renamed"}}})
    assert "Dead letters erased: 1" in made.command("erase", "ann", *model).stdout
    assert "anna" in made.command("dead-letters").stdout


def test_mended_dead_letters_are_counted_once(running, kafka, tmp_path):
    made, topic, events, daemon = running
    kafka.send(
        topic, [json.dumps({"timestamp": START + 3_000, "usr": "typo", "action": "post"}), b"junk"]
    )
    daemon.wait_for_metric("streamer_rejected_total", 2)
    assert "user is missing" in made.command("replay", expect=1).stderr
    lines = made.command("dead-letters").stdout.splitlines()
    (tmp_path / "mended").write_text(
        next(line for line in lines if "usr" in line).replace("usr", "user")
    )
    (tmp_path / "ahead").write_text((tmp_path / "mended").read_text().replace("1600003", "1700003"))
    assert "ahead of the feed" in made.command("replay", "ahead", expect=1).stderr
    for _ in range(2):
        made.command("replay", "mended")
    made.wait_for_events("m", 1, key="typo")
    made.wait_for_events("m", len(events) + 1)
    assert json.loads(made.command("dead-letters").stdout)["value"] == "junk"
    daemon.stop()


def test_reset_from_a_time_reads_the_rest_again(running):
    made, _, events, daemon = running
    since = START + 3_590
    made.command("reset", "", expect=2)
    assert "in the future" in made.command("reset", "--from", "2999-01-01", expect=2).stderr
    made.command("reset", "m", "--from", int(since * 1_000))
    later = Counter(key for key, value in events if json.loads(value)["timestamp"] >= since)
    assert made.wait_for_events("m", later.total())["status"] == "warming"
    wait_for(lambda: seen_by_key(made) == later, "only the later keys")
    daemon.stop()


def test_keys_cannot_collide_with_each_other_or_with_ours(posts, broker):
    made, topic = posts()
    keys = [
        "a",
        "a:b",
        "{a}",
        "a/b",
        "a\nb",
        "a\0",
        " a",
        "é",
        "e\u0301",
        "😀",
        "*",
        "head",
        "../x",
        "<b>",
    ]
    keys += [f"{made.name}:format", "{" + made.name + ":m:0}:head"]
    rows = [
        {"timestamp": START, "user": key, "action": key}
        for n, key in enumerate(keys, 1)
        for _ in range(n)
    ]
    broker.send(topic, map(json.dumps, rows))
    made.catch_up()
    assert seen_by_key(made) == {key: n for n, key in enumerate(keys, 1)}
    assert all(made.prediction("m", key)["key"] == key for key in keys)
    assert set(made.parameters("m")["baseline"]) == set(keys)


def test_a_letter_from_before_a_reset_is_not_replayed_on_top(posts, kafka, tmp_path):
    made, topic = posts(model={"max_keys": 1})
    kafka.send(topic, events := history(made, keys=2, seconds=300))
    made.catch_up()
    (tmp_path / "letters").write_text(made.command("dead-letters").stdout)
    made.configure(models={"m": {"max_keys": 2}})
    made.command("reset", "m")
    made.catch_up()
    assert "no longer among" in made.command("replay", "letters").stdout
    assert made.prediction("m")["events_seen"] == len(events)


def test_each_rollback_goes_further_back(running):
    made, *_ = running
    made.command("refit")
    made.command("refit")
    kept = [refit["version"] for refit in made.parameters("m")["refits"]]
    assert all(
        f"of version {n}." in made.command("rollback", "m").stdout for n in (kept[-2], kept[-3])
    )


def test_a_young_model_predicts_again_after_a_reset(posts, kafka):
    made, topic = posts()
    kafka.send(topic, [post("k")] * 5)
    made.start()
    made.wait_for_events("m", 5, key="k")
    made.command("reset")
    assert made.wait_for_events("m", 5, key="k", timeout_s=20)["status"] == "warming"
