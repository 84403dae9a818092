"""Penalises influence between authors whom a known follower graph does not link (Pinto §3.1)."""

from collections.abc import Sequence
from itertools import product
from typing import Any

import numpy as np

from models.core.events import hashed
from models.core.settings import Edges
from models.fitting.grouping import graph_of
from models.kinds.topics.parameters import Parameters
from models.kinds.topics.passes import Posts
from models.kinds.topics.weights import Weights
from models.numerics.arrays import Floats, floats

Dated = Sequence[tuple[float, str | None, Edges]]


def periods_of(graphs: Dated, start: float, end: float) -> Floats:
    """Return the start times of the graphs' periods that overlap `start` to `end`."""
    changes = {since for since, *_ in graphs} | {0.0}
    first = max((since for since in changes if since <= start), default=0.0)
    return floats([first, *sorted(since for since in changes if start < since <= end)])


def authors_in(graphs: Dated, p: Parameters) -> int:
    """Count the authors that the graphs name. Few or none suggests different spellings."""
    names = {name for *_, edges in graphs for edge in edges for name in edge}
    return sum(author in names for author in p.authors)


class Penalty:
    """Charges as if each post had `weight` further chances to excite those who do not follow."""

    def __init__(self, graphs: Dated, weight: float, p: Parameters, posts: Posts) -> None:
        count, size = len(p.periods) * len(p.networks), len(p.keys) + 1
        posted = np.bincount(posts.channels * size + posts.authors, minlength=count * size)
        self._charges = weight * posted.reshape(count, size, 1)
        self._links: dict[int, Any] = {}
        separate = p.weights.between.shape[1] > 1
        for channel, (began, network) in enumerate(product(p.periods, p.networks)):
            current = {name: edges for since, name, edges in graphs if since <= began}
            if held := [e for n, e in current.items() if not separate or n in (None, network)]:
                names = [name for edges in held for edge in edges for name in edge]
                ends = p.author_rows(hashed(names)).reshape(-1, 2)
                tails, heads = ends[(ends < size - 1).all(axis=1)].T
                self._links[channel] = graph_of(tails, heads, np.ones(len(tails)), size).sign()

    def by_target(self, w: Weights) -> Floats:
        """Return the penalty's gradient with respect to `target`."""
        charged = self._scaled(w) * w.factors.source
        return self._unlinked(charged, {h: links.T for h, links in self._links.items()})

    def by_source(self, w: Weights) -> Floats:
        return self._scaled(w) * self._unlinked(w.factors.target, self._links)

    def value(self, w: Weights) -> float:
        return float((self.by_target(w) * w.factors.target).sum())

    def _scaled(self, w: Weights) -> Floats:
        return self._charges * w.strength.sum(axis=1)[:, None, None]

    @staticmethod
    def _unlinked(values: Floats, links: dict[int, Any]) -> Floats:
        """For each author, sum `values[channel, author, group]` over the unlinked others."""
        sums = np.zeros_like(values)
        for h, matrix in links.items():
            sums[h] = (values[h].sum(axis=0) - values[h] - matrix @ values[h]).clip(0)
        return sums
