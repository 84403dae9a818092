"""Learns topics from a window's text.

A post's mix is drawn around its author's interests. How closely is learned too: at a high
concentration this is the plain author-topic model, and at a low one each post has its own subject.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np
import scipy
from scipy.special import digamma

from models.core.events import NO_NAME, word_ids
from models.fitting.grouping import graph_of, spectral_groups
from models.kinds.topics.parameters import Parameters
from models.kinds.topics.text.estimators import Gibbs, Variational, word_shares
from models.kinds.topics.text.lexicon import Lexicon, as_mixes, word_rows
from models.numerics.arrays import Array, Floats, Ints, floats, ints, largest, sum_rows
from models.numerics.intmap import Rows

if TYPE_CHECKING:
    from models.kinds.topics.settings import TopicsSettings

_SWEEPS, _SWEPT_WORDS = (8, 60), 20_000_000
"""A fresh fit sweeps until it has read `_SWEPT_WORDS`, within the bounds `_SWEEPS`."""
_COMMON, _MOST_COMMON = 0.2, 0.02
"""Words in over `_COMMON` of posts say little. Up to `_MOST_COMMON` of words are dropped."""
_PRIOR_POSTS = 2.0
_CLUSTER_BOOST = 5.0
_CONCENTRATIONS, _FIRST_CONCENTRATION, _SAMPLED_POSTS = (0.2, 1_000.0), 4.0, 5_000
_LEAST_OVERLAP = 0.3
"""The least overlap of two topics' words for one to take the other's number."""


class TopicLearner:
    def __init__(
        self, settings: "TopicsSettings", words: Array, authors: Ints, start: Lexicon | None
    ) -> None:
        self._authors, self._words = authors, _vocabulary(words, settings.max_vocabulary)
        rows = word_rows(Rows(self._words), words)
        posts = np.bincount(rows[words > 0], minlength=len(self._words) + 1)[:-1, None]
        odds = np.random.default_rng(0).gamma(10.0, size=(len(posts), settings.topic_count))
        if start:
            odds = np.vstack([start.shares, np.ones(len(odds.T))])[start.rows(self._words)]
        else:
            odds *= 1 + _CLUSTER_BOOST * _word_clusters(rows, *odds.shape)
        by_word = posts * odds / odds.sum(axis=1, keepdims=True)
        self._estimator: Gibbs | Variational = Gibbs(rows, by_word)
        self._concentration = start.concentration if start else _FIRST_CONCENTRATION
        self.mixes = np.full((len(words), settings.topic_count), 1 / settings.topic_count)
        self._sweeps = int(np.clip(_SWEPT_WORDS // (posts.sum() + 1), *_SWEEPS))
        # From a random start, mean-field inference soon sticks with two topics in one.
        for _ in range(0 if start else self._sweeps // 2):
            self._sweep(burnt_in=False)
        if settings.method == "variational":
            self._estimator = Variational(rows, self._estimator.by_word)
        for _ in range(2 if start else self._sweeps // 2):
            self._sweep(burnt_in=True)

    def improve(self, before: Floats | float = 1.0, after: Floats | None = None) -> None:
        """Sweep again, given odds of topics from earlier posts and log-odds from later ones."""
        for _ in range(self._sweeps // _SWEEPS[0]):
            self._sweep(before, after, burnt_in=True)

    def with_topics(self, p: Parameters, last: Parameters, spelled: Sequence[str]) -> Parameters:
        """Add the topics to `p`, each under the number of the topic in `last` that it resembles."""
        known = [*(last.lexicon.spellings if last.lexicon else ()), *spelled]
        spelling = dict(zip(word_ids(known).tolist(), known, strict=True))
        spellings = tuple(spelling.get(word, NO_NAME) for word in self._words.tolist())
        posted = self._posted(len(p.keys) + 1)
        interests = posted / posted.sum(axis=1, keepdims=True)
        shares = word_shares(self._estimator.by_word)
        lexicon = Lexicon(self._words, spellings, shares, interests, self._concentration)
        labels = last.labels.matched(_overlap(last.lexicon, lexicon))
        return replace(p, lexicon=lexicon, labels=labels, topics=tuple(map(str, labels.numbers)))

    def _sweep(
        self, before: Floats | float = 1.0, after: Floats | None = None, *, burnt_in: bool
    ) -> None:
        # Without the post itself, or a lone one would confirm whatever it was first given.
        others = self._posted(self._authors.max() + 1)[self._authors] - self.mixes
        priors = others.clip(1e-6) * before
        priors /= priors.sum(axis=1, keepdims=True)
        timing = np.zeros((0, 0)) if after is None else after - after.max(axis=1, keepdims=True)
        counts = self._estimator.sweep(self._concentration * priors, floats(timing).clip(-20))
        self.mixes = as_mixes(counts, priors)
        if burnt_in:
            some = slice(None, None, len(counts) // _SAMPLED_POSTS + 1)
            self._concentration = _concentration(self._concentration, counts[some], priors[some])

    def _posted(self, authors: int) -> Floats:
        usual = self.mixes.mean(axis=0) + 0.1 / self.mixes.shape[1]
        return sum_rows(self._authors, self.mixes, authors) + _PRIOR_POSTS * usual


def _vocabulary(words: Array, most: int) -> Ints:
    ids, posts = np.unique(words[words > 0], return_counts=True)
    ranked = largest(posts, (posts > 1).sum())
    common = min((posts > _COMMON * len(words)).sum(), int(_MOST_COMMON * len(ranked)))
    return ints(np.sort(ids[ranked[common:][:most]]))


def _word_clusters(rows: Array, words: int, topics: int) -> Floats:
    """Cluster words by the posts that they share, as indicators `[word, topic]`.

    From a start that is merely random, two topics often stay in one while another is split.
    """
    some = rows[:: len(rows) // _SAMPLED_POSTS + 1]
    posts, places = np.nonzero(some < words)
    entries = np.ones(len(posts)), (posts, some[posts, places])
    used = scipy.sparse.csr_array(entries, (len(some), words))
    together = (used.T @ used).tocoo()
    graph = graph_of(ints(together.row), ints(together.col), together.data, words)
    return np.eye(topics)[spectral_groups(graph, min(topics, words))] * (graph.sum(1) > 0)[:, None]


def _concentration(last: float, counts: Floats, priors: Floats) -> float:
    """One step of Minka's fixed point for a Dirichlet's precision."""
    top = (priors * (digamma(counts + last * priors) - digamma(last * priors))).sum()
    bottom = (digamma(counts.sum(axis=1) + last) - digamma(last)).sum()
    return float(np.clip(last * (top + 1e-9) / (bottom + 1e-9), *_CONCENTRATIONS))


def _overlap(old: Lexicon | None, new: Lexicon) -> Floats:
    """Return the overlap of topics' words `[old, new]`, or zero where it is too small."""
    if not old:
        return np.zeros((0, new.shares.shape[1]))
    carried = np.vstack([old.shares, np.zeros(old.shares.shape[1])])[old.rows(new.words)]
    overlap = np.sqrt(carried).T @ np.sqrt(new.shares)
    return overlap * (overlap >= _LEAST_OVERLAP)
