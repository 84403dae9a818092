"""Accelerated MM for non-negative parameters (SQUAREM; Varadhan and Roland 2008)."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from typing import Any, TypeVar

import numpy as np

from models.numerics.arrays import Floats

_State = TypeVar("_State", bound=Any)
Step = Callable[[_State], tuple[float, _State]]
"""Returns the objective at a point, and the point that one MM step leads to."""

_LONGEST_LEAP = 8.0
"""The furthest that extrapolation moves the logarithm of any one parameter."""


def climb(step: Step[Floats], point: Floats) -> Iterator[tuple[float, Floats]]:
    """Yield ever higher `(objective, point)`, each for about three steps. Zeros stay zero."""
    max_length = 4.0
    value, once = step(point)
    while True:
        yield value, point
        value_once, twice = step(once)
        leap, length = _extrapolate(point, once, twice, max_length)
        # The leap itself is rough, so judge it by where a plain step from it lands.
        with np.errstate(all="ignore"):
            point = step(leap)[1]
            value, once = step(point)
        if value >= value_once:
            max_length *= 4 if length == max_length else 1
        else:
            max_length = max(length / 4, 1.0)
            point = twice
            value, once = step(point)


def _extrapolate(
    start: Floats, once: Floats, twice: Floats, max_length: float
) -> tuple[Floats, float]:
    """Continue the path in logarithms, which keeps it positive."""
    free = (start > 0) & (once > 0) & (twice > 0)
    first, second = np.log(once[free] / start[free]), np.log(twice[free] / once[free])
    bend = second - first
    length = float(np.clip(np.sqrt(first @ first / max(bend @ bend, 1e-300)), 1.0, max_length))
    move = 2 * length * first + length**2 * bend - first - second
    leap = twice.copy()
    leap[free] *= np.exp(np.clip(move, -_LONGEST_LEAP, _LONGEST_LEAP))
    return leap, length


def converge(
    step: Step[Floats], point: Floats, tolerance: float, cycles: int
) -> tuple[float, Floats]:
    """Climb until two cycles in a row gain less than `tolerance`, or for `cycles` at most."""
    values: list[float] = []
    for value, best in climb(step, point):  # noqa: B007
        values.append(value)
        if len(values) > cycles or (len(values) > 2 and value - values[-3] < 2 * tolerance):
            break
    return values[-1], best


def converge_parts(
    step: Step[_State], state: _State, names: Sequence[str], tolerance: float, cycles: int
) -> _State:
    """Run `converge` on the arrays of a dataclass that have these `names`."""
    shapes = {name: np.shape(getattr(state, name)) for name in names}
    ends = np.cumsum([np.prod(shape, dtype=int) for shape in shapes.values()])

    def packed(parts: _State) -> Floats:
        return np.concatenate([np.ravel(getattr(parts, name)) for name in names])

    def unpacked(point: Floats) -> _State:
        parts: Any = zip(shapes.items(), np.split(point, ends[:-1]), strict=True)
        return replace(state, **{name: part.reshape(shape) for (name, shape), part in parts})

    def packed_step(point: Floats) -> tuple[float, Floats]:
        value, stepped = step(unpacked(point))
        return value, packed(stepped)

    return step(unpacked(converge(packed_step, packed(state), tolerance, cycles)[1]))[1]
