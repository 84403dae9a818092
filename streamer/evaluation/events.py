"""Scoring events just before the model sees them, which is the only fair moment."""

from collections import defaultdict
from collections.abc import Sequence

import numpy as np

from models.core.contract import Outcome, Placing
from models.core.events import Batch, hashed
from models.numerics.arrays import Array, Bools, Floats
from state.shard import Shard
from streamer.evaluation.scores import placing_scores
from streamer.evaluation.type_rules import rule_placings

Columns = dict[str, Array]

_PER_COMMIT = 200
_REMEMBERED = 5_000


def joined_columns(parts: Sequence[Columns]) -> Columns:
    return {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}


class EventScorer:
    """Collects the tracker's scores for chosen events of a shard."""

    def __init__(self, shard: Shard, *, thorough: bool) -> None:
        self._shard, self._thorough, self._seen = shard, thorough, 0
        self._rescaled = [np.zeros(0)]
        self._placings: dict[str, list[Columns]] = defaultdict(list)

    @property
    def rescaled(self) -> Floats:
        return np.concatenate(self._rescaled)

    @property
    def placings(self) -> dict[str, Columns]:
        """By target: each event's `row` in the stream, its `key`, and its `Placing` fields."""
        return {target: joined_columns(parts) for target, parts in self._placings.items()}

    def score(self, batch: Batch, chosen: Bools) -> None:
        """Call with every batch, before it is added. No key's first event may be chosen."""
        first_row, self._seen = self._seen, self._seen + len(batch.slot)
        if not chosen.any():
            return
        for scores in self._shard.keyed.score(batch, chosen, thorough=self._thorough):
            if scores.rescaled is not None:
                self._rescaled.append(scores.rescaled)
            if scores.ahead and len(scores.rows):
                keys = self._shard.names[batch.slot[scores.rows]]
                columns = {"row": first_row + scores.rows, "key": keys}
                columns |= _named(scores.ahead, "") | _named(scores.at_time, "_at_time")
                self._placings[scores.target].append(columns)


class OnlineScorer(EventScorer):
    """Scores a few live events for each commit, which bounds the cost however busy the feed is.

    It keeps the latest scores in memory only, and starts afresh when a shard changes hands.
    """

    def __init__(self, shard: Shard) -> None:
        super().__init__(shard, thorough=False)
        shard.keyed.on_batch = self._score_some
        self.renew()

    def renew(self) -> None:
        """Call at each commit. Allows further events, and forgets the oldest scores."""
        self._allowed = _PER_COMMIT if self._shard.settings.independent else 1
        self._rescaled = [self.rescaled[-_REMEMBERED:]]
        for target, columns in self.placings.items():
            self._placings[target] = [{name: c[-_REMEMBERED:] for name, c in columns.items()}]

    def _score_some(self, batch: Batch) -> None:
        if self._allowed and self._shard.version.info.fit:
            chosen = ~batch.arrival & (np.cumsum(~batch.arrival) <= self._allowed)
            self._allowed -= int(chosen.sum())
            self.score(batch, chosen)


def sample_scores(placings: Columns) -> dict[str, dict[str, float]]:
    """The `top_1` and `log_loss` of the model and of the most frequent outcome, in a sample."""
    actual = hashed(placings["actual"])
    rows, everything = np.arange(len(actual)), np.ones(len(actual), bool)
    rules = rule_placings(Outcome(actual, np.ones_like(actual)), rows, everything)
    ranks = np.where(placings["predicted"] == placings["actual"], 1, 2)
    placed = {"model": (placings["probability"], ranks), "most_frequent": rules["most_frequent"]}
    return {name: placing_scores(*placing, 2) for name, placing in placed.items()}


def _named(placing: Placing | None, suffix: str) -> Columns:
    return {name + suffix: column for name, column in placing._asdict().items()} if placing else {}
