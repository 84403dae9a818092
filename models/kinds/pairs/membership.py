"""Updates the members' blocks and activities, and the rates between blocks (Li §4.2, §5.5)."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import scipy

from models.fitting.grouping import Graph
from models.kinds.pairs.blocks import Blocks
from models.kinds.pairs.messages import Tallies
from models.numerics.arrays import Array, Floats, Ints, floats, ints, ratio, sum_by
from models.numerics.kernels import inlined, kernel

_PRIOR_ACTIVITY = 1.0
_PRIOR_MESSAGES = 0.5
"""The prior's messages for each pair of blocks, at the rate of the average pair."""
_PRIOR_LOOPS = 0.2
"""The same for a member's loops, at the average member's rate. Below one, since few have any."""
_SHAPES = 2.0 ** np.arange(-3, 8)[:, None]
"""The Gamma shapes that a set of rates may have, from far apart to nearly equal."""


@dataclass(frozen=True)
class BlockModel:
    """Takes the block model's steps. Each is a maximum, or with an `rng` a Gibbs draw."""

    activity: bool
    rng: np.random.Generator | None = None

    def stepped(self, blocks: Blocks, tallies: Tallies, *, move: bool) -> Blocks:
        """Update the members, who with `move` may change blocks, and then the rates."""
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
        of_activities = _PRIOR_ACTIVITY * (np.log(sizes) - sizes).sum()
        return float(of_activities + _PRIOR_LOOPS * np.log(loops).sum())

    def evidence(self, blocks: Blocks, tallies: Tallies, noise: float = 1.0) -> float:
        """Return the log-likelihood, less the cost of stating the blocks and their rates.

        `noise` messages count as one.
        """
        counts, exposure, _ = _sums(blocks, tallies)
        value = (counts * np.log(blocks.between) - exposure * blocks.between).sum()
        value += tallies.sent.sum(axis=1) @ np.log(blocks.sending)
        value += tallies.sent.sum(axis=0) @ np.log(blocks.receiving) + self.log_prior(blocks)
        sizes = blocks.by_block(np.ones(len(blocks.block)))
        cost = -sizes @ np.log((sizes + 1e-9) / sizes.sum())
        inside = np.eye(len(counts), dtype=bool)
        for cells in inside & (exposure > 0), ~inside & (exposure > 0):
            cost += _cost_of_rates(counts[cells] / noise, exposure[cells] / noise)
        return float(value / noise - cost)

    def dispersion(self, blocks: Blocks, tallies: Tallies) -> float:
        """Return how over-dispersed the pairs' counts are. Sparse counts hardly can be."""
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
        sent = self._side(tallies.sent, blocks.sending, tallies.of_senders, blocks.between)
        got = self._side(tallies.received, blocks.receiving, tallies.of_receivers, blocks.between.T)
        logs = floats(np.log([sent.between, got.between]))
        _sweep(block, (sent, got), logs, tallies.seconds, odds, move, self.activity)
        return replace(blocks, block=block, sending=sent.activity, receiving=got.activity)

    def _side(self, graph: Graph, activity: Floats, extra_s: Floats, between: Floats) -> "_Side":
        edges = ints(graph.indptr), ints(graph.indices), floats(graph.data)
        shape = _PRIOR_ACTIVITY + graph.sum(axis=1)
        drawn = self._gamma(shape)
        return _Side(*edges, activity.copy(), floats(extra_s), drawn, shape, floats(between))

    def _gamma(self, shape: Floats) -> Floats:
        return self.rng.gamma(shape) if self.rng else shape


def _sums(blocks: Blocks, tallies: Tallies) -> tuple[Floats, Floats, float]:
    """Return the messages and the exposure by pair of blocks, and the average pair's rate."""
    edges, count = tallies.sent.tocoo(), len(blocks.between)
    cells = blocks.block[edges.row] * count + blocks.block[edges.col]
    counts = sum_by(cells, edges.data, count * count).reshape(count, count)
    exposure = blocks.pair_mass(tallies.seconds + tallies.of_senders)
    exposure += blocks.pair_mass(1.0, tallies.of_receivers)
    return counts, exposure, float((counts.sum() + 0.1) / (exposure.sum() + tallies.seconds))


def _cost_of_rates(counts: Floats, exposure: Floats) -> float:
    """Return the log-likelihood lost by integrating out rates that share one Gamma prior.

    Rates that are alike cost little. A fixed price for each would grow with the square of the
    number of blocks, and so lump many small ones together.
    """
    if not len(counts):
        return 0.0
    expected, special = exposure * (counts.sum() + 0.1) / exposure.sum(), scipy.special
    best = (special.xlogy(counts, counts / expected) - counts).sum()
    logs = special.gammaln(_SHAPES + counts) - special.gammaln(_SHAPES) + _SHAPES * np.log(_SHAPES)
    logs -= (_SHAPES + counts) * np.log(_SHAPES + expected)
    integrated = special.logsumexp(logs.sum(axis=1)) - np.log(len(_SHAPES))
    return float(best - integrated + np.log1p(counts.sum()) / 2)


class _Side(NamedTuple):
    """The members as senders, or as receivers."""

    bounds: Ints
    partners: Ints
    counts: Floats
    activity: Floats
    extra_s: Floats
    drawn: Floats
    shape: Floats
    """The Gamma shape of the activity's posterior. `drawn` is its mean or a draw, at rate one."""
    between: Floats


_Sides = tuple[_Side, _Side]


@kernel
def _sweep(
    block: Ints, sides: _Sides, logs: Floats, span_s: float, odds: Array, move: bool, activity: bool
) -> None:
    """Update each member's block, with its activities integrated out, and then its activities.

    The last row stands for a member who was there and silent, and is in no total.
    """
    last, count = len(block) - 1, len(sides[0].between)
    mass, extra = np.zeros((2, count)), np.zeros((2, count))
    expected, scores = np.empty((2, count)), np.empty(count)
    for i in range(last):
        _tally(mass, extra, sides, i, block[i], 1.0)
    for i in range(last + 1):
        _tally(mass, extra, sides, i, block[i], -1.0 * (i < last))
        first, end = (0, count) if move else (block[i], block[i] + 1)
        for g in range(first, end):
            scores[g] = odds[i, g]
        for s in range(2):
            bounds, partners, counts, _, extra_s, _, shape, between = sides[s]
            for g in range(first, end):
                total = 0.0
                for h in range(count):
                    exposure = (span_s + extra_s[i]) * mass[1 - s, h] + extra[1 - s, h]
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
        _tally(mass, extra, sides, i, block[i], 1.0 * (i < last))


@inlined
def _tally(mass: Floats, extra: Floats, sides: _Sides, i: int, block: int, sign: float) -> None:
    for s in range(2):
        mass[s, block] += sign * sides[s].activity[i]
        extra[s, block] += sign * sides[s].activity[i] * sides[s].extra_s[i]
