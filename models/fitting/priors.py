"""Weak Gamma priors that keep rare types alive.

Weights are drawn towards the mean of their peers, which leaves the overall strength of each
timescale to the data.
"""

from dataclasses import dataclass

import numpy as np

from models.numerics.arrays import Array, Floats, ratio

_SMALLEST = 1e-30


@dataclass(frozen=True)
class Peers:
    """How an array of weights is laid out."""

    axis: int | tuple[int, ...]
    """Along which weights are each other's peers."""
    tied: int | None = None
    """The axis of rates, if kernels keep their shape and only grow or shrink as a whole."""
    support: Array | bool = True
    events: float = 0.1
    """The prior's strength."""

    def stepped(self, weights: Floats, counts: Floats, exposure: Floats) -> Floats:
        """The MM step: expected count over exposure."""
        shape: Floats | float = 1.0
        if self.tied is not None:
            shape = ratio(weights, self.sizes(weights))
            counts, exposure = self.sizes(counts).clip(0), self.sizes(shape * exposure).clip(0)
        mean = self._mean(self.sizes(weights))
        sizes = mean * (counts + self.events) / (mean * exposure + self.events)
        return shape * np.where(mean > 0, np.maximum(sizes, _SMALLEST), 0.0)

    def log_prior(self, weights: Floats) -> float:
        # The Gamma's linear term sums to a constant, because its mean is the weights' own.
        sizes = self.sizes(weights)
        used = (mean := self._mean(sizes)) > 0
        return self.events * float(np.log(np.maximum(sizes[used], _SMALLEST) / mean[used]).sum())

    def sizes(self, weights: Floats) -> Floats:
        """The numbers that are free to move, none of them negative."""
        return weights if self.tied is None else weights.sum(self.tied, keepdims=True)

    def resized(self, weights: Floats, sizes: Floats) -> Floats:
        return sizes if self.tied is None else weights * ratio(sizes, self.sizes(weights))

    def _mean(self, sizes: Floats) -> Floats:
        present = np.broadcast_to(self.support, sizes.shape)
        totals = (x.sum(self.axis, keepdims=True) for x in (sizes, present))
        return present * ratio(next(totals), next(totals))


SOURCES = Peers(0, events=0.03)
"""Weaker, since a type belongs to few of many groups."""
