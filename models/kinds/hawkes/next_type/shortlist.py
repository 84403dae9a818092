"""The few types that are worth a closer look, so that thousands of them cost little."""

from typing import NamedTuple

import numpy as np

from models.numerics.arrays import Floats, Ints, floats
from models.numerics.kernels import inlined, kernel

NONE = -1
_BLOCK = 16


class Shares(NamedTuple):
    """Each type's chance. That of a type which the key has not had is `pull[type] @ weights[n]`."""

    bounds: Ints
    types: Ints
    chances: Floats
    """Of the types that it has had."""
    weights: Floats


class Catalogue(NamedTuple):
    pull: Floats
    """`[type]`: its `target` row, then its `baseline` and `habit`."""
    order: Ints
    """Types that are strong in any column of `pull` first."""
    ceilings: Floats
    """`[block]`: the largest `pull` from that block of `order` on."""

    @classmethod
    def of(cls, pull: Floats) -> "Catalogue":
        order = np.argsort(-(pull / pull.sum(axis=0).clip(1e-300)).max(axis=1), kind="stable")
        return cls(pull, order, floats(np.maximum.accumulate(pull[order[::-1]])[::-1][::_BLOCK]))


class Shortlist(NamedTuple):
    """`[n, place]`. The last two places are for all other types: those had before, and new ones."""

    types: Ints
    chances: Floats
    had: Floats
    """One if the key has had the type."""


@kernel
def shortlist(shares: Shares, catalogue: Catalogue, top: int, invited: Ints) -> Shortlist:
    """The `top` likeliest types in order, and then those `invited[n]` that are not among them."""
    bounds, types, chances, weights = shares.bounds, shares.types, shares.chances, shares.weights
    pull, order, ceilings = catalogue.pull, catalogue.order, catalogue.ceilings
    shape = len(weights), top + invited.shape[1] + 2
    best, odds, had = np.full(shape, NONE), np.zeros(shape), np.zeros(shape)
    size = len(pull)
    for u in types:
        size = max(size, u + 1)
    entry, listed_for = np.full(size, NONE), np.full(size, NONE)
    for n in range(len(weights)):
        repeats = 0.0
        for e in range(bounds[n], bounds[n + 1]):
            entry[types[e]] = e
            repeats += chances[e]
            _keep_best(best, odds, n, top, types[e], chances[e])
        for position in range(len(order)):
            block, within = divmod(position, _BLOCK)
            if within == 0 and _dot(ceilings, block, weights, n) <= odds[n, top - 1]:
                break
            u = order[position]
            if entry[u] < bounds[n]:
                _keep_best(best, odds, n, top, u, _dot(pull, u, weights, n))

        others = 1.0 - repeats
        for place in range(shape[1] - 2):
            u = best[n, place] if place < top else invited[n, place - top]
            if u != NONE and listed_for[u] != n:
                listed_for[u], best[n, place] = n, u
                if entry[u] >= bounds[n]:
                    odds[n, place], had[n, place] = chances[entry[u]], 1.0
                    repeats -= odds[n, place]
                else:
                    odds[n, place] = _dot(pull, u, weights, n)
                    others -= odds[n, place]
        odds[n, -2], had[n, -2] = repeats if repeats > 1e-9 else 0.0, 1.0
        odds[n, -1] = others if others > 1e-9 else 0.0
    return Shortlist(best, odds, had)


@inlined
def _dot(matrix: Floats, row: int, vectors: Floats, n: int) -> float:
    total = 0.0
    for column in range(vectors.shape[1]):
        total += matrix[row, column] * vectors[n, column]
    return total


@inlined
def _keep_best(best: Ints, odds: Floats, n: int, top: int, candidate: int, chance: float) -> None:
    place = top - 1
    if chance > odds[n, place]:
        while place > 0 and chance > odds[n, place - 1]:
            best[n, place], odds[n, place] = best[n, place - 1], odds[n, place - 1]
            place -= 1
        best[n, place], odds[n, place] = candidate, chance
