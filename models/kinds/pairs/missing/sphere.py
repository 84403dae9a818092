"""Wen and Yin's curvilinear search, kept to the positive parts of spheres (Zipkin §3.2)."""

from collections.abc import Callable

import numpy as np

from models.numerics.arrays import Floats, Ints, ratio, sum_by

Objective = Callable[[Floats], tuple[float, Floats]]
"""Returns the value and the gradient at a point."""

_STEPS = 60
_TOLERANCE = 1e-10
_LEAST_STRIDE = 1e-4


def maximise(objective: Objective, start: Floats, spheres: Ints) -> Floats:
    """Maximise over `x >= 0`, where entries of one number in `spheres` have a norm of one."""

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
