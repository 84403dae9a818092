"""The block model's own steps. Each is a maximum, or with a generator a draw (Li §4.2, §5.5)."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from models.fitting.grouping import Graph
from models.kinds.pairs.blocks import Blocks
from models.kinds.pairs.messages import Tallies
from models.numerics.arrays import Array, Floats, Ints, floats, ints, ratio
from models.numerics.kernels import inlined, kernel

_PRIOR_ACTIVITY = 1.0
_PRIOR_MESSAGES = 0.5
"""Of a block pair, at the rate of the average pair."""
_PRIOR_LOOPS = 0.2
"""Of a member, at the rate of the average one. Below one, since few write to themselves."""


@dataclass(frozen=True)
class BlockModel:
    activity: bool
    rng: np.random.Generator | None = None

    def stepped(self, blocks: Blocks, tallies: Tallies, *, move: bool) -> Blocks:
        """The members, who with `move` may change blocks, and then the rates between blocks."""
        if move or self.activity:
            blocks = self._members(blocks, tallies, move)
        return self.rated(blocks, tallies)

    def rated(self, blocks: Blocks, tallies: Tallies) -> Blocks:
        counts, exposure, mean = _sums(blocks, tallies)
        between = self._gamma(counts + _PRIOR_MESSAGES) / (exposure + _PRIOR_MESSAGES / mean)
        usual = (tallies.looped.sum() + 1e-3) / blocks.sizes.sum()
        loops = self._gamma(tallies.looped + _PRIOR_LOOPS) / (1 + _PRIOR_LOOPS / usual)
        return replace(blocks, between=between.clip(1e-100), loops=loops / tallies.seconds)

    def log_prior(self, blocks: Blocks) -> float:
        sizes = np.append(blocks.sending[:-1], blocks.receiving[:-1])
        loops = ratio(blocks.loops[:-1], blocks.loops[:-1].mean(), 1.0).clip(1e-100)
        return float(
            _PRIOR_ACTIVITY * (np.log(sizes) - sizes).sum() + _PRIOR_LOOPS * np.log(loops).sum()
        )

    def evidence(self, blocks: Blocks, tallies: Tallies) -> tuple[float, float]:
        """The log-likelihood, and what it costs to state the blocks and their rates."""
        counts, exposure, _ = _sums(blocks, tallies)
        value = (counts * np.log(blocks.between) - exposure * blocks.between).sum()
        value += tallies.sent.sum(axis=1) @ np.log(blocks.sending)
        value += tallies.sent.sum(axis=0) @ np.log(blocks.receiving) + self.log_prior(blocks)
        sizes = blocks.by_block(np.ones(len(blocks.block)))
        cost = counts.size / 2 * np.log(counts.sum() + 2) - sizes @ np.log(
            (sizes + 1e-9) / sizes.sum()
        )
        return float(value), float(cost)

    def dispersion(self, blocks: Blocks, tallies: Tallies) -> float:
        """How much more the pairs' counts vary than the blocks allow. Sparse ones hardly can."""
        edges = tallies.sent.tocoo()
        rates = blocks.of_pairs(edges.row, edges.col, edges.row == edges.col)[:, 0]
        seconds = tallies.seconds + tallies.of_senders[edges.row] + tallies.of_receivers[edges.col]
        repeats = edges.data @ (edges.data - rates * seconds)
        return max(float(repeats / (edges.data.sum() + 1)), 1.0)

    def _members(self, blocks: Blocks, tallies: Tallies, move: bool) -> Blocks:
        size, count = len(blocks.block), len(blocks.between)
        odds = np.log(self._gamma(blocks.by_block(np.ones(size)) + 1))
        odds = odds + (self.rng.gumbel(size=(size, count)) if self.rng else np.zeros((size, 1)))
        block = blocks.block.copy()
        sides = [
            _Side(
                *_edges(graph),
                own.copy(),
                floats(extra),
                self._gamma(shape),
                shape,
                floats(between),
            )
            for graph, own, extra, between in (
                (tallies.sent, blocks.sending, tallies.of_senders, blocks.between),
                (tallies.received, blocks.receiving, tallies.of_receivers, blocks.between.T),
            )
            for shape in [_PRIOR_ACTIVITY + graph.sum(axis=1)]
        ]
        logs = floats(np.log([side.between for side in sides]))
        _sweep(block, (sides[0], sides[1]), logs, tallies.seconds, odds, move, self.activity)
        return replace(blocks, block=block, sending=sides[0].activity, receiving=sides[1].activity)

    def _gamma(self, shape: Floats) -> Floats:
        return self.rng.gamma(shape) if self.rng else shape


