"""The probability of each type being a key's next event, whenever that comes.

Until then the state only decays, so the probability is the integral of the type's intensity times
the chance of silence so far. That is linear in the state, with one factor for each rate.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from models.arrays import Floats, Ints, floats
from models.hawkes.parameters import Parameters
from models.kernels import inlined, kernel

_STEPS_PER_DOUBLING = 1.5
_BLOCK = 16


class _Scoring(NamedTuple):
    own: Floats
    source: Floats
    mixing: Floats
    pull: Floats
    """`[type]`: its `target` row, then its `baseline`."""
    order: Ints
    """Known types, those that are strong in any column of `pull` first."""
    ceilings: Floats
    """`[block]`: the largest `pull` from that block of `order` on."""


@dataclass(frozen=True)
class NextTypes:
    """What ranking needs from one set of parameters, whose last row stands for unknown types."""

    baseline: float
    spans_s: Floats
    fired: Floats
    """`[span, rate]`: the share of a count that fires within each span of the time ahead."""
    scoring: _Scoring

    @classmethod
    def of(cls, p: Parameters, longest_wait_s: float) -> "NextTypes":
        shortest_s = min(1 / p.rates[0], longest_wait_s) / 16
        steps = int(np.log2(longest_wait_s / shortest_s) * _STEPS_PER_DOUBLING)
        edges = np.concatenate([[0.0], np.geomspace(shortest_s, longest_wait_s, steps)])
        pull = np.column_stack([p.target, p.baseline])
        known = pull[:-1]
        order = np.argsort(-(known / known.sum(axis=0).clip(1e-300)).max(axis=1), kind="stable")
        ceilings = np.maximum.accumulate(known[order[::-1]])[::-1][::_BLOCK]
        fired = np.diff(-np.expm1(-np.outer(edges, p.rates)), axis=0)
        scoring = _Scoring(p.own, p.source, p.mixing, pull, order, floats(ceilings))
        return cls(float(p.baseline[:-1].sum()), np.diff(edges), fired, scoring)

    def rank(
        self, bounds: Ints, types: Ints, counts: Floats, offspring: Floats, top: int
    ) -> tuple[Ints, Floats]:
        """`[key, top]`: the likeliest types and their probabilities.

        Key `n` has `counts[e, rate]` of `types[e]` for `e` in `bounds[n] : bounds[n + 1]`, and
        `offspring[n, rate]` still to come. Unknown types are numbered on from the last row.
        """
        factors = _waiting_factors(offspring, self.baseline, self.spans_s, self.fired)
        return _best_types(bounds, types, counts, factors, self.scoring, top)


@kernel
def _waiting_factors(offspring: Floats, baseline: float, spans_s: Floats, fired: Floats) -> Floats:
    """`[key, rate]`, then a column for the baseline: the chance per unit that it fires first."""
    keys, rates = offspring.shape
    factors = np.zeros((keys, rates + 1))
    for n in range(keys):
        silent = 1.0
        for span in range(len(spans_s)):
            hazard = baseline * spans_s[span]
            for k in range(rates):
                hazard += offspring[n, k] * fired[span, k]
            ends = -silent * np.expm1(-hazard)
            share = ends / hazard if hazard > 0 else 0.0
            for k in range(rates):
                factors[n, k] += share * fired[span, k]
            factors[n, rates] += share * spans_s[span]
            silent -= ends
            if silent < 1e-9:
                break
        total = factors[n, rates] * baseline
        for k in range(rates):
            total += factors[n, k] * offspring[n, k]
        for k in range(rates + 1):
            factors[n, k] = factors[n, k] / total if total > 0 else 0.0
    return factors


@kernel
def _best_types(
    bounds: Ints,
    types: Ints,
    counts: Floats,
    factors: Floats,
    scoring: _Scoring,
    top: int,
) -> tuple[Ints, Floats]:
    own, source, mixing, pull, order, ceilings = scoring
    keys, (rates, rank, _), unknown = len(factors), mixing.shape, len(order)
    best, chances = np.zeros((keys, top), np.int64), np.zeros((keys, top))
    groups, weights = np.zeros((rank, rates)), np.zeros(rank + 1)
    scored_for = np.zeros(unknown + 1, np.int64)
    for n in range(keys):
        for e in range(bounds[n], bounds[n + 1]):
            row = min(types[e], unknown)
            for j in range(rank):
                if source[row, j] > 0:
                    for k in range(rates):
                        groups[j, k] += source[row, j] * counts[e, k]
        for i in range(rank):
            weights[i] = 0.0
        weights[rank] = factors[n, rates]
        for j in range(rank):
            for k in range(rates):
                firing, groups[j, k] = groups[j, k] * factors[n, k], 0.0
                if firing > 0:
                    for i in range(rank):
                        weights[i] += firing * mixing[k, j, i]

        for e in range(bounds[n], bounds[n + 1]):
            row = min(types[e], unknown)
            chance = _dot(pull, row, weights) if row < unknown else 0.0
            for k in range(rates):
                chance += own[row, k] * counts[e, k] * factors[n, k]
            scored_for[row] = n + 1
            _keep_best(best, chances, n, types[e], chance)
        for position in range(unknown):
            # Stop once no type further down can get in, so that thousands of them cost little.
            block, within = divmod(position, _BLOCK)
            if within == 0 and _dot(ceilings, block, weights) <= chances[n, top - 1]:
                break
            row = order[position]
            if scored_for[row] != n + 1:
                _keep_best(best, chances, n, row, _dot(pull, row, weights))
    return best, chances


@inlined
def _dot(matrix: Floats, row: int, vector: Floats) -> float:
    total = 0.0
    for column in range(len(vector)):
        total += matrix[row, column] * vector[column]
    return total


@inlined
def _keep_best(best: Ints, chances: Floats, n: int, candidate: int, chance: float) -> None:
    place = best.shape[1] - 1
    if chance > chances[n, place]:
        while place > 0 and chance > chances[n, place - 1]:
            best[n, place], chances[n, place] = best[n, place - 1], chances[n, place - 1]
            place -= 1
        best[n, place], chances[n, place] = candidate, chance
