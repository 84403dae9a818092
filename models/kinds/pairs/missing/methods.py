"""Weighs the ways to complete a message, by the posterior or the four methods of Zipkin §3.1."""

from collections.abc import Callable
from typing import Any, Literal

import numpy as np
import scipy

from models.durations import DAY
from models.kinds.pairs.missing.evidence import Evidence, Guesses
from models.kinds.pairs.missing.timeline import Timeline
from models.kinds.pairs.parameters import RECIPROCAL, SELF
from models.numerics.arrays import Floats, Ints, floats, ratio, sum_by

Method = Literal["posterior", "modes", "nearest", "ssb", "mrl"]
_Objective = Callable[[Floats], tuple[float, Floats]]

_SAME_TIME_S = 1e-3
_LATER_GUESSES = 10
_STEPS, _TOLERANCE, _LEAST_STRIDE = 60, 1e-10, 1e-4


def posterior(evidence: Evidence, guesses: Guesses) -> Floats:
    """Weigh a guess by its intensity, its lift of later messages, and the chance of no others."""
    lifts, later, spent = evidence.lifts(guesses)
    lifts.data = np.log1p(lifts.data / later[lifts.indices])
    logs = np.log(_intensity(evidence, guesses)) + lifts.sum(axis=1) - spent
    highest = np.full(len(evidence.times), -np.inf)
    np.maximum.at(highest, guesses.messages, logs)
    return np.exp(logs - highest[guesses.messages])


def modes(evidence: Evidence, guesses: Guesses) -> Floats:
    """Weigh a guess by how many messages its two members have exchanged."""
    return floats(np.add(*map(evidence.pairs.counts, _either_way(evidence, guesses))))


def nearest(evidence: Evidence, guesses: Guesses) -> Floats:
    """Weigh a guess by how near in time its two members' closest message is."""
    times = evidence.times[guesses.messages]
    own, reverse = (evidence.pairs.gaps_s(pair, times) for pair in _either_way(evidence, guesses))
    return 1 / (np.minimum(own, reverse * (1 + 1e-9)) + _SAME_TIME_S)


def ssb(evidence: Evidence, guesses: Guesses) -> Floats:
    """Maximise Stomakhin, Short and Bertozzi's sum of intensities (gradient: Zipkin eq. 3.3)."""
    known = _intensity(evidence, guesses) + evidence.lifts(guesses)[0].sum(axis=1)
    mutual = _mutual(evidence, guesses)

    def objective(x: Floats) -> tuple[float, Floats]:
        return float(x @ (known + mutual @ x)), known + mutual @ x + mutual.T @ x

    return maximise(objective, nearest(evidence, guesses) + 1e-300, guesses.messages)


def mrl(evidence: Evidence, guesses: Guesses) -> Floats:
    """Maximise the relaxed likelihood. It depends on the unit of time: a day, as in the paper."""
    known, mutual = _intensity(evidence, guesses), _mutual(evidence, guesses)
    lifts, later, spent = evidence.lifts(guesses)

    def objective(x: Floats) -> tuple[float, Floats]:
        own, others = known + mutual.T @ x, later + lifts.T @ x
        direct = np.log(own * DAY) - spent
        gradient = direct + lifts @ (1 / others) + mutual @ (x / own)
        return float(x @ direct + np.log(others / later).sum()), gradient

    return maximise(objective, nearest(evidence, guesses) + 1e-300, guesses.messages)


METHODS = {"posterior": posterior, "modes": modes, "nearest": nearest, "ssb": ssb, "mrl": mrl}


def _intensity(evidence: Evidence, guesses: Guesses) -> Floats:
    return evidence.intensity(guesses.senders, guesses.receivers, evidence.times[guesses.messages])


def _either_way(evidence: Evidence, guesses: Guesses) -> tuple[Ints, Ints]:
    _, senders, receivers = guesses
    return evidence.pair(senders, receivers), evidence.pair(receivers, senders)


def _mutual(evidence: Evidence, guesses: Guesses) -> Any:
    """Return a sparse `[guess, later guess]`: what the one would add to the other's intensity."""
    times, p, pairs = evidence.times[guesses.messages], evidence.p, _either_way(evidence, guesses)
    timeline, shape = Timeline(pairs[0], times, p.rates), (len(times),) * 2
    parts = (
        timeline.lifts(pair, times, p.weights[route], _LATER_GUESSES)
        for route, pair in zip((SELF, RECIPROCAL), pairs, strict=True)
    )
    return sum(scipy.sparse.csr_array((x.values, (x.asked, x.events)), shape) for x in parts)


def maximise(objective: _Objective, start: Floats, spheres: Ints) -> Floats:
    """Maximise over `x >= 0`, where entries of one number in `spheres` have a norm of one.

    This is Wen and Yin's curvilinear search (Zipkin §3.2). `objective` gives value and gradient.
    """

    def summed(values: Floats) -> Floats:
        return sum_by(spheres, values)[spheres]

    def on_spheres(values: Floats) -> Floats:
        return ratio(values, np.sqrt(summed(values**2)))

    x, stride = on_spheres(start), 1.0
    value, gradient = objective(x)
    for _ in range(_STEPS):
        # Each sphere's gradient has a length of one, so that one stride suits them all.
        direction = on_spheres(gradient * ((x > 0) | (gradient > 0)))
        along = summed(direction * x)
        across = (summed(direction**2) - along**2).clip(0)
        while across.max(initial=0.0) > _TOLERANCE and stride > _LEAST_STRIDE:
            forward = stride / (1 + (stride / 2) ** 2 * across)
            kept = 1 - (along + stride / 2 * across) * forward
            moved = (kept * x + forward * direction).clip(0)
            moved = np.where(summed(moved) > 0, on_spheres(moved), x)
            tried = objective(moved)
            if tried[0] > value:
                break
            stride /= 2
        else:
            break
        x, (value, gradient), stride = moved, tried, min(2 * stride, 1.0)
    return x
