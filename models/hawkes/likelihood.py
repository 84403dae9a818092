"""A window's events, prepared once so that each pass over them is cheap."""

from collections.abc import Sequence
from dataclasses import replace
from functools import reduce
from operator import add
from typing import Any

import numpy as np

from models.arrays import Floats, Ints, floats
from models.cores import on_cores
from models.events import History
from models.hawkes.blocks import Block, prepare
from models.hawkes.parameters import Parameters
from models.hawkes.passes import Bends, Trade, backward, forward, second_order
from models.hawkes.update import Counts, Gradients, compensator
from models.lanes import whole_lanes

_NO_SUMS = Gradients(np.zeros(0), np.zeros(0), np.zeros((0, 0)), np.zeros((0, 0, 0)))
_NO_TRADE = Trade(np.zeros((0, 0)), np.zeros(0), np.zeros((0, 0)))
_NO_BENDS = Bends(np.zeros((0, 0, 0)), np.zeros((0, 0, 0, 0)), np.zeros((0, 0)))


class Likelihood:
    """The log-likelihood of events given each life's first, for parameters shaped like `p`."""

    def __init__(self, p: Parameters, histories: Sequence[History]) -> None:
        prepared = [prepare(p, history) for history in histories]
        self._blocks = [block for blocks, _ in prepared for block in blocks]
        self.exposure = reduce(add, (exposure for _, exposure in prepared))
        self._last: tuple[Parameters, tuple[float, Counts]] | None = None

    def value(self, p: Parameters) -> float:
        weights = p.weights()

        def logs(block: Block) -> float:
            return forward(*block, weights, _NO_SUMS)[0]

        return sum(on_cores(logs, self._blocks)) - compensator(p, self.exposure)

    def evaluate(self, p: Parameters) -> tuple[float, Counts]:
        """The last result is kept, since a move that is taken is where the next one starts."""
        if self._last is None or not p.has_weights_of(self._last[0]):
            self._last = p, self._evaluate(p)
        return self._last[1]

    def gradients(self, p: Parameters) -> tuple[float, Gradients, Floats | None]:
        """The sum of the log-intensities, and its gradients. The last is by `source`, if free."""
        weights = p.weights()

        def passes(block: Block) -> tuple[Any, ...]:
            sums = Gradients.zeros(len(p.types), p)
            logs, inverses = forward(*block, weights, sums)
            return logs, 0.0 if p.full_rank else backward(*block, weights, inverses), *sums

        logs, by_source, *sums = _added(on_cores(passes, self._blocks))
        return logs, Gradients(*sums), None if p.full_rank else by_source[:, : p.rank]

    def _evaluate(self, p: Parameters) -> tuple[float, Counts]:
        logs, sums, by_source = self.gradients(p)
        counts = replace(
            Counts.of(p, sums), source=None if by_source is None else p.source * by_source
        )
        return logs - compensator(p, self.exposure), counts

    def second_order(self, p: Parameters) -> tuple[tuple[Floats, Floats], tuple[Floats, Floats]]:
        """The gradients by `own` and `mixing`, and the negated Hessian within each kernel."""
        size, state, squares = len(p.rates), self.exposure.state, np.outer(p.rates, p.rates)
        own, between = np.zeros((len(p.types), size, size)), np.zeros((p.rank, p.rank, size, size))
        weights, bends = p.weights(), Bends(own, between, floats(p.target))
        sums = Gradients.zeros(len(p.types), p)
        for block in self._blocks:  # Each core's own bends would be large.
            forward(*block, weights, sums)
            second_order(*block, weights, _NO_TRADE, bends)
        mixing = sums.by_target(p, p.target) * p.rates[:, None, None]
        slopes = sums.own * p.rates - state, mixing - (state.T @ p.source)[:, :, None]
        return slopes, (bends.own * squares, bends.mixing * squares)

    def against_baseline(self, p: Parameters) -> Trade:
        state, weights, size = self.exposure.state, p.weights(), len(p.rates) + 1
        caused = p.own * state + np.einsum("ukj,kj->uk", weights.reach, state.T @ weights.source)
        caused = np.column_stack([caused, p.habit * self.exposure.paced])
        level = floats(caused / max(self.exposure.key_seconds, 1e-9))

        def traded(block: Block) -> tuple[Floats, Floats]:
            trade = Trade(level, np.zeros(size), np.zeros((size, whole_lanes(size))))
            second_order(*block, weights, trade, _NO_BENDS)
            return trade.slope, np.tril(trade.curvature[:, :size])

        slope, curvature = _added(on_cores(traded, self._blocks))
        return Trade(level, slope, curvature + np.tril(curvature, -1).T)

    def narrow(self, kept: Ints) -> None:
        """From now on, take parameters that have only the rates `kept`."""

        def narrowed(block: Block) -> Block:
            lives, carried = block
            return Block(
                lives._replace(decay=lives.decay.take(kept, 1), found=lives.found.take(kept, 1)),
                carried._replace(decayed=carried.decayed.take(kept, 1)),
            )

        self._blocks, old = on_cores(narrowed, self._blocks), self.exposure
        self.exposure = replace(old, state=old.state[:, kept], lost=old.lost[kept])


def _added(results: Sequence[tuple[Any, ...]]) -> list[Any]:
    return [reduce(add, column) for column in zip(*results, strict=True)]
