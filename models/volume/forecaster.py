"""Forecasts a feed's volumes from the calendars and blends that have been learned."""

from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np
from scipy.special import ndtri

from models.durations import DAY
from models.numerics.arrays import Floats, Ints, require
from models.volume.basis import MODEL_CANDIDATES, Basis
from models.volume.blend import Blend, blended
from models.volume.calendar import Calendar
from models.volume.intervals import TAIL, ForecastErrorModel

_FRESH_DAYS = 2.0


class Target(NamedTuple):
    """Identifies what a blend forecasts: keys or the feed, one input, and one horizon."""

    of_keys: bool
    role: int
    horizon_s: float

    def __str__(self) -> str:
        return f"{'keys' if self.of_keys else 'feed'} {self.role} {self.horizon_s:g}"


@dataclass(frozen=True)
class Volume:
    """Forecast counts: their means, and how the real counts scatter around them."""

    mean: Floats
    spread: ForecastErrorModel
    mean_variance: Floats | float = 0.0

    def document(self) -> dict[str, Floats | Ints]:
        low, high = self.spread.interval(self.mean, self.mean_variance)
        return {"mean": self.mean, "low": low, "high": high}

    def total_value(self, mean: Floats, variance: Floats, signed: bool) -> dict[str, Floats]:
        """Forecast the sum of the events' values, each of which has that mean and variance."""
        total = self.mean * mean
        count_variance = self.spread.variance(self.mean, self.mean_variance)
        variances = self.mean * variance + count_variance * mean**2
        low, high = self.spread.bounds(total.clip(0), variances)
        if signed:
            low, high = total + np.outer(ndtri([TAIL, 1 - TAIL]), np.sqrt(variances))
        return {"mean": total, "low": low, "high": high}


@dataclass(frozen=True)
class Forecaster:
    """Forecasts volumes. Until it has learned, it uses the model's mean and dispersion."""

    calendars: tuple[Calendar, ...] = ()
    """One calendar for each role."""
    blends: dict[str, Blend] = field(default_factory=dict)
    """The keys are `str(target)`."""
    as_of: float = 0.0

    def calendar(self, role: int) -> Calendar:
        return self.calendars[role] if self.calendars else Calendar.flat()

    def model_share(self, target: Target) -> float:
        """The weight of the model's own forecast in the blend."""
        blend = self.blends.get(str(target))
        return float(blend.weights[:MODEL_CANDIDATES].sum()) if blend else 1.0

    def forecast(self, target: Target, basis: Basis, dispersion: float) -> Volume:
        calendar = self.calendar(target.role)
        if blend := self.blends.get(str(target)):
            # The stretch reflects the last few days, so pinned parameters must not keep it.
            age_s = float(basis.times.max(initial=self.as_of)) - self.as_of
            stale_days = max(age_s / DAY - _FRESH_DAYS, 0.0)
            spread = replace(blend.spread, stretch=round(blend.spread.stretch * 0.5**stale_days, 1))
            means, mean_variance = blended(basis.candidates(calendar), blend.weights)
            return Volume(means, spread, mean_variance)
        factor = calendar.ahead(basis.times, basis.horizon_s) / basis.horizon_s
        spread = ForecastErrorModel(max(dispersion, 1.0), self._borrowed_quadratic(target))
        return Volume((basis.expected * factor).clip(0), spread)

    def _borrowed_quadratic(self, target: Target) -> float:
        """Borrow the other horizons' relative error, for a horizon that has no outcomes yet.

        The model's own variance leaves out that its level may be wrong, which is most of it.
        """
        stem = str(target).rpartition(" ")[0]
        alike = (blend for name, blend in self.blends.items() if name.startswith(f"{stem} "))
        return max((blend.spread.quadratic for blend in alike), default=0.0)

    def verify(self, roles: int, key_candidates: int, feed_candidates: int) -> None:
        if len(self.calendars) not in (0, roles):
            raise ValueError("the calendars are for other inputs")
        for calendar in self.calendars:
            calendar.verify()
        for target, blend in self.blends.items():
            size = key_candidates if target.startswith("keys") else feed_candidates
            require("a blend", blend.weights, (size,))
            spread = blend.spread
            tails = [spread.below, spread.above, 0.5 - spread.below, 0.5 - spread.above]
            require("a spread", [spread.linear - 1, spread.quadratic, *tails], (6,))
            require("a stretch", 20 - abs(spread.stretch), ())
