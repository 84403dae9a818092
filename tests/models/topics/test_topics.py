from dataclasses import replace
from datetime import UTC, datetime

import numpy as np
import pytest

from models.core.events import feature_bin
from models.kinds.topics.likelihood import JoinedHistories, Likelihood
from models.kinds.topics.weights import BY_AUTHOR
from tests.support.references import topic_intensities, topics_log_likelihood
from tests.support.worlds import (
    START,
    fitted,
    of_feed,
    of_keys,
    past_of,
    settings_for,
    shard_after,
    simulated,
    window_sums,
)

LABELLED = {"source": "notes", "author": "by", "topic": "tag"}
SHORT = {"timescales": ["1s", "4m"], "horizons": ["5m"]}


def example(events=LABELLED, **changes):
    return settings_for("topics", events=events, **SHORT | changes).model().example()


def with_weights(model, **changes):
    p = model.parameters
    return model.with_parameters(replace(p, weights=replace(p.weights, **changes)))


def on_two_networks(model, separate=False):
    """On the second, answers are slower. If `separate`, its cliques answer each other."""
    p, w = model.parameters, model.parameters.weights
    w = replace(
        w,
        presence=np.full((25, 2), 0.5),
        crossing=np.array([[0.3, 0.1], [0.05, 0.35]]),
        kernel=np.eye(len(w.rates))[[0, 2]],
    )
    if separate:
        target, source = np.hstack([w.target, w.target[..., ::-1]]), np.hstack([w.source] * 2)
        w = replace(w, target=target, source=source, between=np.hstack([w.between] * 2))
    bins = np.array([feature_bin("site", name) for name in ("chat", "blog")])
    p = replace(p, weights=w, networks=("chat", "blog"), network_bins=bins)
    return model.with_parameters(replace(p, flow=np.tile(p.flow / 2, (2, 1, 1))))


def table(described, names=None):
    return np.array([[described[a][b] for b in names or described] for a in names or described])


def within_cliques(model):
    """The share of all influence."""
    influence = table(model.describe()["author_excitation"], [f"member{n}" for n in range(24)])
    return (influence[::2, ::2].sum() + influence[1::2, 1::2].sum()) / influence.sum()


@pytest.fixture
def tangled():
    """Every part of the model is in play, with mixes, ties, and a graph that changes."""
    model = on_two_networks(
        example({"source": "n", "author": "a", "text": "t", "network": "site"}), True
    )
    inputs, rng, p = (
        simulated(model, 1, 700, grid_s=2.0),
        np.random.default_rng(0),
        model.parameters,
    )
    w = replace(p.weights, seasons=np.ones((25, 24)))
    w = replace(w, target=np.vstack([w.target] * 2), source=np.vstack([w.source] * 2))
    names = {*BY_AUTHOR, "target", "source", "between"} - {"taste", "presence"}
    w = replace(w, **{n: getattr(w, n) * rng.uniform(0.5, 1.5, getattr(w, n).shape) for n in names})
    p = replace(p, weights=w, periods=np.array([0, START + 300]), flow=np.tile(p.flow, (2, 1, 1)))
    shard = shard_after(model.with_parameters(p), inputs, batches=5)
    stretches = JoinedHistories(p, [past_of(shard).held.history()])
    return shard, w, Likelihood(p, stretches, "UTC", None)


def test_the_likelihood_is_the_plain_sum(tangled):
    shard, w, window = tangled
    expected = topics_log_likelihood(w, window.posts, window.seconds, shard.head.clock)
    assert window.forward(w)[0] == pytest.approx(expected, rel=1e-9)


def test_expected_counts_are_each_weight_times_its_gradient(tangled):
    _, w, window = tangled
    found = window.forward(w)[1]
    by_source, by_sway, _ = window.backward(w, found)
    counted = {"source": by_source, "sway": by_sway, "target": found.target}
    counted |= {"between": w.pooled(found.between, w.between)}
    for name, counts in counted.items():
        tilt = np.random.default_rng(0).normal(size=getattr(w, name).shape)
        moved = (
            replace(w, **{name: getattr(w, name) * (1 + step * tilt)}) for step in (1e-5, -1e-5)
        )
        up, down = (window.forward(each)[0] + window.compensator(each) for each in moved)
        assert counts.ravel() @ tilt.ravel() == pytest.approx((up - down) / 2e-5, rel=1e-5), name


