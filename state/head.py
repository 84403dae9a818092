"""What a shard remembers apart from its tables."""

from dataclasses import dataclass, field

import numpy as np

from state.ingest.offsets import Offsets
from state.window.window import Extent


@dataclass
class Head:
    seen: list[int]
    """Events so far, by input."""
    extent: Extent = field(default_factory=Extent)
    clock: float = -np.inf
    began: float = np.inf
    fit: int = 0
    """The refit whose statistics are installed."""
    newest: float = -np.inf
    """The time of the latest event."""
    live: bool = False
    """That event was read from a topic at about its own time."""
    since: float = -np.inf
    """Earlier events are skipped."""
    history_until: dict[str, float] = field(default_factory=dict)
    """By input: its events up to this time came from a file, so its topic's are skipped."""
    amid_history: bool = False
    """Those files have not been read to their end."""
    ids_until: dict[int, float] = field(default_factory=dict)
    offsets: dict[str, Offsets] = field(default_factory=dict)
    """By input and partition."""
    identities: dict[str, str] = field(default_factory=dict)
    """By topic or file: what it was when the offsets were taken."""
    covered: float = -np.inf
    """The end of the latest interval that has been counted."""
    guessed: int = 0
    """How much of `seen` stands in for missing intervals."""

    @property
    def now(self) -> float:
        """The time that predictions are for."""
        return max(self.clock, self.covered)
