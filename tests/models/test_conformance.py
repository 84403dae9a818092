"""What the engine relies on, checked for every kind in the registry."""

import json
from dataclasses import replace

import numpy as np
import pytest

from models.core.events import hashed
from models.numerics.tables import Tables
from models.registry import KINDS
from state.errors import StateError
from state.head import Head
from state.shard import Shard
from state.snapshot import Snapshot
from state.store import codec, pages
from state.store.export import exported, imported
from state.versions import Version, VersionInfo
from state.window.history import whole_buckets
from tests.support.worlds import (
    START,
    assert_same_predictions,
    assert_same_sums,
    between,
    fitted,
    leaves,
    of_feed,
    of_keys,
    past_of,
    settings_for,
    shard_after,
    simulated,
    window_sums,
    with_tilted_delays,
    write,
)

VARIANTS = {kind: (kind, {}) for kind in KINDS} | {
    "onset": ("hawkes", {"baseline": "decaying"}),
    "masked": ("hawkes", {"graph": [["post", "reply"], ["reply", "share"]], "rank": 2}),
    "power-law": ("hawkes", {"kernel": "power-law", "timescales": ["1s", "5m"]}),
    "signed": ("hawkes", {"kernel": "signed", "timescales": ["1s", "5m"]}),
    "habits": ("hawkes", {}),
    "tilted": ("conversion", {}),
    "labelled": ("topics", {"events": {"source": "notes", "author": "by", "topic": "tag"}}),
    "global": ("topics", {"method": "variational", "topics": 3, "influence": "global"}),
    "binned": ("counts", {"method": "binned"}),
    "sampled": ("pairs", {"method": "bayes", "draws": 50, "timescales": ["1s", "5m"]}),
}


@pytest.fixture(params=VARIANTS)
def model(request):
    """Its window slides and its keys expire within the events below."""
    kind, changes = VARIANTS[request.param]
    model = settings_for(kind, window="20m", key_ttl="45s", **changes).model().example()
    if request.param == "habits":
        return model.with_parameters(
            replace(model.parameters, habit=np.full(3, 0.1), pace_offset_s=9.0)
        )
    return with_tilted_delays(model) if request.param == "tilted" else model


@pytest.fixture
def inputs(model):
    return simulated(model, 12, 3_000, grid_s=1.0)


def test_the_batch_size_changes_no_prediction_and_no_statistic(model, inputs):
    whole, split = shard_after(model, inputs), shard_after(model, inputs, batches=300)
    assert_same_predictions(whole, split)
    assert_same_sums(window_sums(whole), window_sums(split))


def test_equal_times_do_not_excite_each_other_across_batches(model):
    inputs = simulated(model, 2, 1_000, grid_s=20.0)
    one_by_one = Shard.new(model.settings, Version(VersionInfo(1, fit=1), model))
    one_by_one.head.fit = 1
    order = sorted(
        (t, role, row) for role, c in enumerate(inputs) for row, t in enumerate(c["time"])
    )
    for _, role, row in order:
        one_by_one.advance(
            [(role, {n: column[row : row + 1] for n, column in inputs[role].items()})]
        )
    assert_same_sums(window_sums(shard_after(model, inputs)), window_sums(one_by_one))


@pytest.mark.parametrize("kind", KINDS)
def test_late_events_are_added_at_their_true_age(kind):
    model = settings_for(kind).model().example()
    inputs = simulated(model, 5, 600)
    shuffled = Shard.new(model.settings, Version(VersionInfo(1, fit=1), model))
    for start in np.random.default_rng(0).permutation(np.arange(0, 600, 50)) + START:
        shuffled.advance(between(inputs, start, start + 50))
    assert_same_predictions(shard_after(model, inputs), shuffled)


def test_the_changed_pages_alone_restore_a_shard(model, inputs):
    shard, stored, seen = Shard.new(model.settings, Version(VersionInfo(1, fit=1), model)), {}, {}
    shard.head.fit = 1
    for start in np.arange(0, 3_000, 100) + START:
        shard.advance(between(inputs, start, start + 100))
        for name, table in shard.snapshot().tables.named.items():
            if name not in seen or seen[name].table is not table:
                seen[name], stored[name] = pages.StoredTable(table), {}
            write(seen[name], stored[name])
        # Carry on from what was stored, so that any row that was not marked is lost.
        seen = {
            name: pages.StoredTable.decoded(stored[name], name)
            for name in shard.snapshot().tables.named
        }
        head = codec.decode(codec.encode(shard.head), Head, "head")
        tables = Tables({name: each.table for name, each in seen.items()})
        shard = Shard(model.settings, shard.version, Snapshot(head, tables))
        shard.rebuild_caches()
    uninterrupted = shard_after(model, inputs)
    assert_same_predictions(uninterrupted, shard)
    assert_same_sums(window_sums(uninterrupted), window_sums(shard))


