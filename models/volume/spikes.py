"""Finds a spike that a feed has had only once, and that so says nothing of its future."""

from typing import NamedTuple

import numpy as np

from models.numerics.arrays import Floats, Ints

_LEAST_QUARTERS = 3 * 96
_NEAR_QUARTERS = 48
_CONTRAST = 10.0
_LEAST_PEAK = 3.0
"""Added to the rival peak, so that a handful of events in a sparse feed is no spike."""


class Spike(NamedTuple):
    """The quarter hours of a spike, and by how much each one's count exceeds the usual."""

    quarters: Ints
    excess: Floats


def lone_spike(quarters: Ints, counts: Floats, observed: int) -> Spike | None:
    """The spike, if the greatest count is ten times any that is over twelve hours away from it.

    `counts` belong to `quarters`, in any order. Of the `observed` quarters, empty ones may be left
    out. A second such spike is taken for a habit of the feed, and then neither is reported.
    """
    if observed < _LEAST_QUARTERS:
        return None
    peak = int(counts.argmax())
    is_far = np.abs(quarters - quarters[peak]) > _NEAR_QUARTERS
    rival = counts.max(initial=0.0, where=is_far)
    if counts[peak] < _CONTRAST * (rival + _LEAST_PEAK):
        return None
    wild = counts > 2 * (rival + _LEAST_PEAK)
    return Spike(quarters[wild], counts[wild] - counts[~wild].sum() / observed)
