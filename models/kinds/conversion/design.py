"""The window's features as a sparse matrix: a column for each value, and a few for each number."""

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
    """A curve's columns are the rises between its knots, so that the prior favours smooth ones."""

    def __init__(self, features: Parts[Features]) -> None:
        sketches = zip(*mapped(features, lambda f: [*map(_sketch, f.numbers.T)]), strict=True)
        self.curves = curves = [c for n, each in enumerate(sketches) if (c := _curve(n, each))]

        def present(part: Features) -> list[Ints]:
            return [
                np.unique(b[u]) for b, u in zip(part.bins.T, _used(part, curves).T, strict=True)
            ]

        by_feature = [
            np.unique(np.concatenate(b)) for b in zip(*mapped(features, present), strict=True)
        ]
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
                weights[span] = np.diff(
                    [np.interp(curve.knots, old.knots, w) for w in old.weights.T]
                ).T
        return weights

    def with_weights(self, effects: Effects, weights: Floats) -> Effects:
        pairs = zip(self.curves, self.spans, strict=True)
        curves = tuple(replace(curve, weights=_heights(weights[span])) for curve, span in pairs)
        return replace(
            effects, bins=self.bins, weights=weights[: len(self.bins)].copy(), curves=curves
        )


class Design:
    """Some clicks' rows."""

    def __init__(self, columns: Columns, features: Features) -> None:
        self._bins, self._spans, used = columns.bins, columns.spans, _used(features, columns.curves)
        column_of = np.zeros(FEATURE_BINS, np.int64)
        column_of[columns.bins] = np.arange(len(columns.bins))
        entries = (
            np.ones(used.sum()),
            column_of[features.bins[used]],
            np.append(0, np.cumsum(used.sum(axis=1))),
        )
        self._values = scipy.sparse.csr_array(entries, (len(used), len(columns.bins)))
        self._places = [_places(c, features.numbers[:, c.feature]) for c in columns.curves]

    def scores(self, weights: Floats) -> Floats:
        """`[score, click]`, from `weights[column, score]`."""
        scores = (self._values @ weights[: len(self._bins)]).T
        for span, places in zip(self._spans, self._places, strict=True):
            scores = scores + (places @ _heights(weights[span])).T
        return scores

    def gradient(self, by_score: Floats) -> Floats:
        """`[column, score]`"""
        return self._summed(by_score.T, 1)

    def curvatures(self, by_score: Floats) -> Floats:
        """`[column, score]`: roughly the Hessian's diagonal, from each click's squared gradient."""
        return self._summed(by_score.T**2, 2)

    def _summed(self, by_click: Floats, power: int) -> Floats:
        sums = [floats(self._values.T @ by_click)]
        for places in self._places:
            ramps = _heights(np.eye(places.shape[1] - 1))
            sums.append(ramps.T**power @ floats(places.T @ by_click))
        return np.vstack(sums)


class _Sketch(NamedTuple):
    """Of a feature's numbers in some clicks."""

    clicks: int
    values: Floats
    counts: Floats
    rare: int


def _sketch(numbers: Array) -> _Sketch:
    values, counts = np.unique(floats(numbers[~np.isnan(numbers)]), return_counts=True)
    stride, rare = len(values) // _SKETCHED + 1, int(counts[counts < _REPEATS].sum())
    return _Sketch(
        len(numbers), values[::stride], sum_by(np.arange(len(counts)) // stride, counts), rare
    )


def _curve(feature: int, sketches: Sequence[_Sketch]) -> Curve | None:
    """None unless the feature is mostly numbers, and many different ones."""
    values, which = np.unique(np.concatenate([s.values for s in sketches]), return_inverse=True)
    totals = np.cumsum(sum_by(ints(which), np.concatenate([s.counts for s in sketches])))
    if len(values) < _LEAST_VALUES or 2 * totals[-1] < sum(s.clicks for s in sketches):
        return None
    knots = np.unique(
        values[np.searchsorted(totals, totals[-1] * np.linspace(0.01, 0.99, _PIECES + 1))]
    )
    alone = bool(2 * sum(s.rare for s in sketches) > totals[-1])
    return Curve(feature, knots, np.zeros((len(knots), SCORES)), alone) if len(knots) > 1 else None


def _used(features: Features, curves: Sequence[Curve]) -> Bools:
    """`[click, feature]`: the value counts as a category."""
    used = np.ones(features.bins.shape, bool)
    for curve in (curve for curve in curves if curve.alone):
        used[:, curve.feature] = np.isnan(features.numbers[:, curve.feature])
    return used


def _places(curve: Curve, numbers: Array) -> "scipy.sparse.csr_array[np.float64]":
    """`[click, knot]`: each number spread over the two knots around it."""
    rows, size = np.flatnonzero(~np.isnan(numbers)), len(curve.knots)
    positions = np.interp(numbers[rows], curve.knots, np.arange(size))
    below = positions.astype(np.int64).clip(max=size - 2)
    cells = np.tile(rows, 2), np.append(below, below + 1)
    shares = np.append(1 + below - positions, positions - below)
    return scipy.sparse.csr_array((shares, cells), (len(numbers), size))


def _heights(rises: Floats) -> Floats:
    """At each knot, with a mean of zero."""
    heights = np.vstack([np.zeros(rises.shape[1]), np.cumsum(rises, axis=0)])
    return heights - heights.mean(axis=0)