def test_a_refit_rebuilds_the_statistics_that_were_gathered_live(model):
    shard = shard_after(model, simulated(model, 12, 1_100, grid_s=1.0), batches=20)
    live = window_sums(shard)
    past = past_of(shard)
    shard.install(whole_buckets(shard.head, model.layout, past.held.start, [past.replayed(model)]))
    assert_same_sums(live, window_sums(shard))


def test_adopting_parameters_is_like_having_had_them(model, inputs):
    shard = shard_after(model.settings.model(), inputs, batches=5)
    shard.adopt(Version(VersionInfo(2, fit=2), model))
    assert_same_predictions(shard_after(model, inputs), shard)


def test_the_likelihood_of_two_shards_is_the_sum(model):
    one, two = (
        past_of(shard_after(model, simulated(model, 6, 2_000, seed=s))).held.history()
        for s in (1, 2)
    )
    both = model.log_likelihood([one, two])
    # What members bring into a history may be estimated from all histories together.
    tolerance = 1e-12 if model.settings.independent else 1e-4
    assert both == pytest.approx(
        model.log_likelihood([one]) + model.log_likelihood([two]), rel=tolerance
    )


def test_a_step_from_a_fit_stays_at_the_fit(model):
    settings = model.settings.model_copy(update={"window": 7_200.0, "key_ttl": 1e6})
    inputs = simulated(settings.model().example(), 20, 7_000)
    fit = fitted(settings, inputs)
    shard = shard_after(fit, inputs)
    histories = [past_of(shard).held.history()]
    stepped = fit.solve(window_sums(shard))
    assert stepped.log_likelihood(histories) == pytest.approx(fit.log_likelihood(histories), abs=3)


@pytest.mark.parametrize("kind", KINDS)
def test_a_step_from_wrong_parameters_gains_much_of_what_they_lack(kind):
    settings = settings_for(kind, window="2h")
    inputs = simulated(settings.model().example(), 20, 7_000)
    # The same events at a third of the pace give the right types and groups, and the wrong rates.
    slowed = [columns | {"time": START + 3 * (columns["time"] - START)} for columns in inputs]
    wrong = fitted(settings.model_copy(update={"window": 3 * 7_200.0}), slowed)
    wrong = settings.model().with_parameters(wrong.parameters)
    if settings.interval_s:  # Slowed counts would only have gaps, so these are larger instead.
        wrong = fitted(settings, [columns | {"value": 3 * columns["value"]} for columns in inputs])
    shard = shard_after(wrong, inputs)
    histories, stepped = [past_of(shard).held.history()], wrong.solve(window_sums(shard))
    before, after, best = (
        each.log_likelihood(histories) for each in (wrong, stepped, fitted(settings, inputs))
    )
    least = 0.15 if settings.event_form.links else 0.3  # Steps leave the delay to refits.
    assert after - before > least * (best - before) > 10


def test_a_kind_gives_outcomes_for_the_targets_that_it_declares(model, inputs):
    shard = shard_after(model, inputs)
    assert tuple(model.outcomes(past_of(shard).held.events)) == model.settings.targets


def test_a_late_event_counts_once_after_a_refit_has_rebuilt_the_statistics(model):
    inputs = simulated(model, 12, 1_100, grid_s=1.0)
    shard = shard_after(model, [part for _, part in between(inputs, 0, START + 500)])
    shard.advance(between(inputs, START + 700, START + 1_100))
    shard.advance(between(inputs, START + 500, START + 700))
    past = past_of(shard)
    shard.install(whole_buckets(shard.head, model.layout, past.held.start, [past.replayed(model)]))
    counted = [shard.window.statistics.of(bucket) for bucket in shard.head.extent.buckets]
    assert sum(each.totals.rows["events"][0] for each in counted) == shard.head.extent.held