def _sums(blocks: Blocks, tallies: Tallies) -> tuple[Floats, Floats, float]:
    """By block pair, the messages and the exposure. Then the rate of the average pair."""
    edges, count = tallies.sent.tocoo(), len(blocks.between)
    cells = blocks.block[edges.row] * count + blocks.block[edges.col]
    counts = floats(np.bincount(cells, edges.data, count * count)).reshape(count, count)
    exposure = blocks.pair_mass(tallies.seconds + tallies.of_senders)
    exposure += blocks.pair_mass(1.0, tallies.of_receivers)
    return counts, exposure, float((counts.sum() + 0.1) / (exposure.sum() + tallies.seconds))


def _edges(graph: Graph) -> tuple[Ints, Ints, Floats]:
    return ints(graph.indptr), ints(graph.indices), floats(graph.data)


class _Side(NamedTuple):
    """The members as senders, or as receivers."""

    bounds: Ints
    partners: Ints
    counts: Floats
    activity: Floats
    extra_s: Floats
    drawn: Floats
    shape: Floats
    """Of the activity's posterior. `drawn` is that, or a draw with it at a rate of one."""
    between: Floats


@kernel
def _sweep(
    block: Ints,
    sides: tuple[_Side, _Side],
    logs: Floats,
    seconds: float,
    odds: Array,
    move: bool,
    activity: bool,
) -> None:
    """Give each member in turn its block, with its activities integrated out, and then those.

    The last row stands for a member who was there and silent, and is in no total.
    """
    last, count = len(block) - 1, len(sides[0].between)
    mass, extra = np.zeros((2, count)), np.zeros((2, count))
    expected, scores = np.empty((2, count)), np.empty(count)
    for i in range(last):
        _enter(mass, extra, sides, i, block[i], 1.0)
    for i in range(last + 1):
        _enter(mass, extra, sides, i, block[i], -1.0 * (i < last))
        first, end = (0, count) if move else (block[i], block[i] + 1)
        for g in range(first, end):
            scores[g] = odds[i, g]
        for s in range(2):
            bounds, partners, counts, _, extra_s, _, shape, between = sides[s]
            for g in range(first, end):
                total = 0.0
                for h in range(count):
                    exposure = (seconds + extra_s[i]) * mass[1 - s, h] + extra[1 - s, h]
                    total += between[g, h] * max(exposure, 0.0)
                expected[s, g] = total
                scores[g] -= shape[i] * np.log(_PRIOR_ACTIVITY + total) if activity else total
            for e in range(bounds[i], bounds[i + 1] if move else 0):
                for g in range(count):
                    scores[g] += counts[e] * logs[s, g, block[partners[e]]]
        for g in range(first, end):
            block[i] = g if scores[g] > scores[block[i]] else block[i]
        for s in range(2 if activity else 0):
            sides[s].activity[i] = sides[s].drawn[i] / (_PRIOR_ACTIVITY + expected[s, block[i]])
        _enter(mass, extra, sides, i, block[i], 1.0 * (i < last))


@inlined
def _enter(
    mass: Floats, extra: Floats, sides: tuple[_Side, _Side], i: int, block: int, sign: float
) -> None:
    for s in range(2):
        mass[s, block] += sign * sides[s].activity[i]
        extra[s, block] += sign * sides[s].activity[i] * sides[s].extra_s[i]
