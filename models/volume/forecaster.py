"""Forecasts a feed's volumes from the calendars and blends that have been learned."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.special import ndtri

from models.durations import DAY
from models.numerics.arrays import Array, Floats, require
from models.volume.basis import MODEL_CANDIDATES, Basis
from models.volume.blend import LEAST_MODEL_SHARE, Blend, blended, prior_weights
from models.volume.calendar import Calendar
from models.volume.intervals import TAIL, ForecastErrorModel

_FRESH_DAYS = 2.0
_UNSEEN_VARIANCE = 0.4
"""How far a feed's mean rate over a horizon may be from its rate at one moment, relatively."""


class Target(NamedTuple):
    """Identifies what a blend forecasts: keys or the feed, one input, and one horizon."""

    of_keys: bool
    role: int
    horizon_s: float

    def __str__(self) -> str:
        return f"{'keys' if self.of_keys else 'feed'} {self.role} {self.horizon_s:g}"


Estimates = dict[str, Array]
"""A published volume: `mean`, `median`, `low` and `high`."""


@dataclass(frozen=True)
class Volume:
    """Forecast counts: their means, and how the real counts scatter around them."""

    mean: Floats
    spread: ForecastErrorModel
    mean_variance: Floats | float = 0.0
    shorter: "Volume | None" = None
    """The next shorter horizon's forecast, which no estimate of this one is below."""

    def after(self, shorter: "Volume") -> "Volume":
        """Raise the estimates to those of a shorter horizon, whose events this one includes."""
        return replace(self, mean=np.maximum(self.mean, shorter.mean), shorter=shorter)

    @cached_property
    def estimates(self) -> Estimates:
        low, high = self.spread.interval(self.mean, self.mean_variance)
        median = self.spread.median(self.mean, self.spread.variance(self.mean, self.mean_variance))
        whole = np.rint(median.clip(low, high)).astype(low.dtype)
        own = {"mean": self.mean, "median": whole, "low": low, "high": high}
        return _at_least(own, self.shorter.estimates) if self.shorter else own

    def total_value(self, mean: Floats, variance: Floats, signed: bool) -> Estimates:
        """Forecast the sum of the events' values, each of which has that mean and variance."""
        total = self.mean * mean
        count_variance = self.spread.variance(self.mean, self.mean_variance)
        variances = self.mean * variance + count_variance * mean**2
        if signed:
            low, high = total + np.outer(ndtri([TAIL, 1 - TAIL]), np.sqrt(variances))
            return {"mean": total, "median": total, "low": low, "high": high}
        low, high = self.spread.bounds(total.clip(0), variances)
        median = self.spread.median(total.clip(0), variances)
        own = {"mean": total, "median": median, "low": low, "high": high}
        shorter = self.shorter and self.shorter.total_value(mean, variance, signed)
        return _at_least(own, shorter) if shorter else own


def _at_least(estimates: Estimates, least: Estimates) -> Estimates:
    return {name: np.maximum(values, least[name]) for name, values in estimates.items()}


@dataclass(frozen=True)
class Forecaster:
    """Forecasts volumes. Until it has outcomes to learn from, it uses the weights' prior."""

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
        return float(blend.weights[:MODEL_CANDIDATES].sum()) if blend else _first_share(target)

    def forecast(self, target: Target, basis: Basis, dispersion: float) -> Volume:
        blend = self.blends.get(str(target))
        weights = blend.weights if blend else prior_weights(basis, _first_share(target))
        means, mean_variance = blended(basis.candidates(self.calendar(target.role)), weights)
        if not target.of_keys:
            # No record of errors can show what the feed does at hours that it has not yet seen.
            unseen = basis.horizon_s / (basis.horizon_s + basis.ages_s)
            mean_variance += _UNSEEN_VARIANCE * (unseen * means) ** 2
        if blend:
            # The stretch reflects the last few days, so pinned parameters must not keep it.
            age_s = float(basis.times.max(initial=self.as_of)) - self.as_of
            stale_days = max(age_s / DAY - _FRESH_DAYS, 0.0)
            spread = replace(blend.spread, stretch=round(blend.spread.stretch * 0.5**stale_days, 1))
        else:
            spread = ForecastErrorModel(max(dispersion, 1.0), self._borrowed_quadratic(target))
        return Volume(means, spread, mean_variance)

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


def _first_share(target: Target) -> float:
    """The model's weight before any outcome is known.

    Recent rates cannot tell that a key is dying away, or that a young feed's conversions are still
    rising. For a feed's first input they are the better guide.
    """
    return 1.0 if target.of_keys or target.role else LEAST_MODEL_SHARE
