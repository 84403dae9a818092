"""Computes the chance that each cause produces the next event, whenever that comes.

Until then the state only decays, so a cause's chance is the integral of its intensity times the
chance of silence so far. That is linear in the state, with one factor for each rate.
"""

from dataclasses import dataclass

import numpy as np

from models.numerics.arrays import Floats, floats, ratio
from models.numerics.kernels import kernel

_STEPS_PER_DOUBLING = 1.5


@dataclass(frozen=True)
class Wait:
    rates: Floats
    spans_s: Floats
    fired: Floats
    """`[span, rate]`: the share of a count that fires within each span of the time ahead."""

    @classmethod
    def of(cls, rates: Floats, longest_s: float) -> "Wait":
        shortest_s = min(1 / rates[0], longest_s) / 16
        steps = int(np.log2(longest_s / shortest_s) * _STEPS_PER_DOUBLING)
        edges = np.concatenate([[0.0], np.geomspace(shortest_s, longest_s, steps)])
        return cls(rates, np.diff(edges), np.diff(-np.expm1(-np.outer(edges, rates)), axis=0))

    def factors(self, children: Floats, baseline: Floats, *, at_once: bool = False) -> Floats:
        """Return `[n, rate]` and a baseline column: the chance per unit of firing first.

        `children[n, rate]` are still to come. `at_once`: given that the event comes right now.
        """
        if at_once:
            return ratio(np.append(self.rates, 1.0), (baseline + children @ self.rates)[:, None])
        return _factors(floats(children), floats(baseline), self.spans_s, self.fired)


@kernel
def _factors(children: Floats, baseline: Floats, spans_s: Floats, fired: Floats) -> Floats:
    keys, rates = children.shape
    factors = np.zeros((keys, rates + 1))
    for n in range(keys):
        silent = 1.0
        for span in range(len(spans_s)):
            hazard = baseline[n] * spans_s[span]
            for k in range(rates):
                hazard += children[n, k] * fired[span, k]
            ends = -silent * np.expm1(-hazard)
            share = ends / hazard if hazard > 0 else 0.0
            for k in range(rates):
                factors[n, k] += share * fired[span, k]
            factors[n, rates] += share * spans_s[span]
            silent -= ends
            if silent < 1e-9:
                break
        total = factors[n, rates] * baseline[n]
        for k in range(rates):
            total += factors[n, k] * children[n, k]
        for k in range(rates + 1):
            factors[n, k] = factors[n, k] / total if total > 0 else 0.0
    return factors
