"""Two estimators that share each word of a post among the topics (Pinto §3.2.3, §3.2.4).

Each keeps expected counts `by_word[word, topic]`, and its `sweep` returns counts `[post, topic]`.
`words[post, n]` are rows of the vocabulary, or beyond it for no word. `priors[post, topic]` count
like words. `timing[post, topic]`, if it has rows, is log-odds that a post's words share equally.
"""

import numpy as np

from models.numerics.arrays import Array, Floats
from models.numerics.kernels import inlined, kernel

PRIOR_WORDS = 0.05
"""The prior count of each word in each topic."""

_ROUNDS, _GIBBS_SWEEPS = 8, 4


def word_shares(by_word: Floats) -> Floats:
    return (by_word + PRIOR_WORDS) / (by_word + PRIOR_WORDS).sum(axis=0)


class Variational:
    def __init__(self, words: Array, start: Floats) -> None:
        self._words, self.by_word = words, start

    def sweep(self, priors: Floats, timing: Floats) -> Floats:
        shares = word_shares(self.by_word)
        self.by_word = np.zeros_like(self.by_word)
        return infer(self._words, shares, priors, timing, self.by_word)


class Gibbs:
    """A collapsed Gibbs sampler: the topics' words and the posts' mixes are integrated out."""

    def __init__(self, words: Array, start: Floats) -> None:
        self._words, self.by_word, self._rng = words, start, np.random.default_rng(0)
        self._topics, self._counts = np.full(words.shape, -1, np.int16), np.zeros_like(start)

    def sweep(self, priors: Floats, timing: Floats) -> Floats:
        """Resample every word a few times. The very first draws go by the `start` counts."""
        state, summed = (self._words, self._topics), np.zeros_like(self.by_word)
        if not self._counts.any():
            _draw(*state, self.by_word, self._counts, priors, timing, self._rng)
        for _ in range(_GIBBS_SWEEPS):
            by_post = _draw(*state, self._counts, self._counts, priors, timing, self._rng)
            summed += self._counts
        self.by_word = summed / _GIBBS_SWEEPS
        return by_post


@inlined
def _exp_digamma(x: float) -> float:
    y = x + 3
    return (y - 0.5 + 1 / (24 * (y - 0.5))) * np.exp(-1 / x - 1 / (x + 1) - 1 / (x + 2))


@kernel
def infer(words: Array, shares: Floats, priors: Floats, timing: Floats, by_word: Floats) -> Floats:
    """Return mean-field counts `[post, topic]`, and add them to `by_word` if it has rows."""
    size, width = shares.shape
    counts, odds, boost = np.zeros((len(words), width)), np.empty(width), np.ones(width)
    for d in range(len(words)):
        length = 0
        for w in words[d]:
            length += w < size
        for k in range(width if length and len(timing) else 0):
            boost[k] = np.exp(timing[d, k] / length)
        for turn in range(_ROUNDS if length else 0):
            for k in range(width):
                weight = _exp_digamma(priors[d, k] + counts[d, k]) if turn else priors[d, k]
                odds[k], counts[d, k] = max(weight, 1e-100) * boost[k], 0.0
            for w in words[d]:
                if w < size:
                    total = 0.0
                    for k in range(width):
                        total += odds[k] * shares[w, k]
                    for k in range(width):
                        counts[d, k] += odds[k] * shares[w, k] * (1 / total)
                    for k in range(width if turn == _ROUNDS - 1 and len(by_word) else 0):
                        by_word[w, k] += odds[k] * shares[w, k] / total
    return counts


@kernel
def _draw(
    words: Array,
    topics: Array,
    seen: Floats,
    by_word: Floats,
    priors: Floats,
    timing: Floats,
    rng: np.random.Generator,
) -> Floats:
    """Give each word a new topic by the counts `seen`, and keep `by_word` up to date."""
    size, width = by_word.shape
    counts, odds, boost = np.zeros((len(words), width)), np.empty(width), np.ones(width)
    totals, collapsed = seen.sum(axis=0) + PRIOR_WORDS * size, 1.0 * (by_word.sum() > 0)
    for d in range(len(words)):
        length = 0
        for n in range(words.shape[1]):
            length += words[d, n] < size
            if topics[d, n] >= 0:
                counts[d, topics[d, n]] += 1
        for k in range(width if length and len(timing) else 0):
            boost[k] = np.exp(timing[d, k] / length)
        for n in range(words.shape[1]):
            w, old = words[d, n], topics[d, n]
            if w >= size:
                continue
            if old >= 0:
                counts[d, old] -= 1
                by_word[w, old] -= 1
                totals[old] -= 1
            total = 0.0
            for k in range(width):
                weight = (counts[d, k] + priors[d, k]) * boost[k]
                odds[k] = weight * (seen[w, k] + PRIOR_WORDS) / totals[k]
                total += odds[k]
            new, left = 0, rng.random() * total - odds[0]
            while left > 0 and new < width - 1:
                new += 1
                left -= odds[new]
            topics[d, n] = new
            counts[d, new] += 1
            by_word[w, new] += 1
            totals[new] += collapsed
    return counts
