"""Volume forecasts of real logs beside Chronos-2 and LightGBM, at the same hours."""

import csv
import gzip
import math
from dataclasses import dataclass
from itertools import count
from pathlib import Path
from typing import Any

import numpy as np

from models.durations import HOUR
from models.numerics.arrays import Floats, Ints
from models.volume.local_time import WEEK_HOURS, week_hours

_MOST_FORECASTS = 200


@dataclass(frozen=True)
class Hourly:
    """A log as counts by hour, from its first whole hour on."""

    start: float
    hours: Ints
    amounts: Floats
    keys: Any
    zone: str

    @classmethod
    def of(cls, file: Path, key: str | None, zone: str) -> "Hourly":
        with gzip.open(file, "rt") as lines:
            rows = [(r["time"], r.get("count", 1), r.get(key)) for r in csv.DictReader(lines)]
        times, amounts, keys = zip(*rows, strict=True)
        start = math.ceil(float(times[0]) / HOUR) * HOUR
        hours = ((np.array(times, float) - start) // HOUR).astype(np.int64)
        return cls(start, hours, np.array(amounts, float), np.array(keys), zone)

    @property
    def length(self) -> int:
        return int(self.hours.max())

    @property
    def tested(self) -> Ints:
        """Hours of the last fifth with a day after them, spread over all hours of the week."""
        first, end = self.length * 4 // 5, self.length - 23
        least = (end - first) / _MOST_FORECASTS
        return np.arange(first, end, next(n for n in count(1) if n >= least and _is_odd_out(n)))

    def series(self, key: str | None) -> Floats:
        rows = (self.hours >= 0) & (key is None or self.keys == key)
        return np.bincount(self.hours[rows], self.amounts[rows], self.length)[: self.length]

    def task(self, keys: list[str | None], asked: list[tuple[int, int]]) -> dict[str, Any]:
        """What `benchmarks/peers/volume_peers.py` reads."""
        quarters = 4 * (int(self.start // HOUR) + np.arange(self.length))
        series = [self.series(key).tolist() for key in keys]
        hours = week_hours(self.zone, quarters).tolist()
        return {"series": series, "week_hours": hours, "asked": asked}


def _is_odd_out(stride: int) -> bool:
    return math.gcd(stride, WEEK_HOURS) == 1
