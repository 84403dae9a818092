"""Fits the features' weights while the mixture of delays is held fixed.

Lifts are scaled to a mean of one, which couples all clicks. Within a round the scale is free, with
Lagrange multipliers (`duals`) on the lifts' sum, so that the loss is a plain sum over machines.
"""

from dataclasses import dataclass, replace
from functools import partial
from operator import attrgetter
from typing import NamedTuple

import numpy as np
from scipy.special import expit, logit

from models.core.parts import Parts, kept, mapped, summed
from models.fitting.consensus import Problem
from models.kinds.conversion.design import Columns, Design
from models.kinds.conversion.effects import SCORES, Effects
from models.kinds.conversion.likelihood import Likelihood
from models.kinds.conversion.parameters import Parameters
from models.numerics.arrays import Bools, Floats

_RIDGES = np.array([4.0, 1.0, 1.0])
"""The precision of each weight's normal prior, by score."""
_MANY_VALUES = 20
_VARIANCES = np.geomspace(1e-3, 1.0, 13)
"""A feature with many values shows which of these its weights have, and that is their prior."""
_STEPS = 15
_SIGNIFICANT = 4.0
"""By how many standard errors a feature must affect the delay before it is allowed to."""
_FURTHEST_TILT = 2.5
"""Where tilts level off, in standard deviations of the log delay."""


class Clicks(NamedTuple):
    """The likelihood and the design matrix of the clicks on one machine."""

    likelihood: Likelihood
    design: Design

    def unscaled(self, effects: Effects, weights: Floats) -> tuple[Floats, Floats]:
        """Return the scores, and the lifts before their scaling."""
        scores = self.design.scores(weights[:, : SCORES if effects.scale.size > 1 else 1])
        return scores, effects.unscaled(scores)

    def value(
        self, p: Parameters, weights: Floats, expected: Floats, duals: Floats | float
    ) -> tuple[float, Floats, Floats]:
        """Return the log-likelihood less `duals` times the lifts, with `weights` in `p.effects`.

        Also returns its gradients by `[score, click]`, and by the logarithm of each rate's lifts.
        """
        effects = p.effects
        scores, unscaled = self.unscaled(effects, weights)
        lifts = unscaled / effects.scale
        value, by_log = self.likelihood.by_lifts(p, lifts, expected)
        penalty = lifts * duals * self.likelihood.weights[:, None]
        by_log -= penalty
        value, by_rate = value - float(penalty.sum()), by_log.sum(axis=0)
        chances, by_click = expit(effects.bias + scores[0]), by_log.sum(axis=1)
        if len(scores) == 1:
            return value, (by_click * (1 - chances))[None], by_rate
        by_log -= unscaled * effects.shares * (by_click / chances.clip(1e-100))[:, None]
        return value, np.vstack([by_click * (1 - chances), effects.tilts @ by_log.T]), by_rate


_Part = tuple[Clicks, Floats]


class Regression:
    """Holds `weights[column, score]` for the design's columns, and improves them round by round."""

    def __init__(self, parts: Parts[Likelihood], p: Parameters) -> None:
        self._columns = columns = Columns(kept(parts, attrgetter("features")))
        self.clicks = kept(parts, lambda part: Clicks(part, Design(columns, part.features)))
        self._count = sum(mapped(parts, lambda part: part.weights.sum()))
        self.weights = columns.weights_of(p.effects)
        self._ridges = np.tile(_RIDGES, (columns.size, 1))
        self._moves_delay = np.zeros(columns.size, bool)
        for block in columns.blocks:
            self._moves_delay[block] = self.weights[block, 1:].any()

    @property
    def log_prior(self) -> float:
        return -float((self._ridges * self.weights**2).sum()) / 2

    def recentred(self, p: Parameters) -> Parameters:
        """Return `p` with the bias at which the mean chance is about the conversion rate."""
        bias = wanted = float(logit(np.clip(p.rate, 1e-6, 0.5)))
        for _ in range(3):
            bias += wanted - float(logit(self._scaled(p, Effects(bias=bias)).effects.scale[0]))
        effects = _with_tilts(p) if self._moves_delay.any() else Effects()
        return self._scaled(p, replace(effects, bias=bias))

    def learn_priors(self, p: Parameters) -> None:
        """Shrink the weights of a feature with many values as far as they differ only by chance."""
        blocks = [block for block in self._columns.blocks if len(block) >= _MANY_VALUES]
        if not blocks:
            return
        gradient, expected, squares = summed(self.clicks, partial(_of_chances, p, self.weights))
        for block in blocks:
            exposures = expected[block].clip(1e-9)
            weights = self.weights[block, 0] + gradient[block] / exposures
            noise = max(squares[block].sum() / exposures.sum(), 1.0) / exposures
            variances = _VARIANCES[:, None] + noise
            losses = (np.log(variances) + weights**2 / variances).sum(axis=1)
            self._ridges[block, 0] = 1 / _VARIANCES[losses.argmin()]

    def improved(self, p: Parameters) -> Parameters:
        weights = self.weights
        tilted = p if self._moves_delay.any() else self._scaled(p, _with_tilts(p))
        parts = kept(self.clicks, lambda clicks: (clicks, clicks.likelihood.expected(p)))
        by_rate, totals = summed(parts, partial(_by_rate, tilted, weights))
        duals = by_rate / self._count
        gradient, curvature = summed(parts, partial(_by_weight, tilted, weights, duals))
        self._moves_delay |= self._significant(gradient, curvature + self._ridges)
        if self._moves_delay.any():
            p = tilted
        else:
            parts = kept(parts, lambda part: (part[0], part[1].sum(axis=1, keepdims=True)))
            duals, totals = duals.sum(keepdims=True), totals.sum(keepdims=True)
        free = np.column_stack([np.ones(len(curvature)), *[self._moves_delay] * (SCORES - 1)]) > 0
        # Common and rare features differ in curvature by orders of magnitude.
        units = 1 / np.sqrt(np.append((curvature + self._ridges)[free], totals + 1))
        search = _Search(p, weights, self._ridges, free, units, duals)
        point = Problem(search.loss, search.prior, 0 * units, _STEPS).solved(parts)
        self.weights = search.moved(point)[0]
        return self._scaled(p, p.effects)

    def _significant(self, gradient: Floats, curvature: Floats) -> Bools:
        """Mark the columns of features whose tilts have a steeper gradient than chance gives."""
        chosen = np.zeros(len(gradient), bool)
        for columns in self._columns.blocks:
            ours = curvature[columns, 1:]
            found = (gradient[columns, 1:] ** 2 / ours).sum()
            by_chance = (1 - _RIDGES[1:] / ours).sum()
            chosen[columns] = found > by_chance + _SIGNIFICANT * (np.sqrt(2 * by_chance) + 1)
        return chosen

    def _scaled(self, p: Parameters, effects: Effects) -> Parameters:
        """Return `p` with `effects` at the current weights, scaled to a mean lift of one."""
        weights = self.weights
        (total,) = summed(
            self.clicks, lambda c: (c.likelihood.weights @ c.unscaled(effects, weights)[1],)
        )
        effects = replace(effects, scale=(total / self._count).clip(1e-100))
        return replace(p, effects=self._columns.with_weights(effects, weights))


