import json
from dataclasses import replace

import pytest
import redis

from models.core.events import hashed
from state.errors import RefusedError, StateError
from state.shard import Shard
from state.store.dead_letters import DeadLetterStore
from state.store.embedded import embedded_redis
from state.versions import Progress, Update, Version, VersionHistory, VersionInfo
from streamer.services.maintenance import edit_shard
from streamer.services.servers import ModelStore
from tests.support.worlds import (
    START,
    assert_same_predictions,
    between,
    settings_for,
    shard_after,
    simulated,
)

SETTINGS = settings_for("hawkes", window="10m")
VERSION = Version(VersionInfo(1, fit=1), SETTINGS.model().example())


@pytest.fixture
def model(store):
    return ModelStore(store, "m", SETTINGS, {"key": "user"})


async def commit(claim, shard):
    await claim.commit(shard)


async def test_a_claim_resumes_from_the_last_commit_and_leaves_no_dropped_table(model, store):
    inputs = simulated(VERSION.model, 30, 2_000)
    for start in range(0, 2_000, 500):
        claim, snapshot = await model.shards.claim(0)
        shard = Shard.restored(model.settings, VERSION, snapshot)
        for part in start, start + 250:
            shard.advance(between(inputs, START + part, START + part + 250))
            await commit(claim, shard)
    assert_same_predictions(
        shard_after(VERSION.model, inputs),
        Shard.restored(model.settings, VERSION, await model.shards.snapshot(0)),
    )
    assert (
        len(await store.redis.keys(model.shards.key(0, "*")))
        == len(shard.snapshot().tables.named) + 1
    )


async def test_a_commit_costs_what_changed(model, store):
    shard = shard_after(VERSION.model, inputs := simulated(VERSION.model, 5_000, 300))
    claim, _ = await model.shards.claim(0)

    async def bytes_sent():
        before = (await store.redis.info("stats"))["total_net_input_bytes"]
        await commit(claim, shard)
        return (await store.redis.info("stats"))["total_net_input_bytes"] - before

    everything = await bytes_sent()
    shard.advance([(0, {name: column[-3:] for name, column in inputs[0].items()})])
    assert await bytes_sent() < 20_000 < everything / 100


async def test_a_stale_owner_is_refused(model):
    (stale, _), (current, _) = await model.shards.claim(0), await model.shards.claim(0)
    with pytest.raises(RefusedError):
        await commit(stale, Shard.new(SETTINGS, VERSION))
    await commit(current, Shard.new(SETTINGS, VERSION))
    assert (await model.shards.summaries())[0].commit == 1


@pytest.mark.parametrize("drift", [-1, 1], ids=["sent again", "lost in a failover"])
async def test_a_commit_must_follow_the_stored_one(model, drift):
    (claim, _), shard = await model.shards.claim(0), Shard.new(SETTINGS, VERSION)
    await commit(claim, shard)
    claim.commits += drift
    with pytest.raises(RefusedError):
        await commit(claim, shard)


async def test_other_settings_are_refused_and_do_not_fence_the_owner(model, store):
    (claim, _), shard = await model.shards.claim(0), Shard.new(SETTINGS, VERSION)
    await commit(claim, shard)
    with pytest.raises(StateError, match=r"key = user, and it is now session.*streamer reset"):
        await ModelStore(store, "m", SETTINGS, {"key": "session"}).shards.claim(0)
    await commit(claim, shard)


async def test_parameters_have_one_writer(model):
    update = Update(VersionHistory(VERSION.info), VERSION)
    async with (
        model.parameters.lease.if_free() as token,
        model.parameters.lease.if_free() as second,
    ):
        assert token and second is None
        await model.parameters.write(token, VersionHistory(), update)
        with pytest.raises(RefusedError):
            await model.parameters.write(token, VersionHistory(), update)
    with pytest.raises(RefusedError):
        await model.parameters.write(token, update.versions, update)
    assert (await model.parameters.current())[1].model.describe() == VERSION.model.describe()


def test_the_ledger_keeps_recent_refits_and_some_older_ones():
    versions = VersionHistory()
    for minute in range(1_000):
        versions = versions.with_refit(
            versions.next_info(Progress({0: minute * 60.0}), refit=True), 3_600
        )
    ages = [(versions.current.as_of - info.as_of) / 60 for info in versions.refits]
    assert ages[-4:] == [3, 2, 1, 0] and len(ages) == 12 and ages[0] > 7 * 60


