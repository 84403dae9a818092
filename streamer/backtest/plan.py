"""Which part of a log is learned from, and which is scored."""

import math
from dataclasses import dataclass

from models.numerics.arrays import Floats
from streamer.engine.ordering import usual_span

_TESTED_SHARE = 0.2


@dataclass(frozen=True)
class Plan:
    start: float
    test_from: float
    end: float
    freeze: bool = False
    every_s: float | None = None
    """The time between volume forecasts. With None, it suits each model's horizons."""

    @classmethod
    def of(
        cls, times: Floats, test_from: float | None, freeze: bool, every_s: float | None
    ) -> "Plan":
        """The plan for a log whose events have these `times`, in order."""
        start, end = usual_span(times)
        if test_from is None:
            test_from = max(math.floor(end - _TESTED_SHARE * (end - start)), start)
        return cls(start, test_from, end, freeze, every_s)
