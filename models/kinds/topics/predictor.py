"""Quantities that are derived once from the parameters, so that predictions are cheap.

The children of past posts are exact. Their descendants are taken to come from average authors.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from models.kinds.topics.parameters import Parameters
from models.kinds.topics.weights import Weights
from models.numerics.arrays import Floats, Ints, ratio
from models.process.clusters import Clusters, spectral_radius

_AUTHOR, _FEED = range(2)


def usual_rates(w: Weights, flow: Floats) -> Floats:
    """Return long-run rates `[2, author, topic]`: from the baseline, and excited by others."""
    offered = (flow * w.strength.sum(axis=1)[:, None, None]) @ w.factors.between
    drawn = w.appeal * (w.factors.target @ offered).sum(axis=0)
    return np.array([w.baseline[:, None] * w.taste, drawn])


@dataclass(frozen=True)
class Predictor:
    p: Parameters
    horizons_s: Floats

    @cached_property
    def cross_excitation(self) -> Floats:
        """`[rate, from, to]`: the mean number of others' posts that a post on a topic causes."""
        w, carried = self.p.weights, ratio(self.p.flow, self.p.volume)
        parts = carried, w.strength, w.factors.between, w.reach
        return np.einsum("hgc,hr,hck,hgk->rck", *parts, optimize=True)

    @cached_property
    def excitation(self) -> Floats:
        own = self.p.weights.own[:, None, None] * np.eye(len(self.p.topics))
        return self.cross_excitation + own

    @cached_property
    def branching_ratio(self) -> float:
        return spectral_radius(self.excitation.sum(axis=0))

    @cached_property
    def usual(self) -> Floats:
        return usual_rates(self.p.weights, self.p.flow)

    @cached_property
    def baseline(self) -> Floats:
        """The baseline rate of all authors together, by topic."""
        return self.p.weights.sizes @ self.usual[0]

    @cached_property
    def by_topic(self) -> Clusters:
        return Clusters.of(self.excitation, self.p.weights.rates, self.horizons_s)

    @cached_property
    def by_author(self) -> Clusters:
        """Clusters of two types: an author's posts, and the author's share of everyone's."""
        w, volume = self.p.weights, self.p.volume
        cross_excitation = self.cross_excitation.sum(axis=2) @ ratio(volume, volume.sum())
        excitation = np.array([[w.own, 0 * w.own], [cross_excitation, w.own + cross_excitation]])
        return Clusters.of(excitation.transpose(2, 0, 1), w.rates, self.horizons_s)

    @cached_property
    def shares(self) -> Floats:
        """Each author's share of the posts that others cause."""
        drawn = self.usual[1].sum(axis=1)
        return ratio(drawn, self.p.weights.sizes @ drawn)

    def of_authors(self, rows: Ints, children: Floats, of_feed: Floats) -> Floats:
        """Expected posts `[author, horizon]`, given `children[author, rate]` and the feed's."""
        shares = self.shares[rows, None]
        baselines = np.hstack([self.p.weights.baseline[rows, None], shares * self.baseline.sum()])
        children = np.stack([children, shares * of_feed], axis=1)
        return self.by_author.expected(baselines, children)[:, _AUTHOR]

    def dispersion(self, *, of_feed: bool) -> Floats:
        """A count's variance over its mean: the square of a cluster's mean size."""
        kind = _FEED if of_feed else _AUTHOR
        return (self.by_author.per_rate[kind, kind] / self.horizons_s) ** 2
