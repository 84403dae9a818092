"""How a click's features change whether it converts, and how soon.

Features add up to three scores. The first gives the chance to convert. The others tilt the mixture
of delays: towards slow or fast timescales, and towards its middle or its ends. The result is the
click's lift, its expected conversions at each rate relative to those of the average click:

    lift[k] = sigmoid(bias + score[0]) * softmax_k(log shares + score[1:] @ tilts) / scale[k]
"""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.special import expit

from models.core.events import FEATURE_BINS, NO_VALUE_BIN, Events
from models.numerics.arrays import (
    Array,
    Bools,
    Floats,
    Ints,
    floats,
    ints,
    require,
    require_indices,
)
from models.numerics.kernels import kernel

SCORES = 3


class Features(NamedTuple):
    """The clicks' features as hashed categories and as numbers, each `[click, feature]`."""

    bins: Array
    """The key is the last feature, if there is one: campaigns convert differently."""
    numbers: Array
    """NaN where the value is not a number."""

    @classmethod
    def of(cls, clicks: Events, keyed: bool) -> "Features":
        key = [(clicks["key"] % FEATURE_BINS).astype(np.int32)] if keyed else []
        return cls(np.column_stack([clicks["features"], *key]), clicks["numbers"])


@dataclass(frozen=True)
class Curve:
    """A numeric feature's scores: straight lines between knots, and level beyond them."""

    feature: int
    knots: Floats
    weights: Floats
    """`[knot, score]`"""
    alone: bool
    """Its values are too rarely repeated to be categories as well."""


@dataclass(frozen=True)
class Effects:
    """The fitted weights that turn a click's features into its lifts."""

    bins: Ints = field(default_factory=lambda: np.zeros(0, np.int64))
    weights: Floats = field(default_factory=lambda: np.zeros((0, SCORES)))
    """`[bin, score]` for the hashed values in `bins`. All other values score zero."""
    curves: tuple[Curve, ...] = ()
    bias: float = 0.0
    shares: Floats = field(default_factory=lambda: np.ones(1))
    tilts: Floats = field(default_factory=lambda: np.zeros((SCORES - 1, 1)))
    scale: Floats = field(default_factory=lambda: np.full(1, 0.5))
    """Makes the mean lift one. These three have one column unless features move the delay."""

    def verify(self, features: int, rates: int) -> None:
        width = rates if self.scale.size > 1 else 1
        require_indices("bins", self.bins, (self.bins.size,), 0, FEATURE_BINS)
        require("weights", self.weights, (self.bins.size, SCORES), -np.inf)
        require("bias", self.bias, (), -np.inf)
        require("tilts", self.tilts, (SCORES - 1, width), -np.inf)
        for name in "shares", "scale":
            require(name, getattr(self, name), (width,), 1e-300)
        for curve in self.curves:
            require("a curve's knots", np.diff(curve.knots), (max(curve.knots.size - 1, 1),))
            require("a curve", curve.weights, (curve.knots.size, SCORES), -np.inf)
            if not 0 <= curve.feature < features:
                raise ValueError("the parameters are for other features")

    @cached_property
    def dense_weights(self) -> Floats:
        """The weights as `[score, bin]` over all bins, for the scores that are in use."""
        dense = np.zeros((SCORES if self.scale.size > 1 else 1, FEATURE_BINS))
        dense[:, self.bins] = self.weights.T[: len(dense)]
        return dense

    def lifts(self, features: Features) -> Floats:
        """Return the lifts `[click, rate]`, or `[click, 1]` if features do not move the delay."""
        return self.unscaled(self.scores(features)) / self.scale

    def scores(self, features: Features) -> Floats:
        """Return the features' summed scores, `[score, click]`."""
        return self._scores(features, self.curves)

    def _scores(self, features: Features, used: Sequence[Curve]) -> Floats:
        scores = np.zeros((len(self.dense_weights), len(features.bins)))
        curves = {curve.feature: curve for curve in used}
        for feature, bins in enumerate(features.bins.T):
            if curve := curves.get(feature):
                numbers = floats(features.numbers[:, feature])
                line = curve.knots, floats(curve.weights), curve.alone
                _add_curve(scores, self.dense_weights, ints(bins), numbers, line)
            else:
                scores += self.dense_weights.take(bins, axis=1)
        return scores

    def by_feature(self, features: Features) -> Floats:
        """Return `[click, feature, score]`, which is NaN for a value that the fit has not seen."""
        scores = np.zeros((*features.bins.shape, SCORES))
        is_known = self._is_known[features.bins]
        for feature, bins in enumerate(features.bins.T):
            curves = [replace(c, feature=0) for c in self.curves if c.feature == feature]
            alone = Features(bins[:, None], features.numbers[:, feature : feature + 1])
            scores[:, feature, : len(self.dense_weights)] = self._scores(alone, curves).T
            if curves:
                is_known[:, feature] |= ~np.isnan(features.numbers[:, feature])
        return np.where(is_known[:, :, None], scores, np.nan)

    def unscaled(self, scores: Floats) -> Floats:
        chances = expit(self.bias + scores[0]).clip(1e-100)[:, None]
        if self.scale.size == 1:
            return chances
        tilted = np.exp((scores[1:].T @ self.tilts).clip(-30, 30))
        return tilted * (chances / (tilted @ self.shares)[:, None])

    @cached_property
    def _is_known(self) -> Bools:
        known = np.zeros(FEATURE_BINS, bool)
        known[self.bins], known[NO_VALUE_BIN] = True, False
        return known


@kernel
def _add_curve(
    scores: Floats, by_bin: Floats, bins: Ints, numbers: Floats, curve: tuple[Floats, Floats, bool]
) -> None:
    """Add to `scores[score, click]` what a `Curve`'s feature gives, as a number and a category."""
    knots, weights, alone = curve
    for i in range(len(bins)):
        is_number = not np.isnan(numbers[i])
        if is_number:
            # Counting is quicker than a binary search, whose branches are unpredictable.
            x, knot = min(max(numbers[i], knots[0]), knots[-1]), 0
            for inner in range(1, len(knots) - 1):
                knot += knots[inner] <= x
            share = (x - knots[knot]) / max(knots[knot + 1] - knots[knot], 1e-300)
            for score in range(len(scores)):
                low, high = weights[knot, score], weights[knot + 1, score]
                scores[score, i] += low * (1 - share) + high * share
        for score in range(0 if is_number and alone else len(scores)):
            scores[score, i] += by_bin[score, bins[i]]
