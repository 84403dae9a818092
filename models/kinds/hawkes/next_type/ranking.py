"""Ranks next types: the top few for publishing, and the type that came for scoring."""

from typing import NamedTuple

import numpy as np

from models.core.contract import Placing
from models.kinds.hawkes.contexts import Contexts
from models.kinds.hawkes.next_type.chain import Chain
from models.kinds.hawkes.next_type.features import SHARE
from models.kinds.hawkes.next_type.layer import Layer, next_chances
from models.kinds.hawkes.next_type.shares import NextTypes
from models.kinds.hawkes.next_type.shortlist import NONE, Shares, Shortlist
from models.kinds.hawkes.next_type.training import places
from models.numerics.arrays import Floats, Ints, largest, ratio

_CELLS_AT_ONCE = 2_000_000


class _Rest(NamedTuple):
    """Spreads the unlisted types' chance: by the shares up to their weight, then by the chain."""

    of_shares: Floats
    """`[n, 2]`: the factor on the share of a type that the key has had, and of a new one."""
    of_chain: Floats
    chain: Chain | None
    last: Ints

    @classmethod
    def of(
        cls, layer: Layer | None, contexts: Contexts, listed: Shortlist, chances: Floats
    ) -> "_Rest":
        scale, last = ratio(chances[:, -2:], listed.chances[:, -2:]), contexts.last_types[:, 0]
        if not (layer and layer.chain):
            return cls(scale, np.zeros(len(last)), None, last)
        part = float(np.clip(1 - layer.shared[SHARE], 0, 1))
        left = 1 - layer.chain.chances(last, listed.types).sum(axis=1)
        of_chain = part * chances[:, -2:].sum(axis=1) / left.clip(1e-9)
        return cls((1 - part) * scale, of_chain, layer.chain, last)

    def by_chain(self, rows: slice, types: Ints) -> Floats:
        """`[n, place]`: the chain's part of the chances of `types`. It has none for newer ones."""
        if not self.chain:
            return np.zeros(types.shape)
        known = np.where(types < self.chain.size, types, NONE)
        return self.of_chain[rows, None] * self.chain.chances(self.last[rows], known)


def ranking(next_types: NextTypes, contexts: Contexts, top: int) -> tuple[Ints, Floats]:
    """`[n, top]`: the likeliest types and their chances."""
    listed, chances = next_chances(next_types.p.layer, contexts, next_types.shares(contexts), top)
    best = largest(chances[:, :-2], top)
    return np.take_along_axis(listed.types, best, 1), np.take_along_axis(chances, best, 1)


def placing(
    next_types: NextTypes, contexts: Contexts, top: int, actual: Ints, at_once: bool, ranked: bool
) -> Placing:
    """Score the `actual` types. Their ranks are slow among thousands, so only if `ranked`."""
    shares, catalogue = next_types.shares(contexts, at_once=at_once), next_types.catalogue
    layer = next_types.p.timed_layer if at_once else next_types.p.layer
    listed, chances = next_chances(layer, contexts, shares, top)
    everyone, place = np.arange(len(actual)), places(listed, contexts, actual)
    rest = _Rest.of(layer, contexts, listed, chances)
    known, entries = actual < len(catalogue.loadings), contexts.entries_of(actual)
    plain = np.zeros(len(actual))
    plain[known] = (catalogue.loadings[actual[known]] * shares.weights[known]).sum(axis=1)
    plain[entries != NONE] = shares.chances[entries[entries != NONE]]
    unlisted = plain * rest.of_shares[everyone, (entries == NONE).astype(int)]
    unlisted += rest.by_chain(slice(None), actual[:, None])[:, 0]
    named = place < chances.shape[1] - 2
    probability = np.where(named, chances[everyone, place], unlisted)

    best = chances[:, :-2].argmax(axis=1)
    rank = np.zeros(len(actual), np.int64)
    if ranked:
        rank = _ranks(shares, listed, chances, rest, actual, probability)
        # The published list settles ties and near misses at the top.
        rank = np.where(place == best, 1, np.maximum(rank, 2))
    return Placing(actual, listed.types[everyone, best], chances[everyone, best], probability, rank)


def _ranks(
    shares: Shares, listed: Shortlist, chances: Floats, rest: _Rest, actual: Ints, chance: Floats
) -> Ints:
    """Rank the `actual` types by their `chance`, from one. Of equal ones, half count as ahead."""
    known, scale = len(shares.catalogue.loadings), rest.of_shares
    width = max(known, int(shares.types.max(initial=0)) + 1, int(actual.max()) + 1) + 1
    ranks, step = np.zeros(len(actual), np.int64), max(_CELLS_AT_ONCE // width, 1)
    for start in range(0, len(actual), step):
        rows, bounds = slice(start, start + step), shares.bounds[start : start + step + 1]
        here, entries = np.arange(len(bounds) - 1), slice(bounds[0], bounds[-1])
        owners = np.repeat(here, np.diff(bounds))
        # The last column takes the shortlist's empty places, and is left out.
        table = np.full((len(here), width), -1.0)
        table[:, :known] = (shares.weights[rows] * scale[rows, 1:]) @ shares.catalogue.loadings.T
        table[owners, shares.types[entries]] = shares.chances[entries] * scale[rows][owners, 0]
        table[:, :known] += rest.by_chain(rows, np.tile(np.arange(known), (len(here), 1)))
        table[here[:, None], listed.types[rows]] = chances[rows]
        table[here, actual[rows]] = -1.0
        ahead = (table[:, :-1] > chance[rows, None]).sum(axis=1)
        ranks[rows] = 1 + ahead + (table[:, :-1] == chance[rows, None]).sum(axis=1) // 2
    return ranks
