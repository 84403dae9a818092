"""Low rank under a known graph (Lemonnier, equation 3).

The mask breaks the shortcut through groups, so such a model runs at full rank, with

    mixing[k, v, u] = links[v, u] * sum_{j, i} source[v, j] * between[k, j, i] * target[u, i]
"""

from dataclasses import dataclass

import numpy as np

from models.fitting.priors import Peers
from models.numerics.arrays import Floats, Ints, ratio, sum_rows

_SWEEPS = 3


@dataclass(frozen=True)
class Factors:
    """The three factors of `mixing`, before the graph masks it."""

    source: Floats
    between: Floats
    target: Floats

    @classmethod
    def drawn(cls, members: int, rank: int, rates: int) -> "Factors":
        source, target = np.random.default_rng(0).gamma(4.0, 0.25, (2, members, rank))
        return cls(source, np.tile(np.eye(rank) + 0.1 / rank, (rates, 1, 1)), target)

    def mixing(self, links: Floats) -> Floats:
        return links * (self.source @ self.between @ self.target.T)

    def pull_back(self, links: Floats, by_mixing: Floats) -> Floats:
        """Turn a gradient by `mixing` into one by `between`."""
        return self.source.T @ (links * by_mixing) @ self.target

    def stepped(
        self, links: Floats, counts: Floats, exposure: Floats, tied: int | None
    ) -> "Factors":
        """Take MM steps, a factor at a time, for `counts[k, v, u]` from `exposure[k, v]`."""
        causes, effects = np.nonzero(links)
        counts, exposure = counts[:, causes, effects], exposure[:, causes]
        source, between, target = self.source, self.between, self.target
        source_peers, between_peers, target_peers = peers(tied)

        def per_weight(sent: Floats) -> Floats:
            """`[k, edge]`: counts over weights, where the edge's cause sends `sent[k, edge, i]`."""
            weights, found = (sent * target[effects]).sum(axis=2), counts
            if tied is not None:
                weights, found = weights.sum(axis=0), counts.sum(axis=0).clip(0)
            return ratio(found, weights) + 0 * exposure

        def summed(ends: Ints, by_edge: Floats, other: Floats) -> Floats:
            return sum_rows(ends, np.einsum("ke,kei->ei", by_edge, other), len(links))

        for _ in range(_SWEEPS if tied is None else 1):
            sent = source[causes] @ between
            gain, cost = (summed(effects, x, sent) for x in (per_weight(sent), exposure))
            target = target_peers.stepped(target, target * gain, cost)

            taken = target[effects] @ between.transpose(0, 2, 1)
            gain, cost = (summed(causes, x, taken) for x in (per_weight(sent), exposure))
            source = source_peers.stepped(source, source * gain, cost)

            by_edge = per_weight(source[causes] @ between), exposure
            gain, cost = ((source[causes].T * x[:, None]) @ target[effects] for x in by_edge)
            between = between_peers.stepped(between, between * gain, cost)
        return Factors(source, between, target)


def peers(tied: int | None) -> tuple[Peers, Peers, Peers]:
    """Return the priors' layouts for `source`, `between` and `target`."""
    return Peers(0), Peers((1, 2), tied), Peers(0)
