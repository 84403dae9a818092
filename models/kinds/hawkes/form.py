"""The form of a model: what the settings fix, and what they leave to a fit."""

from dataclasses import dataclass
from functools import cached_property
from typing import Literal

from models.core.events import hashed
from models.core.settings import Edges

Rank = Literal["auto", "full"] | int
Kernel = Literal["mixture", "signed", "exponential", "power-law"]


@dataclass(frozen=True)
class Form:
    """The rank, kernel, graph and kinds of baseline that a fit must keep to."""

    rank: Rank = "auto"
    kernel: Kernel = "mixture"
    offset_s: float | None = None
    """The power law's offset. It is learned if None."""
    graph: Edges | None = None
    """Pairs of types, the first of which may excite the second."""
    onset: bool = False
    """Baselines have a part that decays from a key's first event."""
    habits: bool = False
    """Baselines have a part that follows the key's own pace."""

    @cached_property
    def recipe(self) -> str:
        """Name the kernel and graph. A fit starts only from parameters of the same recipe."""
        edges = "" if self.graph is None else hashed([repr(sorted(self.graph))])[0]
        return f"{self.kernel} {self.offset_s or ''} {edges}".strip()
