"""What a refit has learned of all keys together, by which each key's own totals are read."""

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
from scipy.special import gammainc

from models.kinds.conversion.chains import ORDERS
from models.kinds.conversion.totals.bends import Bends, factors_of, knots_of
from models.kinds.conversion.totals.delays import Delays, delay_edges, erlang_shares
from models.kinds.conversion.totals.trend import Trend
from models.numerics.arrays import Complexes, Floats, Ints, require
from models.numerics.intmap import Rows

EARLY_SHARE = 0.6
"""Conversions are late once this share of their cohort's has come."""
_STAGES = np.arange(1, ORDERS + 1)[:, None]


@dataclass(frozen=True)
class Profiles:
    """What their clicks' features say of the larger keys. A last row stands for all others."""

    keys: Ints = field(default_factory=lambda: np.zeros(0, np.int64))
    lifts: Floats = field(default_factory=lambda: np.ones((1, 1)))
    """`[row, rate]`, or one column: the clicks' mean lifts. They shape a key's delay where too few
    conversions name their click to fit `bends`."""
    promise: Floats = field(default_factory=lambda: np.ones(1))
    """Their mean lift by features alone, which is where a new key's rate starts."""
    scales: Floats = field(default_factory=lambda: np.ones(1))
    """What takes the clicks' mean chance to convert to the key's present one."""
    averages: Floats | None = None
    """`[row, feature, score]`: the scores for a value that is missing or unknown. The last
    feature is the key."""

    @cached_property
    def rows(self) -> Rows:
        return Rows(self.keys)

    def verify(self, rates: int) -> None:
        size = len(self.keys) + 1
        if self.keys.dtype != np.int64 or self.keys.ndim != 1:
            raise ValueError("the profiles' keys are not whole numbers")
        require("the keys' lifts", self.lifts, (size, rates if self.lifts.size > size else 1))
        require("the keys' promise", self.promise, (size,), 1e-300)
        require("the keys' scales", self.scales, (size,))


@dataclass(frozen=True)
class Population:
    """The defaults are what is assumed before a refit."""

    rates: Floats
    mixture: Floats
    """`[order, rate]`: the weights of Erlang delays, as in `Parameters.delay`."""
    longest_s: float
    """No conversion is counted on after this."""
    rate: float
    """Conversions per click: the mean of keys' prior."""
    mean_rate: float
    """The same over the window's clicks."""
    attributed: float
    organic: float
    """These two are as in `Parameters`."""
    corrections: Floats | None = None
    """`[bin]`: how many more conversions came at each delay than the smooth mixture has."""
    shape: float = 3.0
    """Of the Gamma distribution of keys' rates."""
    unsteadiness: float = 0.0025
    """The relative variance of a key's rate from one day to the next, without a lasting change."""
    rate_error: float = 0.3
    pending_error: float = 0.5
    """The relative errors that come from not knowing the delay, which all keys share."""
    drift: float = 0.0
    """By how much the sum of conversions' delays has varied within the window, relatively."""
    repeat_share: float = 0.0
    refund_share: float = 0.0
    """Refunds per conversion so far."""
    refund_growth: float = 1.0
    """What that share is multiplied by once all of a click's refunds have come."""
    unknown_from: float | None = None
    """From then on, a conversion that names an unknown click is taken for one that names none.
    Until then it may be of a click that came before the feed's start."""
    ignored: tuple[tuple[float, float], ...] = ()
    bends: Bends | None = None
    trend: Trend | None = None
    profiles: Profiles = field(default_factory=Profiles)

    @property
    def clustering(self) -> float:
        """A count's variance over its mean, if a click's conversions are geometric in number."""
        return (1 + self.repeat_share) / (1 - self.repeat_share)

    @cached_property
    def edges(self) -> Floats:
        return delay_edges(self.longest_s)

    @cached_property
    def by_rate(self) -> Floats:
        """`[rate, bin]`: the delay's mass, before the `corrections`."""
        return np.einsum("sk,skb->kb", self.mixture, erlang_shares(self.rates, self.edges))

    @cached_property
    def delays(self) -> Delays:
        """A row for each of the profiles'."""
        masses = (self.profiles.lifts + 0 * self.rates) @ self.by_rate
        masses = masses * (1 if self.corrections is None else self.corrections)
        return Delays.of(self.edges, masses * self.bent)

    @property
    def bent(self) -> Floats | float:
        """`[row, bin]`: each profile's factors on the common delay."""
        return factors_of(self.bends.logs, len(self.edges) - 1) if self.bends else 1.0

    def transform(self, s: Complexes) -> Complexes:
        """The Laplace transform of the smooth mixture, scaled to one conversion."""
        stage = self.rates / (self.rates + s[:, None, None])
        return (self.mixture * stage**_STAGES).sum(axis=(1, 2)) / self.mixture.sum()

    def smooth_in_time(self, spans_s: Floats) -> Floats:
        """As `Delays.in_time`, for the smooth mixture."""
        scaled, orders = np.outer(self.rates, spans_s), _STAGES[:, :, None]
        shares = gammainc(orders, scaled) - orders / scaled * gammainc(orders + 1, scaled)
        return np.tensordot(self.mixture, shares) / self.mixture.sum()

    def verify(self) -> None:
        require("the delay's rates", self.rates, (self.rates.size,), 1e-300)
        require("the delay's mixture", self.mixture, (ORDERS, self.rates.size))
        positive = [self.longest_s, self.rate, self.shape, float(self.mixture.sum())]
        require("the keys' prior", [*positive, 1 - self.repeat_share], (5,), 1e-300)
        errors = [
            self.unsteadiness,
            self.drift,
            self.rate_error,
            self.pending_error,
            self.mean_rate,
        ]
        require("an error or a share", [*errors, self.refund_share, self.refund_growth], (7,))
        require("the sources", [self.attributed, 1 - self.attributed, self.organic], (3,))
        if self.corrections is not None:
            require("the delay's corrections", self.corrections, (len(self.edges) - 1,))
        if self.trend:
            self.trend.verify()
        if self.bends:
            shape = len(self.profiles.scales), len(knots_of(self.edges[1:]))
            require("the keys' bends", self.bends.logs, shape, -np.inf)
            require("the bends' errors", self.bends.errors, shape[:1])
        self.profiles.verify(self.rates.size)
