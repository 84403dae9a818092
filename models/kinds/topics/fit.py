"""A refit: index the window's authors, learn any topics from text, then fit the weights."""

from collections.abc import Sequence
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from models.core.errors import NothingToLearnError
from models.core.events import History
from models.fitting.grouping import following, spectral_groups
from models.fitting.outline import held_out_split
from models.kinds.topics.ascent import Ascent, pruned
from models.kinds.topics.graphs import Penalty
from models.kinds.topics.likelihood import JoinedHistories, Likelihood
from models.kinds.topics.parameters import Parameters
from models.kinds.topics.predictor import usual_rates
from models.kinds.topics.start import carried_over, initial_parameters
from models.kinds.topics.text.learning import TopicLearner
from models.kinds.topics.text.lexicon import main_parts
from models.kinds.topics.turns import Turns
from models.kinds.topics.weights import Weights
from models.numerics.arrays import Floats, Ints, floats

if TYPE_CHECKING:
    from models.kinds.topics.settings import TopicsSettings

_CYCLES, _ROUGH_CYCLES, _COUPLED_ROUNDS = 10, 3, 3
_RANKS = 2, 4, 8, 16, 32
_DOUBLING_COST, _DOUBLING_COST_PER_POST = 3.0, 1e-3
"""The held-out log-likelihood that doubling the rank must gain."""
_LEAST_POSTS = 500
_LEAST_SHARE = 0.04
_SMOOTHING = 0.3


def fit(
    last: Parameters, settings: "TopicsSettings", histories: Sequence[History], coupled: bool = True
) -> Parameters:
    """Refit from `last`. Unless `coupled`, topics ignore the posts' timing, for comparison."""
    if not any(len(history.batch.slot) for history in histories):
        raise NothingToLearnError
    p = initial_parameters(settings, histories)
    assert p.founding
    warm = bool(last.founding and not last.founding.is_stale(p.founding, settings.window))
    fitting, text, mixes = _Fitting(settings, p, histories), None, None
    if settings.from_text:
        events, start = fitting.stretches.events, last.lexicon if warm else None
        text = TopicLearner(settings, events["words"], p.author_rows(events["key"]), start)
        mixes = main_parts(text.mixes)
    if warm:
        w, p = carried_over(last, p), replace(p, founding=last.founding)
    else:
        w = fitting.from_scratch(mixes)
    if text:
        for _ in range(_COUPLED_ROUNDS):
            ascent = fitting.ascent(main_parts(text.mixes))
            w = ascent.converged(w, 1)
            text.improve(*_timing_evidence(ascent.likelihood, w) if coupled else ())
        p = text.with_topics(p, last, histories[-1].words)
        mixes = p.mixes(fitting.stretches.events, fitting.stretches.topic_rows)
    ascent = fitting.ascent(mixes)
    w, window = ascent.converged(w, _CYCLES), ascent.likelihood
    seconds = window.seconds.sum() + 1
    volume = np.bincount(window.cells[2], window.posted, len(p.topics))
    flow = floats(window.into_groups(w, window.posted))
    turns = Turns.fitted(w, window.posts)
    return replace(p, weights=w, flow=flow / seconds, volume=volume / seconds, turns=turns)


class _Fitting:
    """Sets up ascents on one window, and finds weights for it when there are none yet."""

    def __init__(
        self, settings: "TopicsSettings", p: Parameters, histories: Sequence[History]
    ) -> None:
        self._settings, self._p, self._histories = settings, p, histories
        self.stretches = JoinedHistories(p, histories)

    def ascent(self, mixes: tuple[Ints, Floats] | None) -> Ascent:
        settings, p = self._settings, self._p
        likelihood = Likelihood(p, self.stretches, settings.timezone, mixes)
        penalty = Penalty(settings.dated_graphs, settings.graph_penalty, p, likelihood.posts)
        return Ascent(likelihood, p.weights, penalty, settings.influence == "global")

    def from_scratch(self, mixes: tuple[Ints, Floats] | None) -> Weights:
        """Fit one group to find the rates that matter, and then split it."""
        ascent, settings = self.ascent(mixes), self._settings
        one, posts = ascent.step(self._p.weights)[1], ascent.likelihood.posts
        for _ in range(2):
            one = pruned(ascent.converged(one, _ROUGH_CYCLES), _LEAST_SHARE)
        rank = 1 if settings.influence == "global" else settings.rank
        if rank == "auto":
            rank = self._best_rank(ascent, one) if len(posts.times) >= _LEAST_POSTS else 1
        w = _split(one, ascent, min(rank, len(self._p.keys)))
        return ascent.without_slow_rates(ascent.converged(w, _ROUGH_CYCLES))

    def _best_rank(self, whole: Ascent, one: Weights) -> int:
        """Choose the rank at which a fit of the window's older part best predicts the rest."""
        split, held_out = held_out_split(self._histories)
        posts, cost = whole.likelihood.posts, _DOUBLING_COST + _DOUBLING_COST_PER_POST * held_out
        older = _Fitting(self._settings, self._p, [h.before(split) for h in self._histories])
        part = older.ascent((posts.topics[posts.times < split], posts.shares[posts.times < split]))

        def score(rank: int) -> float:
            w = part.converged(_split(one, part, rank), _ROUGH_CYCLES)
            gain = whole.likelihood.forward(w)[0] - part.likelihood.forward(w)[0]
            return gain - cost * np.log2(rank)

        best = score(1), 1
        for rank in _RANKS:
            if rank > min(4 * best[1], len(self._p.keys) // 2):
                break
            best = max(best, (score(rank), rank))
        return best[1]


def _split(one: Weights, ascent: Ascent, rank: int) -> Weights:
    """Split one group into `rank` groups, by who tends to post just after whom."""
    posts, size = ascent.likelihood.posts, len(one.baseline)
    kernel = one.kernel.mean(axis=0)
    graph = following(posts.authors, posts.times, 0 * posts.lives, one.rates, kernel, size)
    shares = (1 - _SMOOTHING) * np.eye(rank)[spectral_groups(graph, rank)] + _SMOOTHING / rank
    target, source = one.target * shares, one.source * shares
    return replace(one, target=target / target.sum(axis=2, keepdims=True), source=source)


def _timing_evidence(window: Likelihood, w: Weights) -> tuple[Floats, Floats]:
    """Return `[post, topic]` odds from the earlier posts, and log-odds from the later ones."""
    posts, found = window.posts, window.forward(w, topics=True)[1]
    usual = usual_rates(w, window.into_groups(w, window.posted) / (window.seconds.sum() + 1))
    by_author = np.einsum("hjg,hgc->hjc", w.factors.source, w.offspring) * w.sway
    spent = (window.kernel_mass * w.strength[posts.channels]).sum(axis=1, keepdims=True)
    lifts = window.backward(w, found)[2]
    after = np.log1p(lifts) - spent * by_author[posts.channels, posts.authors]
    return found.intensities / usual.sum(axis=0)[posts.authors], after
