"""A window's posts, prepared once so that each pass over them is cheap."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy

from models.core.events import Events, History, joined
from models.kinds.topics.parameters import Parameters
from models.kinds.topics.passes import DecayedSums, Found, Posts, backward, forward
from models.kinds.topics.weights import Weights
from models.numerics.arrays import Floats, Ints, floats, ints, sum_rows


class Stretches(NamedTuple):
    """The posts of several histories. Each starts from no excitation."""

    events: Events
    lives: Ints
    topic_rows: Ints
    """By the events' type."""
    spans: list[tuple[slice, float, float]]
    """Each history's rows, start and end."""

    @classmethod
    def of(cls, p: Parameters, histories: Sequence[History]) -> "Stretches":
        parts, spans, types = [], list[tuple[slice, float, float]](), list[str]()
        for history in histories:
            (events := history.batch.events.copy())["type"] += len(types)
            first = spans[-1][0].stop if spans else 0
            spans.append((slice(first, first + len(events)), history.start, history.end))
            parts.append(events)
            types += history.types
        lives = np.concatenate([history.batch.slot for history in histories])
        return cls(joined(parts), lives, p.topic_rows(types), spans)

    def posts(self, p: Parameters, zone: str, mixes: tuple[Ints, Floats] | None = None) -> Posts:
        return p.posts(
            self.events, self.lives, mixes or p.mixes(self.events, self.topic_rows), zone
        )

    def seconds(self, p: Parameters, zone: str) -> Floats:
        """By season."""
        return np.sum([p.season_seconds(zone, start, end) for _, start, end in self.spans], axis=0)


class Likelihood:
    def __init__(self, p: Parameters, stretches: Stretches, posts: Posts, zone: str) -> None:
        self.posts, self.seconds, self._spans = posts, stretches.seconds(p, zone), stretches.spans
        w, sizes = p.weights, [rows.stop - rows.start for rows, *_ in self._spans]
        left_s = np.repeat([end for *_, end in self._spans], sizes) - posts.times
        self.fired = -np.expm1(-np.outer(left_s, w.rates))
        """`[post, rate]`: the share of its kernel that lies within the window."""
        shape = len(w.strength), *w.taste.shape
        parts = posts.channels[:, None], posts.authors[:, None], posts.topics
        cells, which = np.unique(np.ravel_multi_index(parts, shape).ravel(), return_inverse=True)
        self.cells = tuple(map(ints, np.unravel_index(cells, shape)))
        """The channels, authors and topics that occur together."""
        owners = np.repeat(np.arange(len(left_s)), posts.topics.shape[1])
        entries = posts.shares.ravel(), (which, owners)
        by_cell = scipy.sparse.csr_array(entries, (len(cells), len(left_s)))
        self.exposed, self.posted = floats(by_cell @ self.fired), floats(by_cell.sum(axis=1))
        self.own_exposure = self.fired.sum(axis=0)

    def into_groups(self, w: Weights, by_cell: Floats) -> Floats:
        """`[channel, group, topic]`"""
        (channels, authors, topics), (count, _, width) = self.cells, w.reach.shape
        amounts = (by_cell * w.sway[authors, topics])[:, None] * w.factors.source[channels, authors]
        sums = sum_rows(channels * width + topics, amounts, count * width)
        return sums.reshape(count, width, w.rank).swapaxes(1, 2)

    def exposure(self, w: Weights) -> Floats:
        """`[rate, channel, group, topic]`, for the rates in use."""
        return np.array([self.into_groups(w, self.exposed[:, r]) for r in w.used])

    def compensator(self, w: Weights) -> float:
        steady = (w.sizes * w.baseline) @ w.seasons @ self.seconds + w.own @ self.own_exposure
        exposed = (self.exposed * w.strength[self.cells[0]]).sum(axis=1)
        return float(steady + (self.into_groups(w, exposed) * w.offspring).sum())

    def forward(self, w: Weights, *, topics: bool = False) -> tuple[float, Found]:
        """With the log-likelihood."""
        f, value = w.factors, -self.compensator(w)
        found = Found.zeros(self.posts, f, authors=True, topics=topics)
        for rows, posts in self._parts():
            own = DecayedSums.empty(posts.lives.max(initial=0) + 1, f.own_rates, w.taste.shape[1])
            by_post = {n: getattr(found, n)[rows] for n in ("causes", "inverses", "intensities")}
            shared = DecayedSums.empty(1, f.rates, w.reach.size)
            value += forward(posts, f, own, shared, found._replace(**by_post))
        return value, found

    def backward(self, w: Weights, found: Found) -> tuple[Floats, Floats, Floats]:
        """The children by `source`, by `sway`, and with `found.intensities` by post and topic."""
        lifts = np.zeros_like(found.intensities)
        parts = [
            backward(posts, w.factors, found.inverses[rows], lifts[rows])
            for rows, posts in self._parts()
        ]
        by_source, by_sway = (np.sum(each, axis=0) for each in zip(*parts, strict=True))
        return by_source, by_sway, lifts

    def _parts(self) -> list[tuple[slice, Posts]]:
        return [(rows, self.posts.take(rows)) for rows, *_ in self._spans]
