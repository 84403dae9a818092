"""A refit: the rows that the window has, any topics from its text, and then the weights."""

from collections.abc import Sequence
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from models.core.errors import NothingToLearnError
from models.core.events import History
from models.fitting.following import following
from models.fitting.grouping import spectral_groups
from models.fitting.outline import held_out_split
from models.kinds.topics.ascent import Ascent, pruned
from models.kinds.topics.graphs import Penalty
from models.kinds.topics.likelihood import Likelihood, Stretches
from models.kinds.topics.parameters import Parameters, main_parts
from models.kinds.topics.predictor import usual_rates
from models.kinds.topics.start import carried, framed
from models.kinds.topics.text.learning import Learning
from models.kinds.topics.weights import Weights
from models.numerics.arrays import Floats, Ints

if TYPE_CHECKING:
    from models.kinds.topics.settings import TopicsSettings

_CYCLES, _ROUGH_CYCLES, _COUPLED_ROUNDS = 10, 3, 3
_RANKS = 2, 4, 8, 16, 32
_PRICE_OF_A_DOUBLING = 3.0, 1e-3
"""In held-out log-likelihood: in all, and per post."""
_LEAST_POSTS = 500
_LEAST_SHARE = 0.04
_ELSEWHERE = 0.3


def fit(
    last: Parameters, settings: "TopicsSettings", histories: Sequence[History], coupled: bool = True
) -> Parameters:
    """Not `coupled`, text is read without its timing, for comparison."""
    if not any(len(history.batch.slot) for history in histories):
        raise NothingToLearnError
    p = framed(settings, histories)
    assert p.founding
    warm = bool(last.founding and not last.founding.is_outlived_by(p.founding, settings.window))
    fitting, text, mixes = _Fitting(settings, p, histories), None, None
    if settings.from_text:
        events, start = fitting.stretches.events, last.lexicon if warm else None
        text = Learning(settings, events["words"], p.author_rows(events["key"]), start)
        mixes = main_parts(text.mixes)
    if warm:
        w, p = carried(last, p), replace(p, founding=last.founding)
    else:
        w = fitting.founded(mixes)
    if text:
        for _ in range(_COUPLED_ROUNDS):
            ascent = fitting.ascent(main_parts(text.mixes))
            w = ascent.converged(w, 1)
            text.improve(*_timing(ascent.likelihood, w) if coupled else ())
        p = text.entered(p, last, histories[-1].words)
        mixes = p.mixes(fitting.stretches.events, fitting.stretches.topic_rows)
    ascent = fitting.ascent(mixes)
    return _with_weights(p, ascent.converged(w, _CYCLES), ascent.likelihood)


class _Fitting:
    def __init__(
        self, settings: "TopicsSettings", p: Parameters, histories: Sequence[History]
    ) -> None:
        self._settings, self._p, self._histories = settings, p, histories
        self.stretches = Stretches.of(p, histories)

    def ascent(self, mixes: tuple[Ints, Floats] | None) -> Ascent:
        settings, p = self._settings, self._p
        posts = self.stretches.posts(p, settings.timezone, mixes)
        likelihood = Likelihood(p, self.stretches, posts, settings.timezone)
        penalty = Penalty(settings.dated_graphs, settings.graph_penalty, p, posts)
        return Ascent(likelihood, p.weights, penalty, settings.influence == "global")

    def founded(self, mixes: tuple[Ints, Floats] | None) -> Weights:
        """From scratch: one group shows which rates matter, and is then split."""
        ascent, settings = self.ascent(mixes), self._settings
        one, posts = ascent.step(self._p.weights)[1], ascent.likelihood.posts
        for _ in range(2):
            one = pruned(ascent.converged(one, _ROUGH_CYCLES), _LEAST_SHARE)
        rank = 1 if settings.influence == "global" else settings.rank
        if rank == "auto":
            rank = self._best_rank(ascent, one) if len(posts.times) >= _LEAST_POSTS else 1
        w = _split(one, ascent, min(rank, len(self._p.keys)))
        return ascent.simplified(ascent.converged(w, _ROUGH_CYCLES))

    def _best_rank(self, whole: Ascent, one: Weights) -> int:
        """By how well a fit of the window's older part foresees the rest."""
        (split, held_out), posts = held_out_split(self._histories), whole.likelihood.posts
        older = _Fitting(self._settings, self._p, [h.before(split) for h in self._histories])
        part = older.ascent((posts.topics[posts.times < split], posts.shares[posts.times < split]))

        def score(rank: int) -> float:
            w = part.converged(_split(one, part, rank), _ROUGH_CYCLES)
            price = (_PRICE_OF_A_DOUBLING[0] + _PRICE_OF_A_DOUBLING[1] * held_out) * np.log2(rank)
            return whole.likelihood.forward(w)[0] - part.likelihood.forward(w)[0] - price

        best = score(1), 1
        for rank in _RANKS:
            if rank > min(4 * best[1], len(self._p.keys) // 2):
                break
            best = max(best, (score(rank), rank))
        return best[1]


def _split(one: Weights, ascent: Ascent, rank: int) -> Weights:
    """One group as several, by who tends to post just after whom."""
    posts, size = ascent.likelihood.posts, len(one.baseline)
    kernel = one.kernel.mean(axis=0)
    graph = following(posts.authors, posts.times, 0 * posts.lives, one.rates, kernel, size)
    shares = (1 - _ELSEWHERE) * np.eye(rank)[spectral_groups(graph, rank)] + _ELSEWHERE / rank
    target = one.target * shares
    return replace(
        one, target=target / target.sum(axis=2, keepdims=True), source=one.source * shares
    )


def _timing(window: Likelihood, w: Weights) -> tuple[Floats, Floats]:
    """`[post, topic]`: how much likelier the posts before make it, and the log of that of after."""
    posts, found = window.posts, window.forward(w, topics=True)[1]
    usual = usual_rates(w, window.into_groups(w, window.posted) / (window.seconds.sum() + 1))
    by_author = np.einsum("hjg,hgc->hjc", w.factors.source, w.offspring) * w.sway
    spent = (window.fired * w.strength[posts.channels]).sum(axis=1, keepdims=True)
    after = (
        np.log1p(window.backward(w, found)[2]) - spent * by_author[posts.channels, posts.authors]
    )
    return found.intensities / usual.sum(axis=0)[posts.authors], after


def _with_weights(p: Parameters, w: Weights, window: Likelihood) -> Parameters:
    seconds = window.seconds.sum() + 1
    volume = np.bincount(window.cells[2], window.posted, len(p.topics))
    flow = window.into_groups(w, window.posted)
    return replace(p, weights=w, flow=np.ascontiguousarray(flow) / seconds, volume=volume / seconds)
