"""The closed-form part of the MM step: delays, the organic rate and the attributed share.

Conversions come in two streams. One that names a known click is that click's alone. Any other is
shared between the organic rate and the unattributed part of its key's earlier clicks.
"""

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np

from models.numerics.arrays import Floats, ratio

if TYPE_CHECKING:
    from models.kinds.conversion.parameters import Parameters

PRIOR_EVENTS = 0.01
"""The prior's events for all delays together. More would give them a visible tail."""
_LEAST_MATURITY = 0.2
"""No delay is extrapolated more than five-fold from the part of it that has been seen."""
_PRIOR_STRENGTH = 0.5
"""In standard errors. Under steady clicks, organic and very slow conversions look like any other,
so they have to fit this much better."""


@dataclass(frozen=True)
class Densities:
    """What the conversions of one stream are explained by."""

    of_delays: Floats
    """`[conversion, order, rate]`: the density under each delay, times the clicks' lifts."""
    weights: Floats
    are_named: bool

    def weights_of_delays(self, p: "Parameters") -> Floats:
        return p.attributed * p.delay if self.are_named else (1 - p.attributed) * p.shown_delay

    def intensities(self, p: "Parameters") -> Floats:
        # A delay far beyond every timescale has zero density, and must not affect the fit.
        least = 1e-300 if self.are_named else p.organic
        return least + np.tensordot(self.of_delays, self.weights_of_delays(p))


@dataclass(frozen=True)
class Counts:
    """The expected number of conversions by cause: the numerators of the MM step."""

    delay: Floats
    organic: float
    by_stream: Floats
    """The named and the unnamed conversions of clicks."""

    def __add__(self, other: "Counts") -> "Counts":
        return Counts(**{name: part + getattr(other, name) for name, part in vars(self).items()})


@dataclass(frozen=True)
class Exposure:
    """What the delay's weights and the organic rate multiply in the compensator."""

    matured: Floats
    """`[stream, order, rate]`: the lifts of the clicks that have come through each delay."""
    clicks: Floats
    """By stream."""
    key_seconds: float

    def __add__(self, other: "Exposure") -> "Exposure":
        return Exposure(**{name: part + getattr(other, name) for name, part in vars(self).items()})

    def compensator(self, p: "Parameters") -> float:
        expected = p.stream_shares @ np.tensordot(self.matured, p.delay)
        return float(expected + p.organic * self.key_seconds)


@dataclass(frozen=True)
class Prior:
    """A Gamma prior, as exposure that is added to the observed exposure."""

    delay: Floats
    organic: float

    @classmethod
    def of(cls, exposure: Exposure, conversions: float) -> "Prior":
        delay = delay_prior(exposure.matured.mean(axis=0), exposure.clicks.mean(), conversions)
        return cls(1 + delay, 1 + _strength(conversions) * exposure.key_seconds)

    def log_density(self, p: "Parameters") -> float:
        logs = np.log(p.delay).mean() + np.log([p.organic, *p.stream_shares]).sum()
        return float(PRIOR_EVENTS * logs - (self.delay * p.delay).sum() - self.organic * p.organic)


def delay_prior(matured: Floats, clicks: float, conversions: float) -> Floats:
    """The exposure to add to each delay's, the more the less of it has been seen."""
    floor = (_LEAST_MATURITY * clicks - matured).clip(1e-9)
    return floor + _strength(conversions) * (clicks - matured).clip(0)


def _strength(conversions: float) -> float:
    return float(_PRIOR_STRENGTH / np.sqrt(conversions + 1))


def explain(p: "Parameters", densities: Densities) -> tuple[float, Counts]:
    """Return the conversions' summed log-intensities and their expected causes (Tran 5.3.4)."""
    intensities = densities.intensities(p)
    shares = densities.weights / intensities
    delay = densities.weights_of_delays(p) * np.tensordot(shares, densities.of_delays, 1)
    organic = 0.0 if densities.are_named else p.organic * shares.sum()
    by_stream = delay.sum() * np.array([densities.are_named, not densities.are_named])
    return float(densities.weights @ np.log(intensities)), Counts(delay, organic, by_stream)


def update(p: "Parameters", counts: Counts, exposure: Exposure, prior: Prior) -> "Parameters":
    shares = (counts.by_stream + PRIOR_EVENTS) / (np.tensordot(exposure.matured, p.delay) + 1e-12)
    shares = (shares / shares.sum()).clip(1e-12, 1 - 1e-12)
    matured = np.tensordot(shares, exposure.matured, 1)
    delay = (counts.delay + PRIOR_EVENTS / p.delay.size) / (matured + prior.delay)
    organic = (counts.organic + PRIOR_EVENTS) / (exposure.key_seconds + prior.organic)
    return replace(p, delay=delay, organic=float(organic), attributed=float(shares[0]))


def guess(matured: Floats, clicks: float, conversions: float) -> Floats:
    """Delays from counts alone, with equal weight for all that have had time to show."""
    shape = ratio(matured, clicks).clip(1e-3, 1) ** 2
    rate = (conversions + 0.5) / ((shape * matured).sum() / shape.sum() + 1)
    return rate * shape / shape.sum()
