import copy
from itertools import pairwise

import numpy as np
import pytest

from models.core.events import hashed
from models.durations import DAY, HOUR
from state.conversions.estimates import WHOLE
from state.conversions.log import CONVERSIONS
from state.conversions.triangle import Periods
from state.shard import Shard
from state.snapshot import Snapshot
from state.store.resharding import resharded
from state.versions import VersionHistory
from streamer.config.pipeline import model_settings
from streamer.evaluation.delay_rules import ClickHistory
from streamer.monitoring.gauges import Gauges
from streamer.monitoring.status import Assignment, ModelStatus, WorkerStatus
from tests.support.attributed import MODEL, campaigns
from tests.support.logs import MONDAY
from tests.support.worlds import between, learned

SETTINGS = model_settings(MODEL)
WORLD = campaigns(4, 4_000, repeat=0.1)
# Some are dated before their clicks, as they are if they have only a local date.
WORLD.converted_at[::40] = WORLD.time[WORLD.click[::40]] - HOUR / 2
FITTED, END = MONDAY + 1.5 * DAY, MONDAY + 4 * DAY


def reopened(shard, settings=SETTINGS, *, without_log=False):
    tables = shard.snapshot().tables.copy()
    if without_log:
        tables.within(CONVERSIONS).clear()
    return Shard.restored(settings, shard.version, Snapshot(copy.deepcopy(shard.head), tables))


def read(shard, start, end, inputs=WORLD.inputs):
    shard.advance(between(inputs, start, end))
    return shard


def known(shard):
    return shard.conversions.known(shard.head)


def gauges(*shards):
    status = WorkerStatus(1.0)
    status.assignment = lambda: Assignment(
        models={"m": ModelStatus(shards, [NoScores], VersionHistory(), None)}
    )
    return {
        (family.name.removeprefix("streamer_"), *list(sample.labels.values())[1:]): sample.value
        for family in Gauges(status).collect()
        for sample in family.samples
        if family.name.startswith(("streamer_click_", "streamer_conversion_"))
    }


class NoScores:
    rescaled = np.zeros(0)


@pytest.fixture(scope="module")
def young():
    shard = learned(SETTINGS, [columns for _, columns in between(WORLD.inputs, 0, FITTED)])
    shard.forecasts.skip_to(END + DAY)  # Volumes are not what is tested here.
    return shard


@pytest.fixture(scope="module")
def shard(young):
    return read(reopened(young), FITTED, END)


def test_outcomes_and_baselines_are_those_of_the_whole_log(shard):
    found, links = known(shard), WORLD.links
    links = links.take(WORLD.converted_at < END)
    assert len(found.pending) > 50 and len(found.rate) > 50
    for entries, names in (found.pending, ["came"]), (found.rate, ["clicks", "converted"]):
        for entry in entries:
            key, now = entry["key"], entry["time"]
            clicks = WORLD.time[(hashed(WORLD.key) == key) | (key == WHOLE)]
            log = ClickHistory.of(clicks, links.take((links.key == key) | (key == WHOLE)), DAY, DAY)
            assert [entry[n] for n in names] == [log.outcomes(now, 4 * HOUR)[n] for n in names]
            if key == WHOLE:
                ladder = entry["pending_chain_ladder"], entry["rate_chain_ladder"]
                assert ladder == pytest.approx(log.chain_ladder(now, Periods(HOUR, 25, 24)), 0.02)
                survival = entry["pending_kaplan_meier"], entry["rate_kaplan_meier"]
                assert survival == pytest.approx(log.kaplan_meier(now), 0.1)
    converted = np.isin(found.clicks["id"], links.click_id)
    assert len(converted) > 2_000 and (found.clicks["converted"] == converted).all()


def test_only_outcomes_that_have_had_time_to_come_are_scored(young, shard):
    assert gauges(young) == {}
    for entries in known(shard)[:3]:
        assert END - DAY < entries["time"].max() < END - 12 * HOUR


def test_the_gauges_of_a_steady_feed_are_near_the_truth(shard):
    found = gauges(shard)
    for target in "pending", "rate":
        assert found["conversion_coverage_ratio", target, "keys"] > 0.7
        for predictor in "model", "kaplan_meier", "chain_ladder":
            assert abs(found["conversion_bias_ratio", target, "feed", predictor]) < 0.15
    assert ("conversion_error_ratio", "rate", "keys", "observed") in found
    assert found["click_calibration_ratio", "model"] == pytest.approx(1, abs=0.1)
    assert found["click_auc_ratio", "model"] > 0.65 > 0.55 > found["click_auc_ratio", "observed"]
    assert found["click_log_loss", "model"] < found["click_log_loss", "observed"]


def test_restarts_and_the_batch_size_change_no_score(young, shard):
    restarted = young
    for start, end in pairwise(np.linspace(FITTED, END, 8)):
        restarted = read(reopened(restarted), start, end)
    # A conversion that is read before its click counts for the baselines a little later.
    assert gauges(restarted) == pytest.approx(gauges(shard), abs=0.01)
    for name in "came", "clicks", "converted":
        assert known(restarted).rate[name].tolist() == known(shard).rate[name].tolist()
    assert set(known(restarted).clicks["id"]) == set(known(shard).clicks["id"])


def test_an_erased_key_leaves_no_entry_and_no_click(shard):
    shard, key = reopened(shard), hashed(["k1"])[0]
    assert all(key in entries["key"] for entries in known(shard)[:3])
    shard.erase("k1")
    assert not any(key in entries["key"] for entries in known(shard)[:3])


def test_resharding_keeps_the_scores(shard):
    parts = resharded([reopened(shard)], 2, lambda key: int(key[1]) % 2)
    before, apart = gauges(shard), gauges(*parts)
    back = gauges(*resharded(parts, 1, lambda key: 0))
    for after in apart, back:
        assert after.keys() == before.keys()
        for name, value in before.items():
            if "feed" not in name or "coverage" not in name[0]:
                assert after[name] == pytest.approx(value, abs=0.02 if "feed" in name else 1e-6)


def test_state_without_the_log_opens_and_gives_no_baseline_that_it_cannot_know(young):
    found = gauges(read(reopened(young, without_log=True), FITTED, END))
    assert ("conversion_error_ratio", "pending", "feed", "model") in found
    assert ("conversion_error_ratio", "pending", "feed", "chain_ladder") not in found


def test_another_window_starts_the_log_afresh(shard):
    assert gauges(reopened(shard, model_settings(MODEL | {"window": "2d"}))) == {}


def test_conversions_that_name_no_click_leave_nothing_to_score(shard):
    unnamed = {"time": np.full(300, END), "link": np.full(300, "", object)}
    shard = reopened(shard)
    shard.advance([(1, unnamed)])
    shard.elapse(END + HOUR)
    assert gauges(shard) == {}
