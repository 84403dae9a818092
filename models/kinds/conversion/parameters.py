"""The parameters of the way from clicks to conversions.

A click with features `x` brings conversions at the rate

    sum_{s, k} lift(x)[k] * delay[s, k] * erlang(age; s + 1, rates[k])

so `delay` sums to the conversion rate of the average click, whose lifts are one.
"""

from dataclasses import dataclass, field, replace

import numpy as np
import scipy
from scipy.special import gammainc

from models.core.events import MAX_VALUE
from models.kinds.conversion.chains import ORDERS
from models.kinds.conversion.effects import Effects
from models.kinds.conversion.values import COUNT, value_limit, without_strays
from models.kinds.hawkes.parameters import Parameters as HawkesParameters
from models.numerics.arrays import Complexes, Floats, ratio, require
from models.volume.calendar import Calendar

CLICK, CONVERSION = 0, 1
_STAGES = np.arange(1, ORDERS + 1)[:, None]


@dataclass(frozen=True)
class Level:
    """One value of a feature, kept by name for `inspect` and `simulate`."""

    feature: str
    value: str
    share: float
    rate: float = 0.0
    delay_s: float = 0.0


@dataclass(frozen=True)
class Parameters:
    clicks: HawkesParameters
    delay: Floats
    organic: float
    """Conversions per second and key that no click caused."""
    attributed: float
    """The share of a click's conversions that name it."""
    effects: Effects = field(default_factory=Effects)
    calendar: Calendar | None = None
    """Multiplies the rate of conversions, if they keep hours of their own."""
    met: Floats | None = None
    """`[order, rate]`: the calendar's mean factor where each delay ends."""
    mean_value: float = 0.0
    value_variance: float = 0.0
    signed_values: bool = False
    value_limit: float = MAX_VALUE
    """Larger values are left out of a key's mean."""
    stray_values: int = 0
    """How many of the window's values were left out of the mean and the variance."""
    levels: tuple[Level, ...] = ()
    fitted: bool = False

    @classmethod
    def blank(cls, clicks: HawkesParameters) -> "Parameters":
        return cls(clicks, np.full((ORDERS, len(clicks.rates)), 1e-9), 1e-12, 0.5)

    @property
    def rates(self) -> Floats:
        return self.clicks.rates

    @property
    def rate(self) -> float:
        return float(self.delay.sum())

    @property
    def shown_delay(self) -> Floats:
        """The weights of the densities that the calendar multiplies."""
        return self.delay if self.met is None else self.delay / self.met

    def verify(self, features: int) -> None:
        require("delay", self.delay, (ORDERS, len(self.rates)))
        require("mean_value", self.mean_value, (), -np.inf)
        require("value_variance", self.value_variance, ())
        require("value_limit", self.value_limit, ())
        positive = [self.rate, self.organic, self.attributed, 1 - self.attributed]
        require("a rate or a probability", positive, (4,), 1e-300)
        if self.met is not None:
            require("met", self.met, self.delay.shape, 1e-9)
        if self.calendar:
            self.calendar.verify()
        self.effects.verify(features, len(self.rates))

    def with_values(self, sums: Floats) -> "Parameters":
        """Take the mean and variance of a conversion's value from `value_sums`, if it has any."""
        kept = without_strays(sums)
        count, total, squares, negative = kept.sum(axis=0).tolist()
        if not count:
            return self
        return replace(
            self,
            mean_value=total / count,
            value_variance=max(squares / count - (total / count) ** 2, 0.0),
            signed_values=negative > count / 100,
            value_limit=value_limit(kept),
            stray_values=round(sums[len(kept) :, COUNT].sum()),
        )

    def converted_by(self, age_s: float) -> float:
        """The share of a click's conversions that have come by then."""
        return float((ratio(self.delay, self.rate) * gammainc(_STAGES, self.rates * age_s)).sum())

    def delay_quantile_s(self, share: float) -> float:
        longest_s = 50 / self.rates[-1]
        return scipy.optimize.brentq(lambda age_s: self.converted_by(age_s) - share, 0, longest_s)

    @property
    def component_means_s(self) -> Floats:
        return _STAGES / self.rates

    def mean_delay_s(self) -> float:
        return float((ratio(self.delay, self.rate) * self.component_means_s).sum())

    def transform(self, s: Complexes) -> Complexes:
        """The Laplace transform of an average click's conversions."""
        stage = self.rates / (self.rates + s[:, None, None])
        return (self.delay * stage**_STAGES).sum(axis=(1, 2))
