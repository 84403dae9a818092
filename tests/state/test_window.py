import numpy as np

from state.versions import Version, VersionInfo
from state.window.history import whole_buckets
from state.window.statistics import BUCKETS
from tests.support.worlds import START, past_of, settings_for, shard_after, simulated, window_sums


def posts(times, keys):
    return {
        "time": START + np.array(times, float),
        "key": np.array(keys, object),
        "type": np.full(len(keys), "a", object),
    }


def test_silent_keys_count_as_exposure_until_they_expire():
    model = settings_for("hawkes", window="1d", key_ttl="100s").model()
    shard = shard_after(model, [posts([0, 50, 60, 500], ["a", "a", "b", "a"])])
    shard.elapse(START + 10_000)
    sums = window_sums(shard)
    assert (sums.total("key_seconds"), sums.total("departures")) == (150 + 100 + 100, 3)
    assert (len(shard.keys), sorted(shard.names.take_expired())) == (0, ["a", "b"])


def test_a_key_that_comes_back_starts_afresh_and_is_not_withdrawn():
    model = settings_for("hawkes", key_ttl="100s").model()
    shard = shard_after(model, [posts([0, 100, 201], ["a"] * 3)])
    assert (
        shard.keys.table.rows["seen"][shard.keys.slot_of("a")] == 1
        and not shard.names.take_expired()
    )


def test_the_window_holds_its_span_and_no_more():
    model = settings_for("hawkes", window="10m").model().example()
    shard = shard_after(model, inputs := simulated(model, 20, 5_000), batches=30)
    extent = shard.head.extent
    assert len(extent.buckets) == BUCKETS + 1 and window_sums(shard).total("seconds") == 600
    assert extent.held == (inputs[0]["time"] >= extent.buckets[0].start).sum()


def test_a_gap_of_years_is_crossed_in_a_few_buckets():
    shard = shard_after(settings_for("hawkes", window="1m").model(), [posts([0, 1e8], ["a", "b"])])
    assert shard.head.extent.buckets[-1].number < 5 and shard.head.extent.held == 1


def test_tables_stop_growing_when_keys_turn_over():
    model = settings_for("hawkes", window="100s", key_ttl="50s").model()

    def rows_after(events):
        shard = shard_after(
            model, [posts(range(events), list(map(str, range(events))))], events // 20
        )
        return sum(map(len, shard.snapshot().tables.named.values()))

    assert rows_after(4_000) < 1.1 * rows_after(1_000)


def test_the_span_of_the_statistics_is_reported_when_a_change_of_layout_cuts_it():
    settings = settings_for("hawkes", window="1h", max_window_events=1_000)
    model = settings.model().example()
    shard = shard_after(model, simulated(model, 50, 3_000), batches=30)
    assert min(shard.held_s, shard.window.statistics.covered_s) > 2_990
    past, refitted = (
        past_of(shard),
        settings_for("hawkes", rank=2).model().fit([past_of(shard).held.history()]),
    )
    shard.adopt(Version(VersionInfo(2, fit=2), refitted))
    shard.install(
        whole_buckets(shard.head, refitted.layout, past.held.start, [past.replayed(refitted)])
    )
    newest_s = shard.head.clock - past.held.start
    assert newest_s - 300 < shard.window.statistics.covered_s <= newest_s < 1_000
