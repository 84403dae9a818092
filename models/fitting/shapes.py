"""Expresses exponential and power-law kernels as weights on the state's grid of halving rates."""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from models.numerics.arrays import Floats

_PRIOR_SD = 3.0
"""The standard deviation of the prior on `log(scale_s)`."""
_EXPONENTS, _FIRST_EXPONENT = (1.02, 40.0), 2.5
_MATCHED = (0.0, 0.5, 4.0)
"""Laplace points, in decays. Zero keeps the sum, and the others keep a fitted decay within 2%."""
_NODES_PER_HALVING = 8


@dataclass(frozen=True)
class Shape:
    """The kernel `exp(-t / scale_s)`, or with an exponent `(1 + t / scale_s) ** -exponent`."""

    scale_s: float
    exponent: float | None = None

    def weights(self, rates: Floats) -> Floats:
        """Return the kernel's weight on each rate. They sum to one."""
        if self.exponent is None:
            return _exponentials(rates, np.array([1 / self.scale_s]))[0]
        # A power law is a mixture of exponentials whose rates have a Gamma distribution.
        nodes = np.geomspace(rates[-1], 4 * rates[0], _NODES_PER_HALVING * (len(rates) + 1))
        logs = (self.exponent - 1) * np.log(nodes) - nodes * self.scale_s
        shares = np.exp(logs - logs.max())
        return shares @ _exponentials(rates, nodes) / shares.sum()

    def moved(self, step: Floats, rates: Floats) -> "Shape":
        """Return the shape after a `step` in `log(scale_s)` and, if any, `log(exponent - 1)`."""
        scale_s = self.scale_s * np.exp(step[0])
        if step[0]:
            scale_s = np.clip(scale_s, 1 / rates[1], 1 / rates[-1])
        if self.exponent is None:
            return Shape(float(scale_s))
        exponent = np.clip(1 + (self.exponent - 1) * np.exp(step[1]), *_EXPONENTS)
        return Shape(float(scale_s), float(exponent))

    def log_prior(self, rates: Floats) -> float:
        """Favour the grid's middle weakly, so that one close pair of events sets no decay."""
        return -float((np.log(self.scale_s * rates) / _PRIOR_SD).mean() ** 2) / 2

    def describe(self) -> dict[str, float]:
        if self.exponent is None:
            return {"decay_per_second": 1 / self.scale_s, "timescale_seconds": self.scale_s}
        return {"exponent": self.exponent, "offset_seconds": self.scale_s}


def first_shapes(kernel: str, scales_s: Iterable[float]) -> list[Shape]:
    """Return the shapes from which a search for that form of kernel starts."""
    exponent = _FIRST_EXPONENT if kernel == "power-law" else None
    return [Shape(scale_s, exponent) for scale_s in scales_s]


def _exponentials(rates: Floats, decays: Floats) -> Floats:
    """Return `[decay, rate]`: weights on three adjacent rates that approximate each exponential.

    They match its Laplace transform at three points. The fastest rate gets a small negative weight,
    and the kernel stays positive.
    """
    decays = decays.clip(rates[-1], rates[1])
    slowest = np.searchsorted(-rates, -decays).clip(2, len(rates) - 1)
    columns = slowest[:, None] - np.arange(3)
    near, weights = rates[columns], np.zeros((len(decays), len(rates)))
    for this, one, other in (0, 1, 2), (1, 2, 0), (2, 0, 1):
        share = (decays - near[:, one]) * (decays - near[:, other])
        share /= (near[:, this] - near[:, one]) * (near[:, this] - near[:, other])
        for point in _MATCHED:
            share *= (near[:, this] / decays + point) / (1 + point)
        weights[np.arange(len(decays)), columns[:, this]] = share * decays / near[:, this]
    return weights
