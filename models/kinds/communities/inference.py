"""Variational inference over a window's events."""

from dataclasses import replace

import numpy as np

from models.core.events import Histories
from models.fitting.squarem import converge_parts
from models.kinds.communities.posterior import PRIOR_SHAPE, Weights
from models.kinds.communities.update import counts_between, log_prior, update
from models.kinds.hawkes.likelihood import Likelihood
from models.kinds.hawkes.parameters import Parameters
from models.kinds.hawkes.timescales import best_factors, traded, worth_keeping
from models.kinds.hawkes.update import Counts, compensator
from models.numerics.arrays import Floats, floats, ratio

_TOLERANCE = 2e-5
"""Of the bound, per event and cycle."""
_MOVING = "baseline", "habit", "own", "shape", "rate", "celebrity", "kernel"
_PRICE_OF_A_RATE = 4.0
_FAINT = 0.05
_OPEN_ROUNDS = 4


class Inference:
    def __init__(self, frame: Parameters, histories: Histories) -> None:
        """`frame` has a row for every member."""
        self.frame, self._likelihood = frame, Likelihood(frame, histories)
        self.grid, self.exposure = frame.rates, self._likelihood.exposure

    def narrow(self, rates: Floats) -> None:
        """From now on, take weights that have only those rates."""
        self._likelihood.narrow(np.flatnonzero(np.isin(self.frame.rates, rates)))
        self.frame, self.exposure = self.frame.on_rates(rates), self._likelihood.exposure

    def counts(self, w: Weights) -> tuple[float, Counts]:
        """The evidence lower bound, and how many events each weight is expected to have caused."""
        p = w.process(self.frame, w.geometric_means)
        logs, gradients, by_source = self._likelihood.gradients(p)
        bound = logs - compensator(w.process(self.frame, w.means), self.exposure) + log_prior(w)
        return bound, counts_between(p, gradients, by_source=by_source)

    def step(self, w: Weights) -> tuple[float, Weights]:
        bound, counts = self.counts(w)
        return bound, update(w, counts, self.exposure)

    def converged(self, w: Weights, cycles: int) -> Weights:
        tolerance = _TOLERANCE * float(self.exposure.events.sum())
        return converge_parts(self.step, w, _MOVING, tolerance, cycles)

    def log_likelihood(self, w: Weights) -> float:
        return self._likelihood.value(w.process(self.frame, w.means))

    def as_one_group(self, *, habits: bool) -> Weights:
        """From scratch. It narrows the rates to those that explain more than a baseline would."""
        w = self._cold(habits)
        for _ in range(_OPEN_ROUNDS):
            w = self.converged(w, 1)
            trade = self._likelihood.against_baseline(p := w.process(self.frame, w.means))
            factors = best_factors(trade, np.diag(trade.curvature) > 0)[1].clip(_FAINT, 1 / _FAINT)
            if (
                self.counts(moved := _traded(w, traded(p, trade, factors), factors))[0]
                > self.counts(w)[0]
            ):
                w = moved
        trade = self._likelihood.against_baseline(p := w.process(self.frame, w.means))
        kept = worth_keeping(trade, np.full(len(trade.slope), _PRICE_OF_A_RATE))
        kept[0] |= not kept[:-1].any()  # The fastest cannot pose as baseline.
        w, rates = _traded(w, traded(p, trade, floats(kept)), floats(kept)), self.frame.rates
        self.narrow(rates[kept[:-1]])
        return self.converged(w.on_rates(self.frame.rates, rates), 2)

    def _cold(self, habits: bool) -> Weights:
        """The baseline, the members themselves and the others each account for a third."""
        exposure, size = self.exposure, len(self.frame.rates)
        caused = exposure.events - exposure.arrivals + 0.1
        share = caused.sum() / exposure.events.sum().clip(caused.sum()) / 3
        shape = (PRIOR_SHAPE + 1 + caused)[:, None]
        reach = (exposure.events @ shape) * shape.sum() / exposure.events.sum()
        return Weights(
            caused / 3 / (1 + habits) / (exposure.key_seconds + 1),
            habits * ratio(caused / 6, exposure.paced).clip(max=1),
            np.full((len(caused), size), share / size),
            shape,
            np.full_like(shape, np.sqrt(reach[0] / share)),
            np.ones(len(caused)),
            np.full(size, 1 / size),
        )


def _traded(w: Weights, p: Parameters, factors: Floats) -> Weights:
    """With each rate scaled by its factor, and the baseline and habit of `p`."""
    kernel = w.kernel * factors[:-1] + 1e-12
    return replace(
        w,
        baseline=p.baseline,
        habit=p.habit,
        own=w.own * factors[:-1],
        rate=w.rate / np.sqrt(kernel.sum()),
        kernel=kernel / kernel.sum(),
    )
