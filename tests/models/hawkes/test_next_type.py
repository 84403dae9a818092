from dataclasses import replace

import numpy as np
import pytest
from scipy.stats import kstest

from models.core.contract import Outcome
from models.core.events import hashed
from models.kinds.hawkes import contexts as contexts_module
from models.kinds.hawkes.contexts import moments_before
from models.kinds.hawkes.latest import Latest
from models.kinds.hawkes.next_type.chain import Chain
from models.kinds.hawkes.next_type.features import CHAIN, TRAITS, Design
from models.kinds.hawkes.next_type.regression import Examples, Weights, loss, penalty
from models.process.traces import Traces
from state.shard import Shard
from state.store.export import exported, imported
from state.versions import Version, VersionInfo
from streamer.evaluation.type_rules import rule_placings
from tests.support.feeds import named
from tests.support.worlds import (
    START,
    between,
    of_keys,
    past_of,
    settings_for,
    shard_after,
    simulated,
)


def finished(settings, inputs):
    histories = [past_of(shard_after(settings.model(), inputs)).held.history()]
    return settings.model().fit(histories).finish(histories, thorough=True)


def assessed(model, inputs, batches=1):
    """By field: the scores on all events but arrivals, in order."""
    shard, parts, done = Shard.new(model.settings, Version(VersionInfo(1, fit=1), model)), [], 0

    def examine(batch):
        nonlocal done
        for v in shard.keyed.score(batch, ~batch.arrival, thorough=True):
            timed = {"rank_at_time": v.at_time.rank, "probability_at_time": v.at_time.probability}
            parts.append(
                {"row": done + v.rows, "rescaled": v.rescaled, **v.ahead._asdict(), **timed}
            )
        done += len(batch.slot)

    shard.keyed.on_batch = examine
    for rows in np.array_split(np.arange(len(inputs[0]["time"])), batches):
        shard.advance([(0, {name: column[rows] for name, column in inputs[0].items()})])
    joined = {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}
    return {name: column[np.argsort(joined["row"])] for name, column in joined.items()}


def walks(following, keys, steps, seed=0):
    """Each key's next type is `following(rng, last two types)`, after a gap that says nothing."""
    rng, types = np.random.default_rng(seed), np.zeros((steps + 2, keys), int)
    for step in range(2, steps + 2):
        types[step] = following(rng, types[step - 1], types[step - 2])
    times = (
        rng.exponential(30, (steps, keys)).cumsum(axis=0) + rng.uniform(0, 5_000, keys)
    ).ravel()
    order, names = np.argsort(times), np.tile(np.arange(keys), steps).astype(str).astype(object)
    return [
        {
            "time": times[order] + START,
            "key": names[order],
            "type": types[2:].ravel().astype(str).astype(object)[order],
        }
    ]


def second_order(rng, last, prior):
    return np.where(rng.random(len(last)) < 0.8, (prior + 1) % 4, rng.integers(4, size=len(last)))


def many_pages(rng, last, prior):
    return np.where(
        rng.random(len(last)) < 0.6, (7 * last + 3) % 300, rng.integers(300, size=len(last))
    )


@pytest.fixture(scope="module")
def pages():
    settings = settings_for("hawkes", rank=2, timescales=["16s", "5m"], top=300)
    return finished(settings, walks(many_pages, 300, 30))


@pytest.mark.parametrize("entries", [7, 200_000])
def test_contexts_are_sums_over_each_keys_earlier_events(entries, monkeypatch):
    monkeypatch.setattr(contexts_module, "_ENTRIES_AT_ONCE", entries)
    model = settings_for("hawkes", window="10m").model().example()
    (columns,), rates = simulated(model, 3, 1_500, grid_s=2.0), model.settings.rates
    history = past_of(shard_after(model, [columns])).held.history()
    batch, origin, checked = history.batch, history.origin.copy(), 0
    chosen = np.arange(len(batch.slot)) % 3 > 0
    ordered = [np.flatnonzero(columns["key"] == key) for key in dict.fromkeys(columns["key"])]
    by_end = {columns["time"][rows[-1]]: rows for rows in ordered}
    for rows, contexts, gaps_s in moments_before(
        Traces(origin, rates), Latest(origin), batch, chosen
    ):
        for n, row in enumerate(rows):
            life = np.flatnonzero(batch.slot == batch.slot[row])
            earlier = by_end[batch.events["time"][life[-1]]][: row - life[-1] - 1]
            times, types = columns["time"][earlier], columns["type"][earlier]
            assert gaps_s[n] == batch.events["time"][row] - times[-1]
            assert [history.types[t] for t in contexts.last_types[n]] == [types[-1], types[-2]]
            for entry in range(*contexts.bounds[n : n + 2]):
                ages_s = times[-1] - times[types == history.types[contexts.types[entry]]]
                assert contexts.totals[entry] == len(ages_s)
                expected = np.exp(-np.outer(ages_s, rates)).sum(axis=0)
                np.testing.assert_allclose(contexts.counts[entry], expected, rtol=1e-9, atol=1e-30)
            checked += 1
    assert checked == chosen.sum()


