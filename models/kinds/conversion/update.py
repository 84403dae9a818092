"""The closed-form part of the MM step: delays, the organic rate and the attributed share.

A conversion that names a held click is that click's alone. Any other is shared between the organic
rate, clicks that are no longer held, and the unattributed part of those that are.
"""

from dataclasses import dataclass, replace

import numpy as np

from models.kinds.conversion.parameters import Parameters
from models.numerics.arrays import Floats, ratio

_PRIOR_EVENTS = 0.01
"""The prior's events for all delays together. More would give them a visible tail."""
_LEAST_MATURITY = 0.2
"""No delay is extrapolated more than five-fold from the part of it that has been seen."""
_PRIOR_STRENGTH = 0.5
"""In standard errors. Under steady clicks, organic and very slow conversions look like any other,
so they have to fit this much better."""


@dataclass(frozen=True)
class Evidence:
    """The density of each conversion under each delay, `[conversion, order, rate]`."""

    named: Floats
    """For conversions that name a click: from that click, times its lift."""
    held: Floats
    """For the others: from all held clicks, times their lifts."""
    older: Floats
    """For the others: from clicks that are no longer held."""


@dataclass(frozen=True)
class Counts:
    """The expected number of conversions by cause: the numerators of the MM step."""

    delay: Floats
    organic: float
    named: float
    unnamed: float
    """Conversions of held clicks that did not name them."""

    def __add__(self, other: "Counts") -> "Counts":
        return Counts(**{name: part + getattr(other, name) for name, part in vars(self).items()})


@dataclass(frozen=True)
class Exposure:
    """What the delay's weights and the organic rate multiply in the compensator."""

    matured: Floats
    """`[order, rate]`: the lifts of the clicks that have come through each delay."""
    key_seconds: float

    def __add__(self, other: "Exposure") -> "Exposure":
        return Exposure(self.matured + other.matured, self.key_seconds + other.key_seconds)

    def compensator(self, p: Parameters) -> float:
        return float((p.delay * self.matured).sum() + p.organic * self.key_seconds)


@dataclass(frozen=True)
class Prior:
    """A Gamma prior, as exposure that is added to the observed exposure."""

    delay: Floats
    organic: float

    @classmethod
    def of(cls, exposure: Exposure, clicks: float, conversions: float) -> "Prior":
        strength = _PRIOR_STRENGTH / np.sqrt(conversions + 1)
        unseen = (clicks - exposure.matured).clip(0)
        floor = (_LEAST_MATURITY * clicks - exposure.matured).clip(0)
        return cls(1 + floor + strength * unseen, 1 + strength * exposure.key_seconds)

    def log_density(self, p: Parameters) -> float:
        logs = np.log(p.delay).mean() + np.log([p.organic, p.attributed, 1 - p.attributed]).sum()
        return float(_PRIOR_EVENTS * logs - (self.delay * p.delay).sum() - self.organic * p.organic)


def unnamed_intensity(p: Parameters, held: Floats, older: Floats) -> Floats:
    delay = p.shown_delay
    return p.organic + (1 - p.attributed) * np.tensordot(held, delay) + np.tensordot(older, delay)


def explain(p: Parameters, evidence: Evidence) -> tuple[float, Counts]:
    """Return the conversions' summed log-intensities and their expected causes (Tran 5.3.4)."""
    # A delay far beyond every timescale has zero density, and must not affect the fit.
    named = np.maximum(p.attributed * np.tensordot(evidence.named, p.shown_delay), 1e-300)
    unnamed = unnamed_intensity(p, evidence.held, evidence.older)
    held = p.shown_delay * (1 - p.attributed) * np.tensordot(1 / unnamed, evidence.held, 1)
    others = p.attributed * np.tensordot(1 / named, evidence.named, 1)
    others += np.tensordot(1 / unnamed, evidence.older, 1)
    organic = p.organic * (1 / unnamed).sum()
    counts = Counts(held + p.shown_delay * others, organic, len(named), held.sum())
    return float(np.log(named).sum() + np.log(unnamed).sum()), counts


def update(p: Parameters, counts: Counts, exposure: Exposure, prior: Prior) -> Parameters:
    delay = (counts.delay + _PRIOR_EVENTS / p.delay.size) / (exposure.matured + prior.delay)
    organic = (counts.organic + _PRIOR_EVENTS) / (exposure.key_seconds + prior.organic)
    named = (counts.named + _PRIOR_EVENTS) / (counts.named + counts.unnamed + 2 * _PRIOR_EVENTS)
    return replace(p, delay=delay, organic=float(organic), attributed=float(named))


def guess(p: Parameters, exposure: Exposure, clicks: float, conversions: float) -> Parameters:
    """Estimate from counts alone, giving equal weight to every delay that has had time to show."""
    if not clicks:
        return replace(p, organic=(conversions + _PRIOR_EVENTS) / max(exposure.key_seconds, 3_600))
    shape = ratio(exposure.matured, clicks).clip(1e-3, 1) ** 2
    rate = (conversions + 0.5) / ((shape * exposure.matured).sum() / shape.sum() + 1)
    return replace(p, delay=rate * shape / shape.sum(), organic=1e-12)
