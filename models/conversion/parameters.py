"""The parameters of the way from clicks to conversions.

A click with features `x` brings conversions at the rate

    lift(x) * sum_{s, k} delay[s, k] * erlang(age; s + 1, rates[k])
    lift(x) = sigmoid(bias + weights . x) / mean_probability

so `delay` sums to the conversion rate of the average click, whose lift is one.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.special import expit, gammainc

from models.arrays import Array, Complexes, Floats, Ints, ratio, require
from models.conversion.chains import ORDERS
from models.events import FEATURE_BINS, Events
from models.hawkes.parameters import Parameters as HawkesParameters

CLICK, CONVERSION = 0, 1


@dataclass(frozen=True)
class Level:
    """One value of a feature, kept by name for `inspect` and `simulate`."""

    feature: str
    value: str
    share: float
    lift: float


@dataclass(frozen=True)
class Parameters:
    clicks: HawkesParameters
    delay: Floats
    organic: float
    """Conversions per second and key that no click caused."""
    attributed: float
    """The share of a click's conversions that name it."""
    bins: Ints
    weights: Floats
    """Of the hashed features `bins`; all others have none."""
    bias: float = 0.0
    mean_probability: float = 0.5
    mean_value: float = 0.0
    levels: tuple[Level, ...] = ()
    fitted: bool = False

    @classmethod
    def blank(cls, clicks: HawkesParameters) -> "Parameters":
        delay = np.full((ORDERS, len(clicks.rates)), 1e-9)
        return cls(clicks, delay, 1e-12, 0.5, np.zeros(0, np.int64), np.zeros(0))

    @property
    def rates(self) -> Floats:
        return self.clicks.rates

    @property
    def rate(self) -> float:
        return float(self.delay.sum())

    def verify(self) -> None:
        require("delay", self.delay, (ORDERS, len(self.rates)))
        require("weights", self.weights, (self.bins.size,), -np.inf)
        require("bias or mean_value", [self.bias, self.mean_value], (2,), -np.inf)
        positive = [
            self.rate,
            self.organic,
            self.mean_probability,
            self.attributed,
            1 - self.attributed,
        ]
        require("a rate or a probability", positive, (5,), 1e-300)
        if (
            self.bins.dtype != np.int64
            or self.bins.ndim != 1
            or (self.bins % FEATURE_BINS != self.bins).any()
        ):
            raise ValueError("bins are out of range")

    @cached_property
    def dense_weights(self) -> Floats:
        dense = np.zeros(FEATURE_BINS)
        dense[self.bins] = self.weights
        return dense

    def lifts(self, bins: Array) -> Floats:
        """For clicks with the hashed features `bins[click, feature]`."""
        return expit(self.bias + scores(self.dense_weights, bins)) / self.mean_probability

    def converted_by(self, age_s: float) -> float:
        """The share of a click's conversions that have come by then."""
        return float((self._mixture * gammainc(_STAGES, self.rates * age_s)).sum())

    @property
    def component_means_s(self) -> Floats:
        return _STAGES / self.rates

    def mean_delay_s(self) -> float:
        return float((self._mixture * self.component_means_s).sum())

    def transform(self, s: Complexes) -> Complexes:
        """The Laplace transform of an average click's conversions."""
        stage = self.rates / (self.rates + s[:, None, None])
        return (self.delay * stage**_STAGES).sum(axis=(1, 2))

    @property
    def _mixture(self) -> Floats:
        return ratio(self.delay, self.rate)


_STAGES = np.arange(1, ORDERS + 1)[:, None]


def feature_bins(clicks: Events, keyed: bool) -> Array:
    """`[click, feature]`. The key is a feature too: campaigns convert differently."""
    key = [(clicks["key"] % FEATURE_BINS).astype(np.int32)] if keyed else []
    return np.column_stack([clicks["features"], *key])


def scores(weights: Floats, bins: Array) -> Floats:
    return sum((weights.take(column) for column in bins.T), np.zeros(len(bins)))
