"""Wen and Yin's curvilinear search, kept to the positive parts of spheres (Zipkin §3.2)."""

from collections.abc import Callable

import numpy as np

from models.numerics.arrays import Floats, Ints, floats, ratio

Objective = Callable[[Floats], tuple[float, Floats]]
"""Its value and gradient."""

_STEPS = 60
_NORMAL = 1e-10
_LEAST_STRIDE = 1e-4


def climbed(objective: Objective, start: Floats, spheres: Ints) -> Floats:
    """Entries with the same number in `spheres` have squares that sum to one."""

    def summed(values: Floats) -> Floats:
        return floats(np.bincount(spheres, values))[spheres]

    def on_spheres(values: Floats) -> Floats:
        return ratio(values, np.sqrt(summed(values**2)))

    x, stride = on_spheres(start), 1.0
    value, gradient = objective(x)
    for _ in range(_STEPS):
        # Each sphere's gradient has a length of one, so that one stride suits them all.
        direction = on_spheres(gradient * ((x > 0) | (gradient > 0)))
        along = summed(direction * x)
        across = (summed(direction**2) - along**2).clip(0)
        while across.max(initial=0.0) > _NORMAL and stride > _LEAST_STRIDE:
            forward = stride / (1 + (stride / 2) ** 2 * across)
            moved = ((1 - (along + stride / 2 * across) * forward) * x + forward * direction).clip(
                0
            )
            moved = np.where(summed(moved) > 0, on_spheres(moved), x)
            if (tried := objective(moved))[0] > value:
                break
            stride /= 2
        else:
            break
        x, (value, gradient), stride = moved, tried, min(2 * stride, 1.0)
    return x