@pytest.mark.parametrize("events", [1, 2, 5, 30])
@pytest.mark.parametrize("tied", [False, True])
def test_a_handful_of_events_gives_finite_parameters_and_predictions(model, inputs, events, tied):
    few = [{name: column[:events] for name, column in columns.items()} for columns in inputs]
    for columns in few if tied else ():
        columns["time"] = np.full(len(columns["time"]), START)
    shard = Shard.new(model.settings, Version.initial(model.settings))
    shard.advance(list(enumerate(few)))
    shard.settle()
    guess = shard.version.model.solve(window_sums(shard))
    for learned in guess, guess.fit([past_of(shard).held.history()]):
        shard.adopt(Version(VersionInfo(1), learned))
        numbers = leaves(of_keys(shard)) | leaves(of_feed(shard), "feed")
        learned.verify()
        assert all(np.isfinite(values).all() for values in numbers.values())
        json.dumps(learned.describe(), allow_nan=False)


@pytest.mark.parametrize("kind", KINDS)
def test_forecasts_are_sensible_before_the_first_fit(kind):
    settings = settings_for(kind, horizons=["10m"])
    inputs = simulated(settings.model().example(), 20, 2_400)
    shard = Shard.new(settings, Version.initial(settings))
    shard.advance(between(inputs, START, START + 1_800))
    shard.settle()
    shard.adopt(Version(VersionInfo(1), shard.version.model.solve(window_sums(shard))))
    predicted = of_feed(shard)
    for role, columns in between(inputs, START + 1_800, START + 2_400):
        mean = predicted[settings.inputs[role].name]["10m"]["mean"][0]
        came = columns["value"].sum() if settings.interval_s else len(columns["time"])
        assert mean == pytest.approx(came, rel=0.4)


def test_a_shard_whose_keys_have_all_expired_predicts_for_none(model, inputs):
    shard = shard_after(model, inputs)
    shard.elapse(START + 10_000)
    assert {len(values) for values in leaves(of_keys(shard)).values()} == {0}
    assert all(np.isfinite(values).all() for values in leaves(of_feed(shard)).values())


def test_parameters_survive_storage_and_export(model, inputs):
    fit = fitted(model.settings, inputs)
    stored = codec.decode(codec.encode(fit.parameters), type(fit.parameters), "parameters")
    assert fit.with_parameters(stored).describe() == fit.describe()
    assert_same_predictions(
        shard_after(fit, inputs), shard_after(fit.with_parameters(stored), inputs)
    )
    file = exported(model.settings, Version(VersionInfo(), fit))
    assert imported(model.settings, file, "file").model.describe() == fit.describe()


def test_a_misshapen_export_is_refused(model):
    file = json.loads(exported(model.settings, Version(VersionInfo(), model)))
    arrays = [node for node in nodes(file) if node.get("values")]
    for array in arrays:
        whole = dict(array)
        array.update(shape=[len(whole["values"]) + 1], values=[*whole["values"], 1])
        with pytest.raises(StateError, match="Cannot import"):
            imported(model.settings, json.dumps(file).encode(), "file")
        array.update(whole)
    assert len(arrays) > 4


def nodes(data):
    if isinstance(data, dict):
        yield data
        for inner in data.values():
            yield from nodes(inner)


def test_erasing_a_key_is_like_never_having_seen_it(model, inputs):
    last_key = max((c["time"][-1], c["key"][-1]) for c in inputs)[1]
    shard = shard_after(model, inputs, batches=5)
    key = next(name for name in shard.names[:] if name not in ("", last_key))
    assert shard.erase(key) and not shard.erase(key)
    stored = b"".join(t.rows.tobytes() for t in shard.snapshot().tables.named.values())
    assert hashed([key]).tobytes() not in stored and key not in shard.names[:]
    if not model.settings.independent:
        return  # What it set off in others fades, and is not taken back.
    others = [{name: column[c["key"] != key] for name, column in c.items()} for c in inputs]
    unseen = shard_after(model, others, batches=5)
    shard.head.seen = unseen.head.seen
    # The feed keeps its counts, which bursts and its own volumes are measured against.
    shard.forecasts.traffic = unseen.forecasts.traffic
    shard.head.began = unseen.head.began
    # A cohort of the whole feed keeps its first and last time, whichever key they came from.
    has_cohorts = model.settings.event_form.links
    assert_same_predictions(unseen, shard, rtol=1e-3 if has_cohorts else 1e-7)
    ours, theirs = (model.log_likelihood([past_of(s).held.history()]) for s in (shard, unseen))
    assert ours == pytest.approx(theirs, rel=1e-5 if has_cohorts else 1e-9)
