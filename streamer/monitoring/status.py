"""What a worker holds at one moment."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

from state.shard import Shard
from state.versions import VersionHistory
from streamer.evaluation.events import OnlineScorer


@dataclass(frozen=True)
class Held:
    """A worker's part of one model."""

    shards: Sequence[Shard]
    examiners: Sequence[OnlineScorer]
    versions: VersionHistory
    feed_document: bytes | None
    """The whole feed's last prediction, from the owner of shard zero alone."""


@dataclass(frozen=True)
class Status:
    """Empty for a worker that owns nothing."""

    shards: int = 0
    lags: Mapping[str, int] = field(default_factory=dict)
    """By source."""
    models: Mapping[str, Held] = field(default_factory=dict)
