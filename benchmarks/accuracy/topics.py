"""Pinto's two cliques, topics from simulated text, and a real forum."""

from collections.abc import Iterator
from concurrent.futures import Executor
from pathlib import Path

import numpy as np
import scipy

from benchmarks.accuracy.fitting import (
    WHOLE,
    chosen,
    filled_shard,
    fitted,
    held_out,
    history_of,
    read_log,
)
from benchmarks.accuracy.logs import Case
from benchmarks.accuracy.measures import nmi
from benchmarks.rows import Row
from models.fitting.grouping import spectral_groups
from models.kinds.hawkes.parameters import Parameters
from models.kinds.hawkes.simulate import simulate
from models.kinds.topics.fit import fit
from models.numerics.arrays import Array, Floats
from streamer.config.pipeline import model_settings

AUTHORS, TOPICS, SECONDS, RUNS = 100, 10, 50_000.0, 4
LABELLED = {"kind": "topics", "events": {"source": "log", "author": "a", "topic": "t"}} | WHOLE
TEXT = {"kind": "topics", "events": {"source": "log", "author": "a", "text": "t"}} | WHOLE

_WORDS, _POST_WORDS = 1_000, 6


def cliques(seconds: float, rng: np.random.Generator) -> tuple[dict[str, Array], Floats]:
    """Posts and the topic matrix. By `hawkes`, with a type for each author and topic."""
    influence = np.kron(np.eye(2), np.ones((AUTHORS // 2,) * 2)) * rng.random((AUTHORS, AUTHORS))
    between = rng.dirichlet(np.full(TOPICS, 0.3), TOPICS)
    matrix = np.kron(influence * 0.7 / np.abs(np.linalg.eigvals(influence)).max(), between)
    baseline = rng.uniform(0, 3e-4, len(matrix))
    truth = Parameters.from_matrix(
        [*map(str, range(len(matrix)))], np.ones(1), baseline, matrix[None]
    )
    sample = simulate(truth, rng, 1, seconds)
    authors, topics = (each.astype(str).astype(object) for each in np.divmod(sample.type, TOPICS))
    return {"time": sample.time, "key": authors, "type": topics}, between


def labelled(pool: Executor) -> Iterator[Row]:
    posts, between = cliques(2 * SECONDS, np.random.default_rng(0))
    pairs = {"time": posts["time"], "type": posts["key"] + " " + posts["type"]}
    rival = {"kind": "hawkes", "events": {"source": "log", "type": "t"}} | WHOLE
    (ours, found), (theirs, _) = pool.map(_held_out, (LABELLED, rival), (posts, pairs))
    influence = _matrix(found["author_excitation"], AUTHORS)
    groups = spectral_groups(scipy.sparse.csr_array(influence), 2)
    agreement, matrix = (
        nmi(groups, np.arange(AUTHORS) * 2 // AUTHORS),
        _matrix(found["excitation"], TOPICS),
    )
    error = np.abs(matrix / matrix.sum(axis=1, keepdims=True) - between).sum(axis=1).mean() / 2
    name = f"Pinto, two cliques, {(posts['time'] < SECONDS).sum():,} posts"
    ours_shown, beside = f"{agreement:.2f} / {error:.1%}", f"at rank {found['rank']}"
    met = agreement >= 0.9 and error <= 0.1
    yield Row(name, "NMI / a topic's children misplaced", ours_shown, beside, "0.9 / 10%", met)
    yield Row(name, "held out", f"{ours:.3f}", f"`hawkes` {theirs:.3f}", "above it", ours > theirs)


def text_run(estimator: str, coupled: bool, seed: int) -> tuple[float, float]:
    """The overlap of the found topics' words with the true ones, and NMI of the posts' topics."""
    posts = cliques(SECONDS / 5, rng := np.random.default_rng(seed))[0]
    topics, shares = posts.pop("type").astype(int), rng.dirichlet(np.full(_WORDS, 0.2), TOPICS)
    texts = (rng.choice(_WORDS, _POST_WORDS, p=shares[topic]) for topic in topics)
    posts["text"] = np.array([" ".join(f"w{word}" for word in text) for text in texts], object)
    settings = model_settings(TEXT | {"topics": TOPICS, "method": estimator})
    history = history_of(filled_shard(settings, [posts], SECONDS / 5))
    p = fit(settings.model().parameters, settings, [history], coupled)
    words = [int(spelling[1:] or 0) for spelling in p.lexicon.spellings]
    overlap = np.sqrt(shares[:, words]) @ np.sqrt(p.lexicon.shares)
    matched = overlap[scipy.optimize.linear_sum_assignment(overlap, maximize=True)]
    return matched.mean(), nmi(topics, p.mixes(history.batch.events, topics)[0][:, 0])


def from_text(pool: Executor) -> Iterator[Row]:
    for estimator in "variational", "gibbs":
        ours, apart = (
            np.mean(list(pool.map(text_run, [estimator] * RUNS, [coupled] * RUNS, range(RUNS))), 0)
            for coupled in (True, False)
        )
        yield Row(
            f"Simulated text, `{estimator}`",
            "overlap of words / NMI of posts",
            "{:.3f} / {:.3f}".format(*ours),
            "uncoupled {:.3f} / {:.3f}".format(*apart),
            "level or ahead",
            bool((ours >= apart).all()),
        )


def forum(pool: Executor, data: Path) -> Iterator[Row]:
    events = {"source": "forum_posts", "author": "author", "text": "text"}
    model = {
        "kind": "topics",
        "events": events,
        "window": "90d",
        "key_ttl": "90d",
        "refit_every": "1d",
    }
    replayed = pool.submit(Case(model).scores, data)
    tagged = [pool.submit(_agreement, data, way) for way in ("variational", "gibbs", "lda")]
    for target in "next_author", "next_topic":
        scores = replayed.result()[target]["by_predictor"]
        ours, *rules = (scores[p] for p in ("model", "most_frequent", "markov"))
        shown, usual, chain = (
            "{top_1:.1%} / {top_3:.1%} / {log_loss:.2f}".format(**each) for each in (ours, *rules)
        )
        met = all(ours[top] >= rule[top] for top in ("top_1", "top_3") for rule in rules)
        met &= all(ours["log_loss"] < rule["log_loss"] for rule in rules)
        measure = f"{target.replace('_', ' ')}: top 1 / top 3 / log-loss"
        beside = f"frequency {usual}, Markov {chain}"
        yield Row("forum_posts", measure, shown, beside, "level or ahead", met)
    *ours, lda = (f"{each.result():.2f}" for each in tagged)
    measure = "NMI with the first tag: `variational` / `gibbs`"
    yield Row("forum_posts", measure, " / ".join(ours), f"scikit-learn's LDA {lda}")


def _agreement(data: Path, estimator: str) -> float:
    """Over the posts that have tags. All are learned from."""
    log = read_log(data, "forum_posts")
    texts, tagged = log["title"] + " " + log["text"], log["tags"] != ""
    if estimator == "lda":
        from sklearn.decomposition import LatentDirichletAllocation
        from sklearn.feature_extraction.text import CountVectorizer

        counts = CountVectorizer(stop_words="english", min_df=2).fit_transform(texts)
        topics = (
            LatentDirichletAllocation(20, max_iter=50, random_state=0)
            .fit_transform(counts)
            .argmax(1)
        )
    else:
        settings = model_settings(TEXT | {"method": estimator})
        posts = {"time": log["time"], "key": log["author"], "text": texts}
        history = history_of(filled_shard(settings, [posts], log["time"][-1]))
        topics = settings.model().fit([history]).outcomes(history.batch.events)["next_topic"].actual
    return nmi(topics[tagged], [tags.split()[0] for tags in log["tags"][tagged]])


def _held_out(settings: dict, events: dict[str, Array]) -> tuple[float, dict]:
    model = fitted(model_settings(settings), chosen(events, events["time"] < SECONDS), SECONDS)
    return held_out(model, events, SECONDS, 2 * SECONDS), model.describe()


def _matrix(table: dict[str, dict[str, float]], size: int) -> Floats:
    return np.array(
        [[table[str(row)][str(column)] for column in range(size)] for row in range(size)]
    )