def test_live_intensities_are_the_plain_sums(tangled):
    shard, w, window = tangled
    now, posts = shard.head.clock + 1, window.posts
    expected = topic_intensities(w, posts, len(posts.times), now, posts.seasons[-1])
    rows = shard.version.model.parameters.author_rows(shard.keys.table.rows["key"])
    np.testing.assert_allclose(of_keys(shard, now)["intensity"], expected.sum(axis=(1, 2))[rows])
    assert of_feed(shard, now)["intensity"] == pytest.approx(expected[:-1].sum())


def test_cliques_and_the_topic_matrix_are_found():
    fit = fitted(example().settings, simulated(example(), 1, 100_000))
    found, true = fit.describe(), example().describe()
    assert within_cliques(fit) > 0.9 and found["rank"] in (2, 4)
    np.testing.assert_allclose(table(found["excitation"]), table(true["excitation"]), atol=0.04)
    assert found["self_excitation"] == pytest.approx(0.15, abs=0.03)
    assert int(found["influencers"][0]["author"].removeprefix("member")) >= 18


def test_steps_alone_find_the_strengths():
    inputs, w = simulated(example(), 1, 50_000), example().parameters.weights
    stepped = with_weights(
        example(), own=w.own / 3, crossing=w.crossing / 3, between=w.between**0.3
    )
    for _ in range(10):
        stepped = stepped.solve(window_sums(shard_after(stepped, inputs)))
    found, true = stepped.describe(), example().describe()
    np.testing.assert_allclose(table(found["excitation"]), table(true["excitation"]), atol=0.04)
    assert found["self_excitation"] == pytest.approx(0.15, abs=0.03)


def test_global_influence_finds_who_sways_all_on_which_topic():
    truth, sway = example(influence="global"), np.full((25, 5), 0.5)
    sway[3, 1] = sway[8, 0] = 5.0
    plain = {"target": np.full((1, 1, 25, 1), 1 / 24), "source": np.ones((1, 1, 25, 1))}
    truth = with_weights(truth, sway=sway, **plain)
    p = fitted(truth.settings, simulated(truth, 1, 80_000)).parameters
    found = p.weights.sway * p.weights.source[0, 0]
    rows, topics = np.unravel_index(np.argsort(-found, axis=None)[:2], found.shape)
    best = {(p.authors[row], p.topics[k]) for row, k in zip(rows, topics, strict=True)}
    assert best == {("member3", "music"), ("member8", "food")}


@pytest.mark.parametrize("networks", ["shared", "separate"])
def test_each_network_has_its_timescale_and_perhaps_its_influence(networks):
    truth = example(LABELLED | {"network": "site"}, networks=networks, rank=2)
    truth = on_two_networks(truth, networks == "separate")
    fit = fitted(truth.settings, simulated(truth, 1, 150_000))
    found, p = fit.describe()["networks"], fit.parameters
    for name, seconds, stays in ("chat", 1, 0.75), ("blog", 16, 0.875):
        main = max(found[name]["timescales"], key=lambda each: each["share"])
        assert main["seconds"] == seconds and main["share"] > 0.75
        assert found[name]["sets_off"][name] == pytest.approx(stays, abs=0.07)
    f, sides = p.weights.factors, np.array([int(name[6:]) % 2 for name in p.authors])
    influence = (f.source @ f.target.swapaxes(1, 2))[p.networks.index("blog"), :-1, :-1]
    inside = influence[sides[:, None] == sides].sum() / influence.sum()
    assert inside < 0.2 if networks == "separate" else inside > 0.8


def links(same):
    names = [f"member{n}" for n in range(24)]
    return [[a, b] for i, a in enumerate(names) for j, b in enumerate(names) if same(i, j)]


def test_a_known_graph_sharpens_influence_that_few_posts_leave_vague():
    inputs, graph = simulated(example(), 1, 2_500), links(lambda i, j: i % 2 == j % 2)
    alone, told = (
        fitted(example(rank=2, **more).settings, inputs) for more in ({}, {"graph": graph})
    )
    assert 1 - within_cliques(told) < (1 - within_cliques(alone)) / 2
    assert told.branching_ratio == pytest.approx(example().branching_ratio, abs=0.12)


