"""What a worker says of itself, for the probes, the live page and the gauges to read."""

import time
from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field

from state.shard import Shard
from state.versions import VersionHistory
from streamer.evaluation.events import OnlineScorer


@dataclass(frozen=True)
class ModelStatus:
    """A worker's part of one model."""

    shards: Sequence[Shard]
    scorers: Sequence[OnlineScorer]
    versions: VersionHistory
    feed_document: bytes | None
    """The whole feed's last prediction, from the owner of shard zero alone."""


@dataclass(frozen=True)
class Assignment:
    """What a worker owns at one moment."""

    shards: int = 0
    lags: Mapping[str, int] = field(default_factory=dict)
    """By source."""
    models: Mapping[str, ModelStatus] = field(default_factory=dict)


class WorkerStatus:
    def __init__(self, stall_s: float) -> None:
        self.ready = False
        self.assignment: Callable[[], Assignment] = Assignment
        self.totals: Counter[str] = Counter()
        """Since the start: the records `taken`, `refused` and `late`, and the `refits`."""
        self._stall_s, self._progressed_at = stall_s, time.monotonic()

    @property
    def alive(self) -> bool:
        return time.monotonic() - self._progressed_at < self._stall_s

    def progressed(self, *, ready: bool) -> None:
        self.ready, self._progressed_at = ready, time.monotonic()
