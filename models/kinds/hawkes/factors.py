"""Low rank under a known graph (Lemonnier, equation 3).

The mask breaks the shortcut through groups, so such a model runs at full rank, with

    mixing[k, v, u] = links[v, u] * sum_{j, i} source[v, j] * between[k, j, i] * target[u, i]
"""

from dataclasses import dataclass, replace

import numpy as np

from models.fitting.priors import Peers
from models.numerics.arrays import Floats, ratio, sum_rows

_SWEEPS = 3


@dataclass(frozen=True)
class Factors:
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
        """A gradient by `mixing`, as one by `between`."""
        return self.source.T @ (links * by_mixing) @ self.target

    def stepped(
        self, links: Floats, counts: Floats, exposure: Floats, tied: int | None
    ) -> "Factors":
        """MM steps towards `counts[k, v, u]` events from `exposure[k, v]`, one factor at a time."""
        causes, effects = np.nonzero(links)
        counts, exposure, factors = counts[:, causes, effects], exposure[:, causes], self
        source_peers, between_peers, target_peers = peers(tied)

        def shares() -> tuple[Floats, Floats]:
            """`[k, edge, i]` of what each edge's cause sends, and `[k, edge]` counts per weight."""
            sent = factors.source[causes] @ factors.between
            weights, found = (sent * factors.target[effects]).sum(axis=2), counts
            if tied is not None:
                weights, found = weights.sum(axis=0), counts.sum(axis=0).clip(0)
            return sent, ratio(found, weights) + 0 * exposure

        for _ in range(_SWEEPS if tied is None else 1):
            sent, per_weight = shares()
            gain, cost = (
                sum_rows(effects, np.einsum("ke,kei->ei", x, sent), len(links))
                for x in (per_weight, exposure)
            )
            target = target_peers.stepped(factors.target, factors.target * gain, cost)
            factors = replace(factors, target=target)

            taken, per_weight = target[effects] @ factors.between.transpose(0, 2, 1), shares()[1]
            gain, cost = (
                sum_rows(causes, np.einsum("ke,kej->ej", x, taken), len(links))
                for x in (per_weight, exposure)
            )
            source = source_peers.stepped(factors.source, factors.source * gain, cost)
            factors = replace(factors, source=source)

            gain, cost = (
                (source[causes].T * x[:, None]) @ target[effects] for x in (shares()[1], exposure)
            )
            between = between_peers.stepped(factors.between, factors.between * gain, cost)
            factors = replace(factors, between=between)
        return factors


def peers(tied: int | None) -> tuple[Peers, Peers, Peers]:
    """Of `source`, `between` and `target`."""
    return Peers(0), Peers((1, 2), tied), Peers(0)
