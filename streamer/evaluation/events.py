"""Scoring a sample of live events before the model sees them."""

from collections import Counter, deque

import numpy as np

from models.core.contract import Placing
from models.core.events import Batch
from state.shard import Shard

_PER_ROUND = 200
_REMEMBERED = 5_000


class OnlineScorer:
    """What it has found is kept in memory only, and starts afresh when a shard changes hands."""

    def __init__(self, shard: Shard) -> None:
        self.rescaled: deque[float] = deque(maxlen=_REMEMBERED)
        self.probabilities: deque[float] = deque(maxlen=_REMEMBERED)
        self.hits: dict[str, deque[bool]] = {
            name: deque(maxlen=_REMEMBERED) for name in ("model", "most_frequent")
        }
        self._shard, self._actual = shard, deque[str](maxlen=_REMEMBERED)
        self._target: str | None = None
        self.renew()
        shard.live.examine = self._examine

    def renew(self) -> None:
        """Allow another round of events, which bounds the cost however busy the feed is."""
        self._allowed = _PER_ROUND if self._shard.settings.independent else 1

    def _examine(self, batch: Batch) -> None:
        if not (self._allowed and self._shard.version.info.fit):
            return
        chosen = ~batch.arrival & (np.cumsum(~batch.arrival) <= self._allowed)
        self._allowed -= int(chosen.sum())
        for scores in self._shard.live.tracker.score(batch, chosen, thorough=False):
            self._target = self._target or scores.target
            if scores.rescaled is not None:
                self.rescaled.extend(scores.rescaled.tolist())
            if scores.ahead and scores.target == self._target:
                self._note(scores.ahead)

    def _note(self, ahead: Placing) -> None:
        frequent = [name for name, _ in Counter(self._actual).most_common(1)]
        self.hits["model"].extend(ahead.predicted == ahead.actual)
        self.hits["most_frequent"].extend([name] == frequent for name in ahead.actual)
        self.probabilities.extend(ahead.probability.tolist())
        self._actual.extend(ahead.actual)
