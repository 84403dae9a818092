"""The design matrix of clicks' features: a column per category, and a few per numeric feature."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import scipy

from models.core.events import FEATURE_BINS
from models.core.parts import Parts, mapped
from models.kinds.conversion.effects import SCORES, Curve, Effects, Features
from models.numerics.arrays import Array, Bools, Floats, Ints, floats, ints, sum_by

_PIECES = 8
_SKETCHED = 10_000
_LEAST_VALUES = 8
"""With fewer different numbers than this, categories say all that a curve would."""
_REPEATS = 10
"""Numbers are categories too if the typical click shares its own with this many."""


class Columns:
    """Assigns the design's columns to the categories and curves found in a window's features.

    A curve's columns are the rises between its knots, so that the prior favours smooth curves.
    """

    def __init__(self, features: Parts[Features]) -> None:
        sketches = zip(
            *mapped(features, lambda f: [*map(_sketch, f.numbers.T, f.bins.T)]), strict=True
        )
        self.curves = curves = [c for n, each in enumerate(sketches) if (c := _curve(n, each))]

        def present(part: Features) -> list[Ints]:
            columns = zip(part.bins.T, _used(part, curves).T, strict=True)
            return [np.unique(bins[used]) for bins, used in columns]

        by_part = mapped(features, present)
        by_feature = [np.unique(np.concatenate(bins)) for bins in zip(*by_part, strict=True)]
        self.bins = np.unique(np.concatenate([ints([]), *by_feature]))
        edges = np.cumsum([len(self.bins), *(len(curve.knots) - 1 for curve in curves)])
        self.size, self.spans = int(edges[-1]), list(map(np.arange, edges[:-1], edges[1:]))
        self.blocks = [np.searchsorted(self.bins, bins) for bins in by_feature] + self.spans
        """The columns of each feature's categories, and of each curve."""

    def weights_of(self, effects: Effects) -> Floats:
        weights, earlier = np.zeros((self.size, SCORES)), {c.feature: c for c in effects.curves}
        _, ours, theirs = np.intersect1d(self.bins, effects.bins, return_indices=True)
        weights[ours] = effects.weights[theirs]
        for span, curve in zip(self.spans, self.curves, strict=True):
            if old := earlier.get(curve.feature):
                heights = [np.interp(curve.knots, old.knots, w) for w in old.weights.T]
                weights[span] = np.diff(heights).T
        return weights

    def with_weights(self, effects: Effects, weights: Floats) -> Effects:
        pairs = zip(self.curves, self.spans, strict=True)
        curves = tuple(replace(curve, weights=_heights(weights[span])) for curve, span in pairs)
        by_bin = weights[: len(self.bins)].copy()
        return replace(effects, bins=self.bins, weights=by_bin, curves=curves)


class Design:
    """The sparse design matrix, with a row for each click."""

    def __init__(self, columns: Columns, features: Features) -> None:
        self._bins, self._spans = columns.bins, columns.spans
        used = _used(features, columns.curves)
        column_of = np.zeros(FEATURE_BINS, np.int64)
        column_of[columns.bins] = np.arange(len(columns.bins))
        row_starts = np.append(0, np.cumsum(used.sum(axis=1)))
        entries = np.ones(used.sum()), column_of[features.bins[used]], row_starts
        self._values = scipy.sparse.csr_array(entries, (len(used), len(columns.bins)))
        self._places = [_places(c, features.numbers[:, c.feature]) for c in columns.curves]

    def scores(self, weights: Floats) -> Floats:
        """Return the scores `[score, click]` that `weights[column, score]` give."""
        scores = (self._values @ weights[: len(self._bins)]).T
        for span, places in zip(self._spans, self._places, strict=True):
            scores = scores + (places @ _heights(weights[span])).T
        return scores

    def gradient(self, by_score: Floats) -> Floats:
        """Turn a gradient `[score, click]` into one by the weights, `[column, score]`."""
        return self._summed(by_score.T, 1)

    def curvatures(self, by_score: Floats) -> Floats:
        """Estimate the Hessian's diagonal `[column, score]` from each click's squared gradient."""
        return self._summed(by_score.T**2, 2)

    def _summed(self, by_click: Floats, power: int) -> Floats:
        sums = [floats(self._values.T @ by_click)]
        for places in self._places:
            ramps = _heights(np.eye(places.shape[1] - 1))
            sums.append(ramps.T**power @ floats(places.T @ by_click))
        return np.vstack(sums)


class _Sketch(NamedTuple):
    """A histogram of bounded size of one feature's numbers."""

    clicks: int
    values: Floats
    counts: Floats
    rare: int


def _sketch(numbers: Array, bins: Array) -> _Sketch:
    # Sampled numbers are rounded, so only their texts tell how often they repeat.
    repeats = np.bincount(bins[~np.isnan(numbers)])
    values, counts = np.unique(floats(numbers[~np.isnan(numbers)]), return_counts=True)
    stride = len(values) // _SKETCHED + 1
    merged = sum_by(np.arange(len(counts)) // stride, counts)
    return _Sketch(len(numbers), values[::stride], merged, int(repeats[repeats < _REPEATS].sum()))


def _curve(feature: int, sketches: Sequence[_Sketch]) -> Curve | None:
    """Return a flat curve with knots at quantiles, if the feature is mostly varied numbers."""
    values, which = np.unique(np.concatenate([s.values for s in sketches]), return_inverse=True)
    totals = np.cumsum(sum_by(ints(which), np.concatenate([s.counts for s in sketches])))
    if len(values) < _LEAST_VALUES or 2 * totals[-1] < sum(s.clicks for s in sketches):
        return None
    ranks = totals[-1] * np.linspace(0.01, 0.99, _PIECES + 1)
    knots = np.unique(values[np.searchsorted(totals, ranks)])
    alone = bool(2 * sum(s.rare for s in sketches) > totals[-1])
    return Curve(feature, knots, np.zeros((len(knots), SCORES)), alone) if len(knots) > 1 else None


def _used(features: Features, curves: Sequence[Curve]) -> Bools:
    """Return `[click, feature]`: whether the value counts as a category."""
    used = np.ones(features.bins.shape, bool)
    for curve in (curve for curve in curves if curve.alone):
        used[:, curve.feature] = np.isnan(features.numbers[:, curve.feature])
    return used


def _places(curve: Curve, numbers: Array) -> "scipy.sparse.csr_array[np.float64]":
    """Return `[click, knot]`: each number's interpolation weights on the two knots around it."""
    rows, size = np.flatnonzero(~np.isnan(numbers)), len(curve.knots)
    positions = np.interp(numbers[rows], curve.knots, np.arange(size))
    below = positions.astype(np.int64).clip(max=size - 2)
    cells = np.tile(rows, 2), np.append(below, below + 1)
    shares = np.append(1 + below - positions, positions - below)
    return scipy.sparse.csr_array((shares, cells), (len(numbers), size))


def _heights(rises: Floats) -> Floats:
    """Turn the rises between knots into heights at the knots, with a mean of zero."""
    heights = np.vstack([np.zeros(rises.shape[1]), np.cumsum(rises, axis=0)])
    return heights - heights.mean(axis=0)
