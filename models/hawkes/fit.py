"""A refit: accelerated MM over the window's events, with the timescales chosen on the way."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from models.arrays import Floats
from models.errors import NothingToLearnError
from models.events import History
from models.hawkes.likelihood import Likelihood
from models.hawkes.parameters import Parameters
from models.hawkes.start import Rank, starting_point
from models.hawkes.timescales import best_factors, noise_gains, traded, worth_keeping
from models.hawkes.update import log_prior, update
from models.squarem import converge

_TOLERANCE = 1e-5
"""Log-likelihood per event and cycle."""
_CYCLES = 3
_OPEN_ROUNDS = 3
"""With every timescale still in."""
_ROUNDS = 12
_FAINT = 0.05


def covering(p: Parameters, histories: Sequence[History]) -> Parameters:
    """`p` with a row for every type of `histories`."""
    known = set(p.types)
    names = dict.fromkeys(name for history in histories for name in history.types)
    return p.extended([name for name in names if name not in known])


def fit(last: Parameters, rank: Rank, histories: Sequence[History]) -> Parameters:
    last = covering(last, histories)
    likelihood = Likelihood(last, histories)
    if not likelihood.exposure.events.any():
        raise NothingToLearnError("the window holds no events to learn from")
    ascent = Ascent(likelihood, starting_point(last, rank, likelihood.exposure))
    for number in range(_ROUNDS):
        before = ascent.value
        ascent.iterate()
        if number < _OPEN_ROUNDS:
            ascent.rebalance()
        elif not ascent.prune() and ascent.value - before < _CYCLES * ascent.tolerance:
            break
    return ascent.p.on_rates(last.rates)


class Ascent:
    """Parameters on their way up. Only `prune` gives up objective, for fewer weights."""

    def __init__(self, likelihood: Likelihood, start: Parameters) -> None:
        self._likelihood = likelihood
        self._free = [
            "baseline",
            "own",
            "mixing",
            *([] if start.full_rank else ["source", "target"]),
        ]
        self.tolerance = _TOLERANCE * float(likelihood.exposure.events.sum())
        self.p, self.value = start, self._objective(start)

    def step(self, p: Parameters) -> tuple[float, Parameters]:
        """The objective at `p`, and the result of one plain MM step."""
        value, counts = self._likelihood.evaluate(p)
        return value + log_prior(p, self._likelihood.exposure), update(
            p, counts, self._likelihood.exposure
        )

    def iterate(self) -> None:
        def packed_step(point: Floats) -> tuple[float, Floats]:
            value, stepped = self.step(self._unpack(point))
            return value, self._pack(stepped)

        _, point = converge(packed_step, self._pack(self.p), self.tolerance, _CYCLES)
        _, self.p = self.step(self._unpack(point))
        self.value = self._objective(self.p)

    def rebalance(self) -> None:
        trade = self._likelihood.against_baseline(self.p)
        _, factors = best_factors(trade, np.ones(len(self.p.rates), bool))
        for length in 1.0, 0.3, 0.1:
            # No timescale is judged before its weights have had time to take shape.
            if self._try(traded(self.p, trade, (1 + length * (factors - 1)).clip(_FAINT))):
                return

    def prune(self) -> bool:
        """Drop the timescales that do not pay for their weights. True if there were any."""
        trade = self._likelihood.against_baseline(self.p)
        prices = noise_gains(self._likelihood.evaluate(self.p)[1])
        kept = worth_keeping(trade, prices)
        if kept.all():
            self.rebalance()
            return False
        for factors in best_factors(trade, kept)[1], kept.astype(float):
            proposal = self.step(traded(self.p, trade, factors))[1]
            if self._try(proposal, float(prices[~kept].sum())):
                self._likelihood.narrow(np.flatnonzero(kept))
                self.p = self.p.on_rates(self.p.rates[kept])
                return True
        return False

    def _try(self, p: Parameters, allowance: float = 0.0) -> bool:
        value = self._objective(p)
        if better := value + allowance >= self.value:
            self.p, self.value = p, value
        return better

    def _objective(self, p: Parameters) -> float:
        return self._likelihood.evaluate(p)[0] + log_prior(p, self._likelihood.exposure)

    def _pack(self, p: Parameters) -> Floats:
        return np.concatenate([getattr(p, name).ravel() for name in self._free])

    def _unpack(self, point: Floats) -> Parameters:
        arrays: dict[str, Any] = {}
        start = 0
        for name in self._free:
            like = getattr(self.p, name)
            arrays[name] = point[start : start + like.size].reshape(like.shape)
            start += like.size
        return replace(self.p, **arrays)