async def test_versions_that_leave_the_ledger_are_deleted(model):
    first, second = VersionHistory(VersionInfo(1)), VersionHistory(VersionInfo(2))
    async with model.parameters.lease.if_free() as token:
        await model.parameters.write(
            token, VersionHistory(), Update(first, replace(VERSION, info=first.current))
        )
        await model.parameters.write(
            token,
            await model.parameters.versions(),
            Update(second, replace(VERSION, info=second.current)),
        )
    assert [bool(await model.parameters.load(VersionInfo(n))) for n in (1, 2)] == [False, True]


def document(shard, commit):
    return b'{"shard":%d,"commit":%d}' % (shard, commit)


async def test_a_write_never_replaces_a_newer_prediction(model):
    claim, _ = await model.shards.claim(0)
    for number in 5, 4:
        claim.commits = number
        await model.predictions.put(claim, ["k"], [document(0, claim.commits)])
    await model.predictions.delete(claim, ["k"])
    assert json.loads(await model.predictions.get("k"))["commit"] == 5


async def test_a_fenced_owner_cannot_bring_back_a_deleted_prediction(model):
    claim, _ = await model.shards.claim(0)
    await model.shards.fence()
    await model.predictions.put(claim, ["k"], [document(0, 0)])
    assert await model.predictions.get("k") is None


async def test_a_key_of_another_shard_is_reported_and_left_alone(model):
    (first, _), (second, _) = await model.shards.claim(0), await model.shards.claim(1)
    await model.predictions.put(first, ["k"], [document(0, 0)])
    assert await model.predictions.put(second, ["j", "k"], [document(1, 0)] * 2) == ["k"]
    assert await model.predictions.get("k") == document(0, 0)


async def test_parameters_that_go_missing_are_noticed(model, store):
    async with model.parameters.lease.if_free() as token:
        await model.parameters.write(
            token, VersionHistory(), Update(VersionHistory(VERSION.info), VERSION)
        )
    await store.redis.delete(*await store.redis.keys(store.key("*parameters")))
    with pytest.raises(StateError, match="missing"):
        await model.parameters.versions()
    await model.parameters.clear()
    assert await model.parameters.versions() == VersionHistory()


def test_the_embedded_server_is_shared_and_keeps_its_data(tmp_path):
    with embedded_redis(tmp_path) as url:
        with embedded_redis(tmp_path) as same:
            redis.from_url(same).set("kept", "yes")
        assert redis.from_url(url).ping()
    with pytest.raises(redis.ConnectionError):
        redis.from_url(url).ping()
    with embedded_redis(tmp_path) as again:
        assert (again, redis.from_url(again).get("kept")) == (url, b"yes")


async def test_a_summary_for_other_horizons_is_not_merged(model, store):
    await commit((await model.shards.claim(0))[0], Shard.new(SETTINGS, VERSION))
    other = ModelStore(
        store, "m", SETTINGS.model_copy(update={"horizons": ("5m", "1h")}), {"key": "user"}
    )
    assert (await model.shards.summaries())[0].summary and not (await other.shards.summaries())[
        0
    ].summary


async def test_erasing_a_key_rewrites_little_of_a_large_shard(model, store):
    shard = shard_after(VERSION.model, simulated(VERSION.model, 5_000, 300))

    async def bytes_sent(work):
        before = (await store.redis.info("stats"))["total_net_input_bytes"]
        await work
        return (await store.redis.info("stats"))["total_net_input_bytes"] - before

    everything = await bytes_sent(commit((await model.shards.claim(0))[0], shard))
    erasing = edit_shard(model, 0, lambda shard: shard.erase("k7"), hashed(["k7"]).tobytes())
    assert await bytes_sent(erasing) < everything / 10
    erased = Shard.restored(SETTINGS, VERSION, await model.shards.snapshot(0))
    assert erased.keys.slot_of("k7") is None and len(erased.keys) == len(shard.keys) - 1


async def test_letters_that_come_while_others_are_edited_stay(store):
    letters = DeadLetterStore(store, 10)
    await letters.add([b"one", b"two", b"one"])
    read = await letters.all()
    await letters.add([b"meanwhile"])
    await letters.edit({read[0]: None, read[1]: b"edited"})
    assert await letters.all() == [b"edited", b"meanwhile"]
