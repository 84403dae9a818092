"""Variational inference of groups from a window's events (Tran ch. 3: 3.2.2 and §3.3).

With `state` and `pace` as in `hawkes/likelihood.py`, and participations `z ~ Gamma(shape, rate)`:

    intensity[i] = baseline[i] + habit[i] * pace + sum_k rates[k] * (own[i, k] * state[i, k]
                 + kernel[k] * sum_{j != i} celebrity[j] * sum_g z[i, g] * z[j, g] * state[j, k])
    log-likelihood = sum over events of log(intensity[its member]) - compensator

The bound takes the logs at `geometric_means` and the compensator at `means`, and adds `log_prior`.
Unlike in the paper, there is a habit, kernels are learned mixtures, the members' other weights have
priors too, and events are shared among their causes once a round instead of after each member.
"""

import numpy as np

from models.core.events import Histories
from models.fitting.squarem import converge_parts
from models.kinds.communities.posterior import PRIOR_SHAPE, Weights
from models.kinds.communities.update import counts_between, log_prior, update
from models.kinds.hawkes.likelihood import Likelihood
from models.kinds.hawkes.parameters import Parameters
from models.kinds.hawkes.passes import Tradeoff
from models.kinds.hawkes.timescales import balanced_baseline, best_factors, worth_keeping
from models.kinds.hawkes.update import Counts, compensator
from models.numerics.arrays import Floats, floats, ratio

_TOLERANCE = 2e-5
"""The gain in the bound, per event and cycle, at which to stop."""
_MOVING = "baseline", "habit", "own", "shape", "rate", "celebrity", "kernel"
_RATE_PENALTY = 4.0
_LEAST_FACTOR = 0.05
_OPEN_ROUNDS = 4


class Inference:
    """Fits `Weights` to one window. `frame` must have a row for every member."""

    def __init__(self, frame: Parameters, histories: Histories) -> None:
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
        return bound, counts_between(p, gradients, slice(None), by_source)

    def step(self, w: Weights) -> tuple[float, Weights]:
        bound, counts = self.counts(w)
        return bound, update(w, counts, self.exposure)

    def converged(self, w: Weights, cycles: int) -> Weights:
        tolerance = _TOLERANCE * float(self.exposure.events.sum())
        return converge_parts(self.step, w, _MOVING, tolerance, cycles)

    def log_likelihood(self, w: Weights) -> float:
        return self._likelihood.value(w.process(self.frame, w.means))

    def as_one_group(self, *, habits: bool) -> Weights:
        """Fit one group from scratch, and drop the rates that explain no more than a baseline."""
        w = self._cold(habits)
        for _ in range(_OPEN_ROUNDS):
            w = self.converged(w, 1)
            tradeoff = self._likelihood.against_baseline(w.process(self.frame, w.means))
            _, factors = best_factors(tradeoff, np.diag(tradeoff.curvature) > 0)
            moved = _rescaled(w, tradeoff, factors.clip(_LEAST_FACTOR, 1 / _LEAST_FACTOR))
            if self.counts(moved)[0] > self.counts(w)[0]:
                w = moved
        tradeoff = self._likelihood.against_baseline(w.process(self.frame, w.means))
        kept = worth_keeping(tradeoff, np.full(len(tradeoff.slope), _RATE_PENALTY))
        kept[0] |= not kept[:-1].any()  # The fastest cannot be mistaken for baseline.
        w, rates = _rescaled(w, tradeoff, floats(kept)), self.frame.rates
        self.narrow(rates[kept[:-1]])
        return self.converged(w.on_rates(self.frame.rates, rates), 2)

    def _cold(self, habits: bool) -> Weights:
        """Start with the baseline, self-excitation and other members each causing a third."""
        exposure, size = self.exposure, len(self.frame.rates)
        caused = exposure.events - exposure.arrivals + 0.1
        share = caused.sum() / exposure.events.sum().clip(caused.sum()) / 3
        shape = (PRIOR_SHAPE + 1 + caused)[:, None]
        reach = (exposure.events @ shape) * shape.sum() / exposure.events.sum()
        baseline = caused / 3 / (1 + habits) / (exposure.key_seconds + 1)
        habit = habits * ratio(caused / 6, exposure.paced).clip(max=1)
        own, kernel = np.full((len(caused), size), share / size), np.full(size, 1 / size)
        rate = np.full_like(shape, np.sqrt(reach[0] / share))
        return Weights(baseline, habit, own, shape, rate, np.ones(len(caused)), kernel)


def _rescaled(w: Weights, tradeoff: Tradeoff, factors: Floats) -> Weights:
    """Scale each rate and the habit by its factor, with the baseline making up the difference."""
    baseline, habit = balanced_baseline(w.baseline, tradeoff, factors), w.habit * factors[-1]
    own, kernel = w.own * factors[:-1], w.kernel * factors[:-1] + 1e-12
    rate = w.rate / np.sqrt(kernel.sum())
    return Weights(baseline, habit, own, w.shape, rate, w.celebrity, kernel / kernel.sum())
