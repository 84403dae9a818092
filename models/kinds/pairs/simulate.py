"""Simulates messages exactly, by generations, at a cost per message and not per pair."""

import numpy as np

from models.kinds.hawkes.simulate import Choices, bounded
from models.kinds.pairs.blocks import Blocks
from models.kinds.pairs.parameters import RECEIVER_SENT, RECIPROCAL, SENDER_SENT, Parameters
from models.numerics.arrays import Floats, Ints

_REDRAWS = 20


def simulate(p: Parameters, rng: np.random.Generator, seconds: float) -> tuple[Floats, Ints]:
    """Return the times in order, and `[message, 2]`: the sender and the receiver."""
    blocks, draw = p.blocks, _Partners(p.blocks, rng)
    rates = np.array([blocks.sizes * blocks.sent, blocks.sizes * blocks.loops]).reshape(1, -1)
    count = rng.poisson(bounded(blocks.total * seconds))
    drawn = Choices(rates).draw(rng, np.zeros(count, np.int64))
    looped, senders = np.divmod(drawn, len(blocks.block))
    ends = np.column_stack([senders, np.where(looped, senders, draw.partners(senders, 1))])
    times = rng.uniform(0, seconds, count)
    generations, total = [(times, ends)], float(count)
    routes = Choices(p.weights.clip(0).reshape(1, -1))
    while len(times):
        parents = np.repeat(np.arange(len(times)), rng.poisson(routes.totals[0], len(times)))
        total = bounded(total + len(parents))
        route, rate = np.divmod(routes.draw(rng, 0 * parents), len(p.rates))
        delays_s = rng.exponential(1 / p.rates[rate])
        times, ends = times[parents] + delays_s, ends[parents]
        actors = ends[np.arange(len(ends)), route % 2]
        ends[route == RECIPROCAL] = ends[route == RECIPROCAL, ::-1]
        for side, first in enumerate((SENDER_SENT, RECEIVER_SENT)):
            its = route // 2 == first // 2
            ends[its, side], ends[its, 1 - side] = actors[its], draw.partners(actors[its], 1 - side)
        kept = times < seconds
        if p.shape:  # Drawn from the positive weights alone, so thinned by the negative.
            parts = p.weights[route] * p.rates * np.exp(-np.outer(delays_s, p.rates))
            kept &= rng.random(len(kept)) * parts.clip(0).sum(axis=1) < parts.sum(axis=1)
        times, ends = times[kept], ends[kept]
        generations.append((times, ends))
    times, ends = (np.concatenate(each) for each in zip(*generations, strict=True))
    order = np.argsort(times)
    return times[order], ends[order]


class _Partners:
    def __init__(self, blocks: Blocks, rng: np.random.Generator) -> None:
        self._block, self._rng = blocks.block, rng
        within = (blocks.block == np.arange(len(blocks.between))[:, None]) * blocks.sizes
        sides = (blocks.between.T, blocks.sending), (blocks.between, blocks.receiving)
        self._sides = [
            (Choices(between * blocks.by_block(activity)), Choices(within * activity))
            for between, activity in sides
        ]

    def partners(self, members: Ints, side: int) -> Ints:
        """Draw for each member another, as its sender (side 0) or receiver, by the baselines."""
        (of_block, within), partners = self._sides[side], members.copy()
        for _ in range(_REDRAWS):
            again = np.flatnonzero(partners == members)
            drawn = of_block.draw(self._rng, self._block[members[again]])
            partners[again] = within.draw(self._rng, drawn)
        return partners