def test_the_loss_and_its_gradient_agree_with_a_plain_softmax():
    rng = np.random.default_rng(0)
    features, traits = rng.normal(size=(50, 6)), rng.normal(size=(50, 5, TRAITS))
    classes, answers = rng.integers(3, size=(50, 5)), rng.integers(4, size=50)
    classes[::2, 4] = -1
    point, move = (Weights(rng.normal(size=(6, 3)), rng.normal(size=TRAITS)) for _ in range(2))

    def plain(step):
        by_class, shared = (at + step * along for at, along in zip(point, move, strict=True))
        odds = np.exp(np.take_along_axis(features @ by_class, classes, 1) + traits @ shared) * (
            classes >= 0
        )
        ridge = 2 * (by_class**2).sum() + 4 * ((shared - np.eye(TRAITS)[CHAIN]) ** 2).sum()
        return ridge / 2 - np.log(odds[np.arange(50), answers] / odds.sum(axis=1)).sum()

    value, gradient = loss(Examples(Design(features, classes, traits), answers), point)
    charge, pull = penalty(point, 2.0)
    assert value + charge == pytest.approx(plain(0))
    assert sum(map(np.vdot, map(np.add, gradient, pull), move)) == pytest.approx(
        (plain(1e-6) - plain(-1e-6)) / 2e-6, rel=1e-6
    )


def test_the_layer_learns_what_depends_on_the_last_but_one_type():
    model = finished(settings_for("hawkes"), walks(second_order, 200, 40))
    unseen = walks(second_order, 100, 40, seed=1)
    bare = model.with_parameters(replace(model.parameters, layer=None))
    ours, theirs = assessed(model, unseen), assessed(bare, unseen)
    assert (ours["rank"] == 1).mean() > 0.81 > 0.5 > (theirs["rank"] == 1).mean()
    assert ours["confidence"].mean() == pytest.approx((ours["rank"] == 1).mean(), abs=0.03)


def turning_with_the_wait(unit_s, seed):
    """Of two types, a long wait repeats the last and a short one changes it, nine times in ten."""
    rng, shape = np.random.default_rng(seed), (30, 150)
    is_long = rng.random(shape) < 0.5
    gaps_s = unit_s * np.where(is_long, 16, 1) * rng.lognormal(0, 0.3, shape)
    types = np.cumsum(is_long == (rng.random(shape) < 0.1), axis=0).ravel() % 2
    times, keys = gaps_s.cumsum(axis=0).ravel(), np.tile(np.arange(shape[1]), shape[0])
    order = np.argsort(times)
    columns = {"key": named("k", keys), "type": named("t", types), "time": START + times}
    return [{name: column[order] for name, column in columns.items()}]


@pytest.mark.parametrize("unit_s", [2.0, 500.0])
def test_the_layer_learns_that_what_a_wait_means_depends_on_the_last_type(unit_s):
    # No decayed count can stand in for the wait, as these timescales are far too long.
    settings = settings_for("hawkes", timescales=["2d", "7d"], window="30d", key_ttl="30d")
    model = finished(settings, turning_with_the_wait(unit_s, 0))
    assert (assessed(model, turning_with_the_wait(unit_s, 1))["rank_at_time"] == 1).mean() > 0.88


def test_among_hundreds_of_types_it_does_as_well_as_a_markov_chain(pages):
    assert (assessed(pages, walks(many_pages, 100, 30, seed=1))["rank"] == 1).mean() > 0.57


