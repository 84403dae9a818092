"""What has been learned about a feed's volumes, and the forecasts that come of it."""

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
    """What a blend is for."""

    of_keys: bool
    role: int
    horizon_s: float

    def __str__(self) -> str:
        return f"{'keys' if self.of_keys else 'feed'} {self.role} {self.horizon_s:g}"


@dataclass(frozen=True)
class Volume:
    mean: Floats
    spread: ForecastErrorModel
    doubt: Floats | float = 0.0

    def document(self) -> dict[str, Floats | Ints]:
        low, high = self.spread.interval(self.mean, self.doubt)
        return {"mean": self.mean, "low": low, "high": high}

    def worth(self, mean: Floats, variance: Floats, signed: bool) -> dict[str, Floats]:
        """The sum of the events' values, each of which has that mean and variance."""
        total = self.mean * mean
        variances = self.mean * variance + self.spread.variance(self.mean, self.doubt) * mean**2
        low, high = self.spread.bounds(total.clip(0), variances)
        if signed:
            low, high = total + np.outer(ndtri([TAIL, 1 - TAIL]), np.sqrt(variances))
        return {"mean": total, "low": low, "high": high}


@dataclass(frozen=True)
class Forecaster:
    """With nothing learned, it passes on the model's own forecast and dispersion."""

    calendars: tuple[Calendar, ...] = ()
    """By role."""
    blends: dict[str, Blend] = field(default_factory=dict)
    """By target."""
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
            # The stretch answers to the last few days, so pinned parameters must not keep it.
            stale_days = max(
                (float(basis.times.max(initial=self.as_of)) - self.as_of) / DAY - _FRESH_DAYS, 0.0
            )
            spread = replace(blend.spread, stretch=round(blend.spread.stretch * 0.5**stale_days, 1))
            means, doubts = blended(basis.candidates(calendar), blend.weights)
            return Volume(means, spread, doubts)
        factor = calendar.ahead(basis.times, basis.horizon_s) / basis.horizon_s
        spread = ForecastErrorModel(max(dispersion, 1.0), self._borrowed_quadratic(target))
        return Volume((basis.expected * factor).clip(0), spread)

    def _borrowed_quadratic(self, target: Target) -> float:
        """Until a horizon has outcomes, its relative error is taken to be that of the others.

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
