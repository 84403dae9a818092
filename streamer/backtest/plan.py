"""Which part of a log is learned from, and which is scored."""

import math
from dataclasses import dataclass

import numpy as np

from models.numerics.arrays import Floats

_TESTED_SHARE = 0.2
_MOST_STRAYS = 4


@dataclass(frozen=True)
class Plan:
    start: float
    test_from: float
    end: float
    freeze: bool = False
    every_s: float | None = None
    """Between volume forecasts. If None, to suit each model's horizons."""

    @classmethod
    def of(
        cls, times: Floats, test_from: float | None, freeze: bool, every_s: float | None
    ) -> "Plan":
        """For a log whose events have these `times`, in order."""
        start, end = usual_span(times)
        if test_from is None:
            test_from = max(math.floor(end - _TESTED_SHARE * (end - start)), start)
        return cls(start, test_from, end, freeze, every_s)


def usual_span(times: Floats) -> tuple[float, float]:
    """Without a few times at either end that are further out than all the others are long."""
    inner = times[_MOST_STRAYS:-_MOST_STRAYS]
    if len(inner) > 10 * _MOST_STRAYS and (length := inner[-1] - inner[0]):
        times = times[np.abs(times - np.clip(times, inner[0], inner[-1])) <= length]
    return float(times[0]), float(times[-1])