def fixed_order(rng, last, prior):
    return np.where(rng.random(len(last)) < 0.9, (last + 1) % 6, 0)


def sparse_chain(types):
    rows = np.random.default_rng(0).dirichlet(np.full(types, 0.1), types).cumsum(axis=1)
    return lambda rng, last, prior: (rng.random((len(last), 1)) > rows[last, :-1]).sum(axis=1)


@pytest.mark.parametrize(
    ("following", "keys"),
    [(fixed_order, 4), (fixed_order, 30), (sparse_chain(20), 100), (sparse_chain(80), 200)],
)
def test_on_a_small_log_it_does_as_well_as_a_markov_chain(following, keys):
    (seen,), (unseen,) = walks(following, keys, 10), walks(following, 200, 10, seed=1)
    ours = assessed(finished(settings_for("hawkes", timescales=["16s", "5m"]), [seen]), [unseen])
    types = hashed(np.append(seen["type"], unseen["type"]))
    owners = hashed(np.append(seen["key"], unseen["key"] + "'"))
    learned = np.arange(len(types)) < len(seen["type"])
    rules = rule_placings(Outcome(types, owners), ours["row"] + learned.sum(), learned)
    (chances, ranks), known = rules["markov"], np.isin(ours["actual"], seen["type"])
    assert np.log(ours["probability"][known] / chances[known]).mean() > -0.01
    for rank in ours["rank"], ours["rank_at_time"]:
        assert (rank == 1).mean() > (ranks == 1).mean() - 0.01


def test_leaving_an_event_out_of_a_chain_is_never_having_counted_it():
    pairs, counts, events = (
        np.array([1, 2, 4, 9]),
        np.array([3.0, 1, 2, 5]),
        np.array([2.0, 8, 1, 0]),
    )
    chain = replace(Chain.of(pairs, counts, events), strength=2.0, discount=0.4)
    for gone, (last, came) in enumerate(zip(*np.divmod(pairs[:, None], 4), strict=True)):
        fewer, types = counts - np.eye(4)[gone], np.arange(4)[None]
        other = Chain.of(pairs[fewer > 0], fewer[fewer > 0], events - (types[0] == came))
        expected = replace(other, strength=2.0, discount=0.4).chances(last, types)
        assert chain.chances(last, types, came) == pytest.approx(expected)
        assert expected.sum() == pytest.approx(1)


def test_every_refit_counts_the_chain_again_though_the_weights_stay():
    settings, (columns,) = settings_for("hawkes"), walks(fixed_order, 100, 10)
    model = finished(settings, [{name: column[:-30] for name, column in columns.items()}])
    histories = [past_of(shard_after(model, [columns])).held.history()]
    old, new = model.parameters.layer, model.fit(histories).finish(histories).parameters.layer
    assert new.weights is old.weights and old.chain.counts.sum() < new.chain.counts.sum() == 900


def test_the_chain_counts_an_event_that_follows_one_from_before_the_window():
    settings = settings_for("hawkes", window="2m")
    history = past_of(shard_after(settings.model(), walks(fixed_order, 500, 10))).held.history()
    chain = settings.model().fit([history]).finish([history]).parameters.layer.chain
    assert chain.counts.sum() == (~history.batch.arrival).sum()


def test_a_layer_that_was_stored_without_a_chain_needs_none(pages):
    layer, unseen = pages.parameters.layer, walks(many_pages, 5, 10, seed=1)
    shared = np.array([1.0, -0.2, 0.3, 0.1, 0.9, -0.4, 0.0])
    layers = replace(layer, shared=shared[:CHAIN], chain=None), replace(layer, shared=shared)
    old, new = (pages.with_parameters(replace(pages.parameters, layer=each)) for each in layers)
    old.verify()
    assert assessed(old, unseen)["probability"] == pytest.approx(
        assessed(new, unseen)["probability"]
    )


