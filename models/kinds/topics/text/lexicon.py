"""Topics as distributions over words, which give a post its mix as it arrives."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from models.kinds.topics.text.estimators import infer
from models.numerics.arrays import Array, Floats, Ints, ints, largest, require, require_indices
from models.numerics.intmap import Rows

MIX_PARTS = 4
"""How many topics a post's mix keeps. Smaller parts are left out."""
_TOP_WORDS = 12


@dataclass(frozen=True)
class Lexicon:
    words: Ints
    spellings: tuple[str, ...]
    shares: Floats
    """`[word, topic]`. Each topic's column sums to one."""
    interests: Floats
    """`[author, topic]`"""
    concentration: float
    """How many words of a post its author's interests count for."""

    @cached_property
    def rows(self) -> Rows:
        return Rows(self.words)

    @cached_property
    def top_words(self) -> list[list[str]]:
        """Each topic's words, ranked by how they set it apart, so that common words sink."""
        usual = self.shares @ self.interests.mean(axis=0)
        distinct = self.shares * np.log(self.shares / usual[:, None] + 0.01)
        ranked = np.argsort(-distinct, axis=0, kind="stable")[: 2 * _TOP_WORDS].T
        spelled = ((self.spellings[row] for row in rows) for rows in ranked)
        return [list(filter(None, words))[:_TOP_WORDS] for words in spelled]

    def mixes(self, words: Array, authors: Ints) -> Floats:
        """Infer each post's shares of the topics, `[post, topic]`."""
        priors, nothing = self.interests[authors], np.zeros((0, 0))
        rows = word_rows(self.rows, words)
        counts = infer(rows, self.shares, self.concentration * priors, nothing, nothing)
        return as_mixes(counts, priors)

    def verify(self, authors: int, topics: int) -> None:
        require_indices("words", self.words, (len(self.spellings),), 1, 2**32)
        require("shares", self.shares, (len(self.spellings), topics), 1e-300)
        require("interests", self.interests, (authors, topics), 1e-300)
        require("concentration", self.concentration, (), 1e-6)


def word_rows(vocabulary: Rows, words: Array) -> Array:
    """Look up `words[post, n]`. Most places are empty, and including those would take a GB."""
    rows, used = np.full(words.shape, vocabulary(ints([0]))[0], np.int32), words > 0
    rows[used] = vocabulary(ints(words[used]))
    return rows


def as_mixes(counts: Floats, priors: Floats) -> Floats:
    """Normalise counts. A little of the prior gives a mix to posts with no known words."""
    mixes = counts + 0.1 * priors
    return mixes / mixes.sum(axis=1, keepdims=True)


def main_parts(mixes: Floats) -> tuple[Ints, Floats]:
    topics = ints(largest(mixes, MIX_PARTS))
    shares = np.take_along_axis(mixes, topics, 1)
    return topics, shares / shares.sum(axis=1, keepdims=True)
