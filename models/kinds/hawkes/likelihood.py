"""A window's events, prepared once so that each pass over them is cheap."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial, reduce
from operator import add, itemgetter
from typing import Any

import numpy as np

from models.core.events import Histories, History
from models.core.parts import kept, mapped, regrouped, summed
from models.kinds.hawkes.blocks import Block, prepare
from models.kinds.hawkes.parameters import Parameters
from models.kinds.hawkes.passes import Bends, Trade, backward, forward, second_order
from models.kinds.hawkes.update import Counts, Gradients, compensator
from models.numerics.arrays import Floats, Ints, floats, sum_by
from models.numerics.cores import on_cores
from models.numerics.simd import whole_lanes

_NO_SUMS = Gradients(np.zeros(0), np.zeros(0), np.zeros((0, 0)), np.zeros((0, 0, 0)))
_NO_TRADE = Trade(np.zeros((0, 0)), np.zeros(0), np.zeros((0, 0)))
_NO_BENDS = Bends(np.zeros((0, 0, 0)), np.zeros((0, 0, 0, 0)), np.zeros((0, 0)))


class Likelihood:
    """The log-likelihood of events given each life's first, for parameters shaped like `p`."""

    def __init__(self, p: Parameters, histories: Histories) -> None:
        prepared = kept(histories, partial(prepare, p))
        self._blocks = regrouped(prepared, lambda local: [b for blocks, _ in local for b in blocks])
        self.exposure = reduce(add, mapped(prepared, itemgetter(1)))
        self._last: tuple[Parameters, tuple[float, Counts]] | None = None

    def value(self, p: Parameters) -> float:
        weights = p.weights()
        (logs,) = summed(self._blocks, lambda block: forward(*block, weights, _NO_SUMS)[:1])
        return logs - compensator(p, self.exposure)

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

        logs, by_source, *sums = summed(self._blocks, passes)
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

        def bent(blocks: Sequence[Block]) -> list[tuple[Any, ...]]:
            own, between = (
                np.zeros((len(p.types), size, size)),
                np.zeros((p.rank, p.rank, size, size)),
            )
            weights, sums = p.weights(), Gradients.zeros(len(p.types), p)
            for block in blocks:  # Each core's own bends would be large.
                forward(*block, weights, sums)
                second_order(*block, weights, _NO_TRADE, Bends(own, between, floats(p.target)))
            return [(own, between, *sums)]

        own, between, *gradients = summed(regrouped(self._blocks, bent), tuple)
        sums = Gradients(*gradients)
        mixing = sums.by_target(p, p.target) * p.rates[:, None, None]
        slopes = sums.own * p.rates - state, mixing - (state.T @ p.source)[:, :, None]
        return slopes, (own * squares, between * squares)

    def against_baseline(self, p: Parameters) -> Trade:
        state, weights, size = self.exposure.state, p.weights(), len(p.rates) + 1
        caused = p.own * state + np.einsum("ukj,kj->uk", weights.reach, state.T @ weights.source)
        caused = np.column_stack([caused, p.habit * self.exposure.paced])
        level = floats(caused / max(self.exposure.key_seconds, 1e-9))

        def traded(block: Block) -> tuple[Floats, Floats]:
            trade = Trade(level, np.zeros(size), np.zeros((size, whole_lanes(size))))
            second_order(*block, weights, trade, _NO_BENDS)
            return trade.slope, np.tril(trade.curvature[:, :size])

        slope, curvature = summed(self._blocks, traded)
        return Trade(level, slope, curvature + np.tril(curvature, -1).T)

    def narrow(self, rates: Ints) -> None:
        """From now on, take parameters that have only those rates."""

        def narrowed(block: Block) -> Block:
            lives, carried = block
            return Block(
                lives._replace(decay=lives.decay.take(rates, 1), found=lives.found.take(rates, 1)),
                carried._replace(decayed=carried.decayed.take(rates, 1)),
            )

        self._blocks, old = regrouped(self._blocks, partial(on_cores, narrowed)), self.exposure
        self.exposure = replace(old, state=old.state[:, rates], lost=old.lost[rates])


def events_by_type(p: Parameters, histories: Histories) -> Floats:
    """`p` has a row for every type."""

    def counted(history: History) -> tuple[Floats]:
        return (sum_by(p.rows(history.types)[history.batch.events["type"]], None, len(p.types)),)

    return summed(histories, counted)[0]