def test_a_layer_that_was_stored_without_slopes_predicts_as_if_they_were_zero(pages):
    layer, unseen = pages.parameters.layer, walks(many_pages, 5, 10, seed=1)
    weights = np.random.default_rng(0).normal(0, 0.1, layer.weights.shape)
    slopes = 2 * weights.shape[1]
    weights[-slopes:] = 0.0
    layers = (
        replace(layer, weights=weights[:-slopes], usual_gap_s=None),
        replace(layer, weights=weights),
    )
    old, new = (pages.with_parameters(replace(pages.parameters, layer=each)) for each in layers)
    old.verify()
    assert assessed(old, unseen)["probability"] == pytest.approx(
        assessed(new, unseen)["probability"]
    )


def test_a_true_hawkes_process_gets_no_layer_and_uniform_rescaled_gaps():
    truth = settings_for("hawkes").model().example()
    inputs = simulated(truth, 10, 15_000)
    assert finished(truth.settings, inputs).parameters.layer is None
    assert kstest(assessed(truth, inputs)["rescaled"], "uniform").pvalue > 0.01
    hasty = truth.with_parameters(replace(truth.parameters, baseline=2 * truth.parameters.baseline))
    assert kstest(assessed(hasty, inputs)["rescaled"], "uniform").pvalue < 1e-9


@pytest.mark.parametrize("top", [300, 3])
@pytest.mark.parametrize("layered", [True, False])
def test_a_verdict_is_what_was_published_after_the_previous_event(pages, top, layered):
    p = pages.parameters if layered else replace(pages.parameters, layer=None)
    model, (columns,) = (
        replace(pages, top=top, parameters=p),
        walks(many_pages, 1, 25, seed=2),
    )
    scores = assessed(model, [columns], batches=3)
    for n, (time, actual) in enumerate(zip(columns["time"][1:], columns["type"][1:], strict=True)):
        ranking = of_keys(shard_after(model, [between([columns], 0, time)[0][1]]))["next"]
        names, chances = ranking.names[0].tolist(), ranking.values[0]
        assert scores["predicted"][n] == names[0] and chances.sum() <= 1 + 1e-9
        assert (scores["rank"][n] <= top) == (actual in names)
        if actual in names:
            assert scores["rank"][n] == names.index(actual) + 1
            assert scores["probability"][n] == pytest.approx(chances[names.index(actual)], rel=1e-4)


def test_with_the_time_known_and_no_layer_the_chance_is_the_share_of_the_intensity():
    model = settings_for("hawkes").model().example()
    p, (columns,) = model.parameters, simulated(model, 1, 1_000)
    times, types, matrix = columns["time"], p.rows(columns["type"]), p.matrix(np.arange(3))
    for n, chance in enumerate(assessed(model, [columns])["probability_at_time"], 1):
        intensity = p.baseline + np.exp(-(times[n] - times[:n]) / 4) / 4 @ matrix[types[:n]]
        assert chance == pytest.approx(intensity[types[n]] / intensity.sum())


def test_a_type_that_is_newer_than_the_layer_can_be_predicted_and_scored(pages):
    (columns,) = walks(many_pages, 1, 10)
    columns["type"][4:] = "novel"
    assert (
        assessed(pages, [columns])["probability"][3]
        == 0
        < assessed(pages, [columns])["probability"][-1]
    )
    assert "novel" in of_keys(shard_after(pages, [columns]))["next"].names


def test_a_layer_survives_export_and_is_trained_again_only_on_enough_news(pages):
    inputs = walks(many_pages, 300, 30)
    again = imported(
        pages.settings, exported(pages.settings, Version(VersionInfo(), pages)), "file"
    ).model
    assert again.parameters.layer.weights.tolist() == pages.parameters.layer.weights.tolist()
    assert again.finish([past_of(shard_after(again, inputs)).held.history()]) is again


def test_a_layer_is_trained_again_when_events_are_left_out_or_a_new_type_spreads():
    settings, (columns,) = settings_for("hawkes"), walks(second_order, 100, 30)
    model = finished(settings, [columns])
    fewer = {name: column[:2_000] for name, column in columns.items()}
    more = {name: np.append(column, column[-200:]) for name, column in columns.items()}
    more["time"][-200:], more["type"][-200:] = more["time"][-200:] + 3_600, "new"
    for changed in fewer, more:
        histories = [past_of(shard_after(model, [changed])).held.history()]
        assert model.fit(histories).finish(histories).parameters.layer is not model.parameters.layer
