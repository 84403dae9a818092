"""Maximises the likelihood of a window's messages over weights, kernel shapes and blocks."""

from dataclasses import dataclass, replace
from functools import cache
from typing import Any

import numpy as np
import scipy

from models.fitting.grouping import best_count, joined_circles, spectral_groups
from models.fitting.squarem import converge_parts
from models.kinds.pairs.blocks import Blocks
from models.kinds.pairs.membership import BlockModel
from models.kinds.pairs.messages import Messages, Tallies
from models.kinds.pairs.parameters import Parameters
from models.kinds.pairs.update import with_weights
from models.numerics.arrays import Floats, Ints

_TOLERANCE = 2e-5
"""The gain in log-likelihood per message and cycle at which to stop."""
_CYCLES, _SWEEPS, _SHAPE_TRIALS = 6, 8, 30


@dataclass(frozen=True)
class _Variables:
    """The arrays that MM steps change."""

    sizes: Floats
    """The weights, or their sums and the habit if kernels have a shape."""
    sending: Floats
    receiving: Floats
    between: Floats
    loops: Floats


@dataclass(frozen=True)
class Ascent:
    """The steps of a refit on one window's messages."""

    messages: Messages
    model: BlockModel

    def tallies(self, p: Parameters) -> Tallies:
        return self.messages.tallies(p.blocks, self.messages.explained(p)[1].shared)

    def step(self, p: Parameters) -> tuple[float, Parameters]:
        value, causes = self.messages.explained(p)
        tallies = self.messages.tallies(p.blocks, causes.shared)
        blocks = self.model.stepped(p.blocks, tallies, move=False)
        stepped = with_weights(replace(p, blocks=blocks), causes.counts, self.messages.exposure)
        return value + self.model.log_prior(p.blocks), stepped

    def converged(self, p: Parameters) -> Parameters:
        p = self._reshaped(p) if p.shape and p.weights.any() else p

        def parts(q: Parameters) -> _Variables:
            b, sizes = q.blocks, np.append(q.sizes, q.habit) if p.shape else q.weights
            return _Variables(sizes, b.sending, b.receiving, b.between, b.loops)

        def whole(m: _Variables) -> Parameters:
            blocks = Blocks(p.blocks.block, m.sending, m.receiving, m.between, m.loops)
            if p.shape:
                return replace(p, blocks=blocks).shaped(p.shape, m.sizes[:-1], float(m.sizes[-1]))
            return replace(p, weights=m.sizes, blocks=blocks)

        def step(variables: _Variables) -> tuple[float, _Variables]:
            value, stepped = self.step(whole(variables))
            return value, parts(stepped)

        start, tolerance = parts(p), _TOLERANCE * len(self.messages)
        return whole(converge_parts(step, start, list(vars(start)), tolerance, _CYCLES))

    def swept(self, blocks: Blocks, tallies: Tallies) -> Blocks:
        """Move members between blocks until none moves, or for a few sweeps at most."""
        for _ in range(_SWEEPS):
            before, blocks = blocks.block, self.model.stepped(blocks, tallies, move=True)
            if (before == blocks.block).all():
                break
        return blocks

    def grouped(self, p: Parameters, groups: int | str) -> Blocks:
        """Split one block into `groups`, from two graphs since busy pairs can hide the rest."""
        tallies, members = self.tallies(p), len(p.keys)

        def settled(block: Ints, count: int) -> Blocks:
            start = replace(p.blocks, block=block, between=np.ones((count, count)))
            return self.swept(self.model.rated(start, tallies), tallies)

        @cache
        def best(count: int) -> Blocks:
            graphs = tallies.sent.sqrt(), (tallies.sent + tallies.received).sqrt()
            tried = (settled(spectral_groups(graph, count), count) for graph in graphs)
            return max(tried, key=lambda blocks: self.model.evidence(blocks, tallies))

        def chosen(noise: float) -> Blocks:
            count = best_count(lambda n: self.model.evidence(best(n), tallies, noise), members // 2)
            return best(count)

        if isinstance(groups, int):
            return best(min(groups, members))
        finest = chosen(self.model.dispersion(chosen(1.0), tallies))
        block = joined_circles(tallies.sent, finest.block)
        return settled(block, int(block.max()) + 1)

    def _reshaped(self, p: Parameters) -> Parameters:
        """Optimise the kernel's shape, along with a scale for the excitation and the baseline."""
        shape = p.shape
        assert shape

        def moved(step: Floats) -> Parameters:
            scale = float(np.exp(step[3]))
            q = p.shaped(shape.moved(step, p.rates), p.sizes * np.exp(step[2]), p.habit * scale)
            return replace(q, blocks=replace(p.blocks, between=p.blocks.between * scale))

        def loss(step: Floats) -> float:
            prior = shape.moved(step, p.rates).log_prior(p.rates)
            return -(self.messages.explained(moved(step))[0] + prior) / len(self.messages)

        options: Any = {"maxfun": _SHAPE_TRIALS, "eps": 1e-4, "ftol": _TOLERANCE / 100}
        limits = scipy.optimize.Bounds(-2.0, 2.0)
        found = scipy.optimize.minimize(
            loss, np.zeros(4), method="L-BFGS-B", bounds=limits, options=options
        )
        return moved(found.x)
