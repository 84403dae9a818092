"""What a blend is fitted for, and what it is fitted to."""

from dataclasses import dataclass
from typing import NamedTuple

from models.numerics.arrays import Bools, Floats
from models.volume.basis import Basis


@dataclass(frozen=True)
class PastForecasts:
    """The inputs of past forecasts, with the counts that followed."""

    basis: Basis
    actuals: Floats
    weights: Floats
    """Old forecasts weigh less. The weights add up to the number of independent outcomes."""
    is_recent: Bools | bool = True


class Target(NamedTuple):
    """Identifies what a blend forecasts: keys or the feed, one input, and one horizon."""

    of_keys: bool
    role: int
    horizon_s: float

    def __str__(self) -> str:
        return f"{'keys' if self.of_keys else 'feed'} {self.role} {self.horizon_s:g}"
