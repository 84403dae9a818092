"""The log-likelihood of a window's posts. Author i posts on topic k and network n at the intensity

    presence[i, n] * (baseline[i] * seasons[i, t] * taste[i, k] + own . x[i, k](t))
    + appeal[i, k] * sum over earlier posts (at time s, by j, on topic c and network m) of
        (target[i] . source[j]) * sway[j, c] * between[c, k] * crossing[m, n] * kernel[n] . d(t - s)

    log-likelihood = sum over posts and their topics of share * log(intensity) - compensator

The names are fields of `Weights`, and a dot sums over rates or groups. d(age) is rates *
exp(-rates * age), and x[i, k] sums d over i's own earlier posts on k. The compensator integrates
all intensities over the window. A post with a mix of topics counts for each by its share.

See Pinto, Chahed and Altman (2016): the intensity is in §2.4 and §2.5, and the likelihood in the
proof of Lemma 1. Their J = FG (§3.1) is `target` and `source`, B is `between` and S is `crossing`.
`sway` is from §2.2 and `appeal` is H of §2.3. Unlike there, time is not binned, the baseline is a
product, `own` is added, and mixed posts have an intensity per topic (equation 6: one per author).

Of the posts before a history, only each author's decayed counts are known. They are taken to be on
the author's usual topics.
"""

from collections.abc import Sequence
from typing import NamedTuple, Self

import numpy as np
import scipy

from models.core.events import History, joined
from models.kinds.topics.parameters import Parameters
from models.kinds.topics.passes import DecayedSums, ForwardResult, Posts, backward, forward
from models.kinds.topics.weights import Weights
from models.numerics.arrays import Floats, Ints, floats, ints, ratio, sum_rows
from models.process.traces import Traces

_PRIOR_POSTS = 2.0


class Brought(NamedTuple):
    """The earlier posts, on any topic, of the authors that are alive as a history starts."""

    lives: Ints
    authors: Ints
    counts: Floats
    """`[life, rate]`, decayed to the start."""

    @classmethod
    def into(cls, history: History, p: Parameters) -> Self:
        traces = Traces(history.origin.copy(), p.weights.rates)
        bounds, rows = traces.of(np.arange(len(history.life_keys)))
        lives = np.flatnonzero(np.diff(bounds))
        authors = p.author_rows(history.life_keys[lives])
        return cls(lives, authors, traces.counts(rows, history.start))


class JoinedHistories:
    """The posts of several histories, end to end."""

    def __init__(self, p: Parameters, histories: Sequence[History]) -> None:
        self.spans: list[tuple[slice, float, float]] = []
        """Each history's rows, start and end."""
        self.brought = [Brought.into(history, p) for history in histories]
        parts, types = [], list[str]()
        for history in histories:
            events = history.batch.events.copy()
            events["type"] += len(types)
            first = self.spans[-1][0].stop if self.spans else 0
            self.spans.append((slice(first, first + len(events)), history.start, history.end))
            parts.append(events)
            types += history.types
        self.events, self.topic_rows = joined(parts), p.topic_rows(types)
        self.lives = np.concatenate([history.batch.slot for history in histories])


class _Part(NamedTuple):
    """One history's posts. `in_cells[cell, rate]` shares out what is `brought` into it."""

    rows: slice
    posts: Posts
    start: float
    brought: Brought
    in_cells: Floats


