"""Fits the layer's weights by a ridge regression whose strength is chosen on the newest events."""

from functools import partial
from typing import NamedTuple

import numpy as np
import scipy

from models.core.parts import Parts, kept, summed
from models.fitting.consensus import Problem
from models.kinds.hawkes.next_type.features import CHAIN, SHARE, TRAITS, Design
from models.kinds.hawkes.next_type.layer import softmax
from models.kinds.hawkes.next_type.shortlist import NONE
from models.numerics.arrays import Array, Floats, Ints
from models.numerics.kernels import kernel

_NO_CLASSES = 1e6
"""A ridge that leaves only the shared weights to be fitted."""
_RIDGES = (300.0, 40.0, 5.0)
_SHARED_RIDGE = 4.0
_HELD_OUT = 0.15
_ITERATIONS = 12
_CURVATURE = 0.05
"""A typical `p (1 - p)`, which only steers the search."""
_SIGNIFICANT = 2.0
"""In standard errors: how much better one predictor must do to beat another clearly."""


class Examples(NamedTuple):
    """Training examples, in time order."""

    design: Design
    answers: Ints
    """The place of the type that came."""

    def part(self, rows: slice) -> "Examples":
        return Examples(Design(*(column[rows] for column in self.design)), self.answers[rows])


class Weights(NamedTuple):
    by_class: Floats
    shared: Floats


def only(trait: int, shape: tuple[int, ...]) -> Weights:
    """The weights that give the plain `SHARE`s, or the plain `CHAIN`."""
    return Weights(np.zeros(shape), np.eye(TRAITS)[trait])


def regress(examples: Parts[Examples], shape: tuple[int, ...]) -> Weights | None:
    """Fit as many weights as earn their place: none, the shared ones, or all.

    Returns None if the plain shares clearly beat the chain, and nothing clearly beats them.
    """
    earlier, later = (kept(examples, partial(_split, newest=newest)) for newest in (False, True))
    descent, shares, chain = Descent(examples, shape[1]), only(SHARE, shape), only(CHAIN, shape)

    def beats(ours: Weights, theirs: Weights, errors: float, on: Parts[Examples] = later) -> bool:
        count, total, squares = summed(on, partial(_gains, theirs, ours))
        return bool(total > errors * np.sqrt(max(squares - total**2 / max(count, 1), 0.0)))

    best = weights = descent.run(earlier, chain, _NO_CLASSES)
    ridge = _NO_CLASSES
    for weaker in _RIDGES:
        weights = descent.run(earlier, weights, weaker)
        if beats(weights, best, 1.0):
            best, ridge = weights, weaker
        elif beats(best, weights, 1.0):
            break
    if beats(shares, chain, _SIGNIFICANT, examples) and not beats(best, shares, _SIGNIFICANT):
        return None
    best = descent.run(examples, best, ridge)
    # Akaike's rule, since so few weights need no events held out.
    return best if summed(examples, partial(_gains, chain, best))[1] > TRAITS else chain


def loss(examples: Examples, weights: Weights) -> tuple[float, Weights]:
    """The negative log-likelihood, and its gradient."""
    features, classes, traits = examples.design
    by_class = np.zeros((len(classes), weights.by_class.shape[1]), features.dtype)
    chances = _chances(examples, weights)
    value, shared = _errors(chances, examples.answers, classes, traits, by_class)
    return value, Weights(features.T @ by_class, shared)


def penalty(weights: Weights, ridge: float) -> tuple[float, Weights]:
    """The prior, which pulls towards the plain chain."""
    offset = weights.shared - np.eye(TRAITS)[CHAIN]
    value = (ridge * (weights.by_class**2).sum() + _SHARED_RIDGE * offset @ offset) / 2
    return float(value), Weights(ridge * weights.by_class, _SHARED_RIDGE * offset)


class Descent:
    """Minimises the loss on whitened features, as counts at close rates are nearly the same."""

    def __init__(self, examples: Parts[Examples], classes: int) -> None:
        def moments(part: Examples) -> tuple[int, Floats, Ints]:
            (features, candidates, _), size = part.design, len(part.answers)
            came = np.bincount(candidates[np.arange(size), part.answers], minlength=classes)
            return size, (features.T @ features).astype(float), came

        size, squares, came = summed(examples, moments)
        variances, self._axes = np.linalg.eigh(squares)
        shares = came / max(size, 1)
        self._curvature = np.outer(variances.clip(0), shares * (1 - shares) + _CURVATURE / 10) / 2
        self._trait_scale = 1 / np.sqrt(_CURVATURE * size + _SHARED_RIDGE)

    def run(
        self, examples: Parts[Examples], start: Weights, ridge: float, steps: int = _ITERATIONS
    ) -> Weights:
        axes, trait_scale = self._axes, self._trait_scale
        scale = 1 / np.sqrt(self._curvature + ridge)

        def unpack(point: Floats) -> Weights:
            by_class = axes @ (point[TRAITS:].reshape(scale.shape) * scale)
            return Weights(start.by_class + by_class, start.shared + point[:TRAITS] * trait_scale)

        def pack(value: float, slope: Weights) -> tuple[float, Floats]:
            return value, np.append(slope.shared * trait_scale, axes.T @ slope.by_class * scale)

        # Shares that were fitted to these very events look sharper here than they are.
        limits = np.full((2, TRAITS + scale.size), [[-np.inf], [np.inf]])
        limits[:, SHARE] = (np.array([0.0, 1.0]) - start.shared[SHARE]) / trait_scale
        limits[0, CHAIN] = -start.shared[CHAIN] / trait_scale
        problem = Problem[Examples](
            lambda part, point: pack(*loss(part, unpack(point))),
            lambda point: pack(*penalty(unpack(point), ridge)),
            np.zeros(TRAITS + scale.size),
            steps,
            scipy.optimize.Bounds(*limits),
        )
        return unpack(problem.solved(examples))


def _split(examples: Examples, *, newest: bool) -> Examples:
    at = int(len(examples.answers) * (1 - _HELD_OUT))
    return examples.part(slice(at, None) if newest else slice(at))


def _gains(plain: Weights, weights: Weights, examples: Examples) -> tuple[int, float, float]:
    came = np.arange(len(examples.answers)), examples.answers
    gains = np.log(_chances(examples, weights)[came]) - np.log(_chances(examples, plain)[came])
    return len(gains), float(gains.sum()), float(gains @ gains)


def _chances(examples: Examples, weights: Weights) -> Floats:
    features, classes, traits = examples.design
    by_class = features @ weights.by_class.astype(features.dtype)
    return softmax(by_class, classes, traits, weights.shared)


@kernel
def _errors(
    chances: Floats, answers: Ints, classes: Ints, traits: Array, by_class: Array
) -> tuple[float, Floats]:
    """The log-loss and its gradient by the shared weights. That by class goes in `by_class`."""
    value, shared = 0.0, np.zeros(TRAITS)
    for n in range(len(answers)):
        value -= np.log(chances[n, answers[n]])
        for place in range(classes.shape[1]):
            if classes[n, place] != NONE:
                error = chances[n, place] - (place == answers[n])
                by_class[n, classes[n, place]] += error
                for trait in range(TRAITS):
                    shared[trait] += error * traits[n, place, trait]
    return value, shared
