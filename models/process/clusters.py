"""Expected counts, offspring included, of a Hawkes process with few enough types for matrices."""

from dataclasses import dataclass

import numpy as np

from models.numerics.arrays import Floats
from models.numerics.laplace import inversion_rule

MAX_BRANCHING = 0.99


@dataclass(frozen=True)
class Clusters:
    per_child: Floats
    """`[from, rate, to, horizon]`: the expected count per child that is still to come."""
    per_rate: Floats
    """`[from, to, horizon]`: the expected count per unit of baseline."""

    @classmethod
    def of(cls, excitation: Floats, rates: Floats, horizons_s: Floats) -> "Clusters":
        """Solve for each horizon, given `excitation[rate, from, to]`."""
        parts = [_within(excitation, rates, horizon_s) for horizon_s in horizons_s]
        return cls(*(np.stack(each, axis=-1) for each in zip(*parts, strict=True)))

    def expected(self, baselines: Floats, children: Floats) -> Floats:
        """Counts `[..., to, horizon]`, from `baselines[..., from]`, `children[..., from, rate]`."""
        return np.tensordot(baselines, self.per_rate, 1) + np.tensordot(children, self.per_child)


def spectral_radius(matrix: Floats) -> float:
    return float(np.abs(np.linalg.eigvals(matrix)).max())


def _within(excitation: Floats, rates: Floats, horizon_s: float) -> tuple[Floats, Floats]:
    # A supercritical process is weakened just enough to grow less than e-fold in the horizon.
    if spectral_radius(excitation.sum(axis=0)) >= 1:
        discounted = np.tensordot(rates / (rates + 1 / horizon_s), excitation, 1)
        excitation = excitation / max(spectral_radius(discounted) / MAX_BRANCHING, 1)
    s, rule = inversion_rule(horizon_s)
    kernels = rates / (rates + s[:, None])
    sizes = np.linalg.inv(np.eye(excitation.shape[1]) - np.tensordot(kernels, excitation, 1))
    per_child = np.einsum("nk,nft->fkt", kernels * (rule / s)[:, None], sizes)
    return per_child.real, np.tensordot(rule / s**2, sizes, 1).real