def test_a_graph_that_spells_authors_differently_shows_in_the_parameters():
    graph = [["member0", "member1"], ["Member2", "member 3"], ["member1", "nobody"]]
    assert example(graph=graph).describe()["authors_in_graph"] == 2


def test_influence_follows_a_graph_that_changes():
    w = example().parameters.weights
    later = with_weights(example(), target=w.target[..., ::-1])
    parts = simulated(example(), 1, 30_000) + simulated(later, 1, 30_000, start=START + 30_000)
    inputs = [{name: np.concatenate([part[name] for part in parts]) for name in parts[0]}]
    since = datetime.fromtimestamp(START + 30_000, UTC).isoformat()
    graphs = [{"since": since, "graph": links(lambda i, j: i % 2 != j % 2)}]
    settings = example(rank=2, graph=links(lambda i, j: i % 2 == j % 2), graphs=graphs).settings
    fit, one_period = fitted(settings, inputs), fitted(example(rank=2).settings, inputs)
    assert within_cliques(fit) < 0.15 < 0.3 < within_cliques(one_period)
    history = [past_of(shard_after(fit, inputs)).held.history()]
    assert fit.log_likelihood(history) > one_period.log_likelihood(history) + 300


def test_seasons_keep_a_daily_rhythm_out_of_the_excitation():
    rng = np.random.default_rng(0)
    times = np.sort(rng.uniform(0, 20 * 86_400, 6_000)) + START
    times = times[((times + 9 * 3_600) % 86_400 >= 18 * 3_600) | (rng.random(6_000) < 0.1)]
    names = rng.integers(5, size=(2, len(times))).astype(str).astype(object)
    inputs, common = [{"time": times, "key": names[0], "type": names[1]}], {"window": "30d"}
    common |= {"timezone": "Asia/Tokyo", "timescales": ["1m", "1d"]}
    flat, found = (fitted(example(seasons=n, **common).settings, inputs).describe() for n in (1, 4))
    assert found["seasons"] == pytest.approx(np.array([1, 1, 1, 10]) / 3.25, rel=0.25)
    assert found["branching_ratio"] < 0.2 < 0.5 < flat["branching_ratio"]


def test_forecasts_and_next_topics_match_what_then_comes():
    (posts,) = simulated(example(), 1, 60_000)
    shard, noted = shard_after(example(), [{n: c[:500] for n, c in posts.items()}]), []
    for start in range(500, len(posts["time"]) - 900, 25):
        shard.advance([(0, {n: c[start : start + 25] for n, c in posts.items()})])
        feed, keys, now = of_feed(shard), of_keys(shard), shard.head.clock
        soon = (posts["time"] > now) & (posts["time"] <= now + 300)
        top, author = feed["topics"][0][0], keys["intensity"].argmax()
        its = (posts["key"] == shard.names[author]) & (posts["time"] > now)
        ahead = (
            top["events"]["5m"]["mean"],
            shard.raw_forecast(shard.keys.slots, now).expected[author, 0, 0],
            keys["next"].values[author, 0],
        )
        came = (soon & (posts["type"] == top["topic"])).sum(), (soon & its).sum()
        noted.append((ahead, (*came, posts["type"][its][0] == keys["next"].names[author, 0])))
        shares = sum(topic["events"]["5m"]["mean"] for topic in feed["topics"][0])
        assert shares == pytest.approx(feed["events"]["5m"]["mean"][0], rel=1e-4)
    ahead, came = np.mean(noted, axis=0)
    assert came == pytest.approx(ahead, rel=0.12)


def test_a_topic_that_takes_off_is_trending():
    (posts,) = simulated(example(), 1, 20_000)
    posts["type"][-40:] = "sport"
    (trends,) = of_feed(shard_after(example(), [posts]))["trending"]
    assert [trend["topic"] for trend in trends] == ["sport"] and trends[0]["burst"] > 4


def test_topics_beyond_the_busiest_count_in_volumes_and_are_not_named():
    inputs = simulated(example(), 1, 10_000)
    feed = of_feed(shard_after(fitted(example(topics=2).settings, inputs), inputs))
    named = sum(topic["events"]["5m"]["mean"] for topic in feed["topics"][0])
    assert len(feed["topics"][0]) == 2 and 0.4 < named / feed["events"]["5m"]["mean"][0] < 0.7
