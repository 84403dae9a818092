"""Tracks the state of `hawkes`, with each count spread evenly over its interval."""

from collections.abc import Iterator

import numpy as np

from models.core.contract import EventScores
from models.core.events import Batch, spans_of
from models.core.statistics import Statistics
from models.kinds.hawkes.tracker import HawkesTracker
from models.numerics.arrays import Bools, distinct, floats, ints
from models.process.traces import IntervalCounts


class CountsTracker(HawkesTracker):
    def advance(self, batch: Batch, statistics: Statistics | None) -> None:
        events = batch.events
        if not len(events):
            return
        spans_s = spans_of(events, self._model.settings.interval_s)
        spread = IntervalCounts(floats(events["time"]), spans_s, floats(events["amount"]))
        self._traces.add_counts(batch.slot, ints(events["type"]), spread)
        self._latest.add_amounts(batch.slot, spread.starts, spread.amounts)
        types, which = distinct(ints(events["type"]))
        exposure = self._totals.add(types, which, spread)
        if statistics is not None:
            statistics.add(types, events=np.bincount(which, spread.amounts), exposure=exposure)

    def score(self, batch: Batch, chosen: Bools, *, thorough: bool) -> Iterator[EventScores]:
        """A count has no next event to be scored on."""
        yield from ()
