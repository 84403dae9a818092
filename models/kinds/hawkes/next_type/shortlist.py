"""Shortlists the likeliest next types, so that thousands of types cost little."""

from typing import NamedTuple

import numpy as np

from models.numerics.arrays import Floats, Ints, floats
from models.numerics.kernels import inlined, kernel

NONE = -1
_BLOCK = 16


class Catalogue(NamedTuple):
    """All types, indexed so that a search for the likeliest can stop early."""

    loadings: Floats
    """`[type]`: its `target` row, then its `baseline` and `habit`."""
    order: Ints
    """The types, starting with those that are strong in any column of `loadings`."""
    ceilings: Floats
    """`[block]`: the largest `loadings` from that block of `order` on."""

    @classmethod
    def of(cls, loadings: Floats) -> "Catalogue":
        shares = loadings / loadings.sum(axis=0).clip(1e-300)
        order = np.argsort(-shares.max(axis=1), kind="stable")
        ceilings = np.maximum.accumulate(loadings[order[::-1]])[::-1][::_BLOCK]
        return cls(loadings, order, floats(ceilings))


class Shares(NamedTuple):
    """Each type's chance. For a type that the key has not had, `loadings[type] @ weights[n]`."""

    bounds: Ints
    types: Ints
    chances: Floats
    """The chances of the types that the key has had."""
    weights: Floats
    catalogue: Catalogue


class Shortlist(NamedTuple):
    """Types by `[n, place]`. The last two places are for the rest: those had, and new ones."""

    types: Ints
    chances: Floats
    had: Floats
    """One if the key has had the type."""


@kernel
def shortlist(shares: Shares, top: int, extra: Ints) -> Shortlist:
    """List the `top` likeliest types in order, then those of `extra[n]` not among them."""
    bounds, types, chances, weights, catalogue = shares
    loadings, order, ceilings = catalogue
    shape = len(weights), top + extra.shape[1] + 2
    best, kept, had = np.full(shape, NONE), np.zeros(shape), np.zeros(shape)
    size = len(loadings)
    for u in types:
        size = max(size, u + 1)
    entry, listed_for = np.full(size, NONE), np.full(size, NONE)
    for n in range(len(weights)):
        repeats = 0.0
        for e in range(bounds[n], bounds[n + 1]):
            entry[types[e]] = e
            repeats += chances[e]
            _keep_best(best, kept, n, top, types[e], chances[e])
        for position in range(len(order)):
            block, within = divmod(position, _BLOCK)
            if within == 0 and _dot(ceilings, block, weights, n) <= kept[n, top - 1]:
                break
            u = order[position]
            if entry[u] < bounds[n]:
                _keep_best(best, kept, n, top, u, _dot(loadings, u, weights, n))

        others = 1.0 - repeats
        for place in range(shape[1] - 2):
            u = best[n, place] if place < top else extra[n, place - top]
            if u != NONE and listed_for[u] != n:
                listed_for[u], best[n, place] = n, u
                if entry[u] >= bounds[n]:
                    kept[n, place], had[n, place] = chances[entry[u]], 1.0
                    repeats -= kept[n, place]
                else:
                    kept[n, place] = _dot(loadings, u, weights, n)
                    others -= kept[n, place]
        kept[n, -2], had[n, -2] = repeats if repeats > 1e-9 else 0.0, 1.0
        kept[n, -1] = others if others > 1e-9 else 0.0
    return Shortlist(best, kept, had)


@inlined
def _dot(matrix: Floats, row: int, vectors: Floats, n: int) -> float:
    total = 0.0
    for column in range(vectors.shape[1]):
        total += matrix[row, column] * vectors[n, column]
    return total


@inlined
def _keep_best(best: Ints, kept: Floats, n: int, top: int, u: int, chance: float) -> None:
    place = top - 1
    if chance > kept[n, place]:
        while place > 0 and chance > kept[n, place - 1]:
            best[n, place], kept[n, place] = best[n, place - 1], kept[n, place - 1]
            place -= 1
        best[n, place], kept[n, place] = u, chance
