from dataclasses import replace

import numpy as np
import pytest
from scipy.stats import spearmanr

from models.fitting.grouping import Labels, best_count, following, graph_of, spectral_groups
from models.kinds.communities.inference import Inference
from tests.support.worlds import START, fitted, past_of, settings_for, shard_after, simulated

UNKEYED = {"events": {"source": "posts", "type": "user"}, "timescales": ["1s", "1m"]}


def truth(**changes):
    return settings_for("communities", **UNKEYED, window="30d", **changes).model().example()


def history(model, inputs):
    return past_of(shard_after(model, inputs)).held.history()


def partition(model):
    membership = model.describe()["membership"]
    return {frozenset(m for m in membership if membership[m] == g) for g in membership.values()}


@pytest.fixture(scope="module")
def fit():
    return fitted(truth().settings, simulated(truth(), 1, 400_000))


def test_expected_counts_are_those_of_sharing_each_post_among_all_before():
    model = truth()
    (posts,) = inputs = simulated(model, 1, 4_000, grid_s=1.0)
    frame, w = model.parameters.frame, model.parameters.groups.weights
    counts = Inference(frame, [history(model, inputs)]).counts(w)[1]

    z, members, times = w.geometric_means, frame.rows(posts["type"]), posts["time"]
    target, source, own = np.zeros_like(z), np.zeros_like(z), np.zeros(len(z))
    for time, i in zip(times[1:], members[1:], strict=True):
        js = members[times < time]
        fired = frame.rates * np.exp(-np.outer(time - times[times < time], frame.rates))
        shared = ((js != i) * w.celebrity[js] * (fired @ w.kernel))[:, None] * z[js] * z[i]
        itself = (js == i) @ fired @ w.own[i]
        intensity = w.baseline[i] + itself + shared.sum()
        own[i] += itself / intensity
        target[i] += shared.sum(axis=0) / intensity
        np.add.at(source, js, shared / intensity)
    for ours, theirs in (counts.target, target), (counts.source, source), (counts.own.sum(1), own):
        np.testing.assert_allclose(ours, theirs, rtol=1e-4, atol=1e-4)


def test_each_step_raises_the_bound():
    model = truth()
    inference = Inference(model.parameters.frame, [history(model, simulated(model, 1, 30_000))])
    w, bounds = model.parameters.groups.weights, []
    w = replace(w, shape=w.shape * np.random.default_rng(0).uniform(0.2, 3, w.shape.shape))
    for _ in range(25):
        bound, w = inference.step(w)
        bounds.append(bound)
    assert np.diff(bounds).min() > -0.05 and bounds[-1] > bounds[0] + 10


def test_the_groups_and_their_number_are_found(fit):
    assert partition(fit) == partition(truth())


def test_celebrity_and_influence_are_found(fit):
    found, true = fit.describe(), truth().describe()
    names = list(true["celebrity"])
    assert spearmanr(*([d["celebrity"][n] for n in names] for d in (found, true))).statistic > 0.8
    ours, theirs = (
        np.array([[d["excitation"][a][b] for b in names] for a in names]) for d in (found, true)
    )
    assert np.abs(ours - theirs).sum() < 0.15 * theirs.sum()
    for group in found["groups"]:
        influences = [member["influence"] for member in group["members"]]
        assert influences == sorted(influences, reverse=True) and len(influences) == 4


def test_participation_grows_surer_with_more_posts(fit):
    def widths(model):
        more = model.members()[1]["groups"].more
        assert (more["low"] < more["participation"]).all()
        return np.median(((more["high"] - more["low"]) / more["participation"])[:, 0])

    few = fitted(truth(groups=3).settings, simulated(truth(), 1, 25_000))
    assert widths(few) / widths(fit) == pytest.approx(4, rel=0.35)


@pytest.mark.parametrize("later_s", [0, 90 * 86_400], ids=["carried on", "found anew"])
def test_groups_keep_their_numbers_from_refit_to_refit(fit, later_s):
    inputs = simulated(truth(), 1, 100_000, seed=5, start=START + later_s)
    again = fit.fit([history(fit.settings.model(), inputs)])
    assert (again.parameters.groups.founding == fit.parameters.groups.founding) == (not later_s)
    assert again.describe()["membership"] == fit.describe()["membership"]


def test_members_who_ignore_each_other_are_one_group():
    rng = np.random.default_rng(0)
    names = rng.integers(30, size=6_000).astype(str).astype(object)
    posts = {"time": START + np.sort(rng.uniform(0, 60_000, 6_000)), "type": names}
    found = fitted(truth().settings, [posts]).describe()
    assert len(found["groups"]) == 1 and found["branching_ratio"] < 0.15


def test_a_number_is_never_given_to_another_group():
    merged = Labels(np.arange(3), 3).matched(np.array([[0.0, 5], [4, 0], [3, 0]]))
    assert merged.numbers.tolist() == [1, 0]
    assert merged.matched(np.array([[2.0, 1, 0], [0, 0, 5]])).numbers.tolist() == [1, 3, 0]


@pytest.mark.parametrize("peak", [1, 2, 5, 7, 11, 32])
def test_the_best_count_is_found_between_the_rungs(peak):
    assert best_count(lambda count: -abs(count - peak), 100) == peak


def test_spectral_groups_are_found_where_edges_only_run_between_them():
    ends = np.random.default_rng(0).integers(90, size=(6_000, 2))
    ends = ends[(ends[:, 0] + 1) % 3 == ends[:, 1] % 3]
    found = spectral_groups(graph_of(*ends.T, np.ones(len(ends)), 90), 3).reshape(30, 3)
    assert (found == found[0]).all() and len(set(found[0])) == 3


def test_following_links_only_near_posts_of_one_life():
    members, times = np.array([0, 1, 2, 3, 4]), np.array([0.0, 1, 500, 500, 501])
    graph = following(members, times, np.array([0, 0, 0, 0, 1]), np.ones(1), np.ones(1), 5)
    assert np.argwhere(graph.toarray()).tolist() == [[0, 1], [1, 0]]


def test_a_young_steady_feed_has_no_excitation():
    times = START + np.sort(np.random.default_rng(0).uniform(0, 3 * 86_400, 300))
    settings = settings_for("communities", **UNKEYED | {"timescales": ["1s", "7d"]}, window="7d")
    assert (
        fitted(settings, [{"time": times, "type": np.full(300, "a", object)}]).branching_ratio < 0.1
    )