@dataclass(frozen=True)
class _Search:
    """A round's objective. A point is steps of the `free` weights, then log-lifts, in `units`."""

    p: Parameters
    weights: Floats
    ridges: Floats
    free: Bools
    units: Floats
    duals: Floats

    def moved(self, point: Floats) -> tuple[Floats, Floats]:
        steps, levels = np.split(point * self.units, [-len(self.duals)])
        weights = self.weights.copy()
        weights[self.free] += steps
        return weights, levels

    def loss(self, part: _Part, point: Floats) -> tuple[float, Floats]:
        clicks, expected = part
        weights, levels = self.moved(point)
        scale = self.p.effects.scale * np.exp(-levels.clip(-30, 30))
        p = replace(self.p, effects=replace(self.p.effects, scale=scale))
        value, by_score, by_rate = clicks.value(p, weights, expected, self.duals)
        gradient = np.zeros_like(weights)
        gradient[:, : len(by_score)] = clicks.design.gradient(by_score)
        return -value, -np.append(gradient[self.free], by_rate) * self.units

    def prior(self, point: Floats) -> tuple[float, Floats]:
        weights, levels = self.moved(point)
        value = ((self.ridges * weights**2).sum() + levels @ levels) / 2
        return float(value), np.append((self.ridges * weights)[self.free], levels) * self.units


def _by_rate(p: Parameters, weights: Floats, part: _Part) -> tuple[Floats, Floats]:
    """Return the gradient by each rate's log-lifts, and an estimate of the curvature."""
    return part[0].value(p, weights, part[1], 0.0)[2], part[1].sum(axis=0)


def _by_weight(p: Parameters, weights: Floats, duals: Floats, part: _Part) -> tuple[Floats, Floats]:
    clicks, expected = part
    by_score = clicks.value(p, weights, expected, duals)[1]
    return clicks.design.gradient(by_score), clicks.design.curvatures(by_score)


def _of_chances(p: Parameters, weights: Floats, clicks: Clicks) -> tuple[Floats, Floats, Floats]:
    """By column, for the first score: the gradient, its expected variance, and its observed one."""
    expected = clicks.likelihood.expected(p)
    if p.effects.scale.size == 1:
        expected = expected.sum(axis=1, keepdims=True)
    by_click = clicks.value(p, weights, expected, 0.0)[1][:1]
    scores, unscaled = clicks.unscaled(p.effects, weights)
    slopes = 1 - expit(p.effects.bias + scores[0])
    curvatures = (expected * unscaled / p.effects.scale).sum(axis=1) * slopes**2
    gradient, variance = clicks.design.gradient(np.vstack([by_click, curvatures])).T
    return gradient, variance, clicks.design.curvatures(by_click)[:, 0]


def _with_tilts(p: Parameters) -> Effects:
    """Return the effects with tilts along the log timescale, centred on the present delay."""
    mass = p.delay.sum(axis=0) / p.rate
    logs = -np.log(p.rates) + mass @ np.log(p.rates)
    along = (logs / max(np.sqrt(mass @ logs**2), 0.5)).clip(-_FURTHEST_TILT, _FURTHEST_TILT)
    shares = mass / p.effects.scale
    shares = (shares / shares.sum()).clip(1e-100)
    tilts = np.stack([along, along**2 / 2])
    scale = p.effects.scale * np.ones(len(mass))
    return replace(p.effects, shares=shares, tilts=tilts, scale=scale)
