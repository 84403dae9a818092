"""Forecasts a feed's volumes from the calendars and blends that have been learned."""

from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
from scipy.special import ndtri

from models.durations import DAY
from models.numerics.arrays import Array, Bools, Floats, ratio
from models.volume.basis import Basis
from models.volume.blend import STEADY_EVENTS, Blend, Target, candidates_of, prior_weights
from models.volume.calendar import Calendar
from models.volume.coherence import FeedForecast, Scales
from models.volume.intervals import TAIL, ForecastErrorModel
from models.volume.shifts import Shifts

_FRESH_DAYS = 2.0
_STEADY_BURSTS, _LARGEST_BURST = 2.0, 10.0
_BUSY_PER_S = 400 / DAY
_UNSEEN_VARIANCE = 0.4
"""How far a feed's mean rate over a horizon may be from its rate at one moment, relatively."""


Estimates = dict[str, Array]
"""A published volume: `mean`, `median`, `low` and `high`."""


@dataclass(frozen=True)
class Volume:
    """Forecast counts: their means, and how the real counts scatter around them."""

    mean: Floats
    spread: ForecastErrorModel
    mean_variance: Floats | float = 0.0
    steadiness: Floats | float = 0.0
    lost: Floats | float = 0.0
    shifted: Floats | float = 0.0
    """These three are as in `Means`."""
    is_busy: Floats | float = 0.0
    """From zero to one: whether a change of the rate would show within hours."""
    is_slight: Bools | bool = False
    """The key has no more than one event to go by."""
    steady_spread: ForecastErrorModel | None = None
    disagreement: Floats | float = 0.0
    """The part of `mean_variance` that comes from candidates which differ."""
    long_run: Floats | float = 0.0
    """The count at the slowest decay's rate."""
    shorter: "Volume | None" = None
    """The next shorter horizon's forecast, which no estimate of this one is below."""

    @property
    def parts(self) -> Floats:
        """`[part, key]`: what the means add to the `shorter` ones, split as `Scales` are."""
        added = self.mean - self.shorter.mean if self.shorter else self.mean
        rest = added * (1 - self.shifted)
        steady, unsteady = rest * self.steadiness * (1 - self.is_busy), rest * (1 - self.steadiness)
        slight = unsteady * self.is_slight
        return np.array([added - steady - unsteady, steady, unsteady - slight, slight]).clip(0)

    @property
    def stopped(self) -> Floats:
        """The share of each forecast that was taken off, as the key seems to have stopped."""
        return ratio(self.lost + 0 * self.mean, self.mean + self.lost)

    @property
    def of_feed(self) -> FeedForecast:
        fields = self.mean, self.disagreement, self.shifted, self.long_run
        return FeedForecast(*(float(np.sum(each)) for each in fields))

    def scaled(self, scales: Scales, shorter: "Volume | None") -> "Volume":
        """`shorter` has been scaled already."""
        mean = np.array(scales) @ self.parts + (shorter.mean if shorter else 0.0)
        return self.moved_to(mean).after(shorter)

    def moved_to(self, mean: Floats) -> "Volume":
        """A mean that has to be moved is that much less sure."""
        moves = np.minimum(np.abs(mean - self.mean), mean)
        variance = self.mean_variance * ratio(mean, self.mean, 1.0) ** 2 + (moves / 2) ** 2
        return replace(self, mean=mean, mean_variance=variance)

    def after(self, shorter: "Volume | None") -> "Volume":
        """Raise the estimates to those of a shorter horizon, whose events this one includes."""
        if not shorter:
            return self
        return replace(self, mean=np.maximum(self.mean, shorter.mean), shorter=shorter)

    @cached_property
    def estimates(self) -> Estimates:
        low, median, high = self.spread.quantiles(self.mean, self.mean_variance)
        if self.steady_spread and np.any(is_steady := np.greater(self.steadiness, 0.5)):
            steady = self.steady_spread.quantiles(self.mean, self.mean_variance)
            low, median, high = np.where(is_steady, steady, (low, median, high))
        own = {"mean": self.mean, "median": median, "low": low, "high": high}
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
    ignored: tuple[tuple[float, float], ...] = ()
    """The periods that the user has asked not to learn from."""
    early_shifts: dict[str, Shifts] = field(default_factory=dict)
    """For targets that have no blend yet."""

    def calendar(self, role: int) -> Calendar:
        return self.calendars[role] if self.calendars else Calendar.flat()

    def model_share(self, target: Target) -> float:
        """The weight of the model's own forecast in the blend."""
        blend = self.blends.get(str(target))
        return blend.model_share if blend else target.first_model_share

    def forecast(
        self, target: Target, basis: Basis, dispersion: float, first: Volume | None = None
    ) -> Volume:
        """For a later input, `first` is the first one's volume."""
        calendar, blend = self.calendar(target.role), self.blends.get(str(target))
        least_events = STEADY_EVENTS
        if not blend:
            # The model takes each key for an average one, so a few bursts of its own say more.
            least_events = _STEADY_BURSTS * float(np.clip(dispersion, 1.0, _LARGEST_BURST))
            spread = ForecastErrorModel(max(dispersion, 1.0), self._borrowed_quadratic(target))
            weights = prior_weights(basis, target.first_model_share)
            blend = Blend(weights, spread, shifts=self.early_shifts.get(str(target)))
        candidates, traits = candidates_of(target, basis, calendar, least_events)
        means, variance, steadiness, lost, shifted = blend.means(basis, candidates, traits)
        if first:  # Only the model knows what a sudden change of clicks does to conversions.
            changed = np.maximum(first.shifted, first.stopped)
            means = means + changed * (candidates.values[:, 0] - means)
            shifted = np.maximum(shifted, changed)
        # No record of errors can show what a feed or a key does at hours that it has not yet seen.
        unseen = basis.horizon_s / (basis.horizon_s + basis.ages_s)
        unseen = _UNSEEN_VARIANCE * (unseen * means) ** 2

        # The stretch reflects the last few days, so pinned parameters must not keep it.
        age_s = float(basis.times.max(initial=self.as_of)) - self.as_of
        stretch = round(blend.spread.stretch * 0.5 ** max(age_s / DAY - _FRESH_DAYS, 0.0), 1)
        steady = blend.steady_spread and replace(blend.steady_spread, stretch=stretch)
        return Volume(
            means,
            replace(blend.spread, stretch=stretch),
            variance + unseen,
            steadiness,
            lost,
            shifted,
            1 - 1 / (1 + (means / basis.horizon_s / _BUSY_PER_S) ** 2),
            basis.recent[:, -1] <= 1,
            steady,
            variance,
            candidates.levels[:, -1],
        )

    def _borrowed_quadratic(self, target: Target) -> float:
        """Borrow the other horizons' relative error, for a horizon that has no outcomes yet.

        The model's own variance leaves out that its level may be wrong, which is most of it.
        """
        stem = str(target).rpartition(" ")[0]
        alike = (blend for name, blend in self.blends.items() if name.startswith(f"{stem} "))
        return max((blend.spread.quadratic for blend in alike), default=0.0)

    def verify(self, roles: int, key_rates: int, feed_rates: int) -> None:
        if len(self.calendars) not in (0, roles):
            raise ValueError("the calendars are for other inputs")
        for calendar in self.calendars:
            calendar.verify()
        for shifts in self.early_shifts.values():
            shifts.verify(feed_rates)
        for target, blend in self.blends.items():
            of_keys = target.startswith("keys")
            blend.verify(key_rates if of_keys else feed_rates, of_keys=of_keys)