class Likelihood:
    """Prepares a window's posts once, so that each pass over them is cheap."""

    def __init__(
        self, p: Parameters, window: JoinedHistories, zone: str, mixes: tuple[Ints, Floats] | None
    ) -> None:
        mixes = mixes or p.mixes(window.events, window.topic_rows)
        self.posts = posts = p.posts(window.events, window.lives, mixes, zone)
        w, spans = p.weights, window.spans
        self.seconds = np.sum([p.season_seconds(zone, a, b) for _, a, b in spans], axis=0)
        """The window's length, by season."""
        left_s = np.concatenate([end - posts.times[rows] for rows, _, end in spans])
        self.kernel_mass = -np.expm1(-np.outer(left_s, w.rates))
        """`[post, rate]`: the share of each post's kernel that lies within the window."""
        shape = len(w.strength), *w.taste.shape
        parts = posts.channels[:, None], posts.authors[:, None], posts.topics
        cells, which = np.unique(np.ravel_multi_index(parts, shape).ravel(), return_inverse=True)
        self.cells = tuple(map(ints, np.unravel_index(cells, shape)))
        """The combinations of channel, author and topic that occur."""
        owners = np.repeat(np.arange(len(left_s)), posts.topics.shape[1])
        entries = posts.shares.ravel(), (which, owners)
        by_cell = scipy.sparse.csr_array(entries, (len(cells), len(left_s)))
        self.exposed, self.posted = floats(by_cell @ self.kernel_mass), floats(by_cell.sum(axis=1))
        self.own_exposure = self.kernel_mass.sum(axis=0)

        _, authors, topics = self.cells
        by_author = np.zeros(w.taste.shape)
        np.add.at(by_author, (authors, topics), self.posted)
        totals, overall = by_author.sum(axis=1, keepdims=True), by_author.sum(axis=0) + 1e-9
        self._mixes = (by_author + _PRIOR_POSTS * overall / overall.sum()) / (totals + _PRIOR_POSTS)
        self._parts: list[_Part] = []
        for (rows, start, end), brought in zip(spans, window.brought, strict=True):
            counts = sum_rows(brought.authors, brought.counts, len(totals))
            in_cells = counts[authors] * ratio(self.posted[:, None], totals[authors])
            self._parts.append(_Part(rows, posts.take(rows), start, brought, in_cells))
            spent = -np.expm1(-w.rates * (end - start))
            self.exposed += in_cells * spent
            self.own_exposure += counts.sum(axis=0) * spent

    def into_groups(self, w: Weights, by_cell: Floats) -> Floats:
        """Sum amounts by cell into `[channel, group, topic]`, weighted by `sway` and `source`."""
        (channels, authors, topics), (count, _, width) = self.cells, w.reach.shape
        amounts = (by_cell * w.sway[authors, topics])[:, None] * w.factors.source[channels, authors]
        sums = sum_rows(channels * width + topics, amounts, count * width)
        return sums.reshape(count, width, w.rank).swapaxes(1, 2)

    def exposure(self, w: Weights) -> Floats:
        """Return the exposure `[rate, channel, group, topic]`, for the rates in use."""
        return np.array([self.into_groups(w, self.exposed[:, r]) for r in w.used])

    def compensator(self, w: Weights) -> float:
        direct = (w.sizes * w.baseline) @ w.seasons @ self.seconds + w.own @ self.own_exposure
        exposed = (self.exposed * w.strength[self.cells[0]]).sum(axis=1)
        return float(direct + (self.into_groups(w, exposed) * w.offspring).sum())

    def forward(self, w: Weights, *, topics: bool = False) -> tuple[float, ForwardResult]:
        """Return the log-likelihood and expected counts. `topics` adds the intensities."""
        f, value = w.factors, -self.compensator(w)
        found = ForwardResult.zeros(self.posts, f, authors=True, topics=topics)
        for rows, posts, start, brought, in_cells in self._parts:
            lives = max(posts.lives.max(initial=0), brought.lives.max(initial=0)) + 1
            own = DecayedSums.empty(lives, f.own_rates, w.taste.shape[1])
            shared = DecayedSums.empty(1, f.rates, w.reach.size)
            if len(brought.lives):
                mixes = self._mixes[brought.authors, None]
                own.counts[brought.lives, :-1] = brought.counts[:, w.own_used, None] * mixes
                shared.counts[0, :-1] = [
                    self.into_groups(w, in_cells[:, r]).ravel() for r in w.used
                ]
                own.times[:] = shared.times[:] = start
            by_post = {n: getattr(found, n)[rows] for n in ("causes", "inverses", "intensities")}
            value += forward(posts, f, own, shared, found._replace(**by_post))
        return value, found

    def backward(self, w: Weights, found: ForwardResult) -> tuple[Floats, Floats, Floats]:
        """Return the expected children by `source`, by `sway`, and by post and topic."""
        f, lifts, (channels, authors, topics) = w.factors, 0 * found.intensities, self.cells
        by_source, by_sway = np.zeros_like(f.source), np.zeros_like(f.sway)
        of_brought = np.zeros((len(authors), w.rank))
        for rows, posts, start, brought, in_cells in self._parts:
            sources, sways, per_unit = backward(posts, f, found.inverses[rows], lifts[rows], start)
            by_source, by_sway = by_source + sources, by_sway + sways
            if len(brought.lives):
                by_cell = per_unit[:, channels, :, topics]
                of_brought += np.einsum("crg,cr->cg", by_cell, in_cells[:, w.used])
        of_brought *= f.source[channels, authors] * f.sway[authors, topics, None]
        np.add.at(by_source, (channels, authors), of_brought)
        np.add.at(by_sway, (authors, topics), of_brought.sum(axis=1))
        return by_source, by_sway, lifts
