"""What a fit is free to choose, and what the settings have settled."""

from dataclasses import dataclass
from functools import cached_property
from typing import Literal

from models.core.events import hashed
from models.core.settings import Edges

Rank = Literal["auto", "full"] | int
Kernel = Literal["mixture", "signed", "exponential", "power-law"]


@dataclass(frozen=True)
class Form:
    rank: Rank = "auto"
    kernel: Kernel = "mixture"
    offset_s: float | None = None
    """Of a power law. Learned if None."""
    graph: Edges | None = None
    """Pairs of types, the first of which may excite the second."""
    onset: bool = False
    """Baselines have a part that decays from a key's first event."""
    habits: bool = False
    """Baselines have a part that follows the key's own pace."""

    @cached_property
    def recipe(self) -> str:
        """Parameters of another recipe are no place to start a fit from."""
        edges = "" if self.graph is None else hashed([repr(sorted(self.graph))])[0]
        return f"{self.kernel} {self.offset_s or ''} {edges}".strip()
