"""Candidates for missing parties, as the daemon would have them once later events had come."""

from typing import Any

import numpy as np

from models.core.contract import MissingPartyFinder
from models.core.events import Batch, Events, in_time_order, joined
from state.shard import Shard

_SETTLING = 0.25
"""The share of the window for which a record waits for the events that tell of it."""


class MissingPartyRecorder:
    def __init__(self, shard: Shard) -> None:
        self.attributions: list[dict[str, Any]] = []
        self._shard, self._done_until = shard, -np.inf
        self._events: list[Events] = []
        self._names: set[str] = set()

    @property
    def _finder(self) -> MissingPartyFinder | None:
        finder = self._shard.version.model.extra_outputs.missing_parties
        return finder if finder and finder.enabled else None

    def note(self, batch: Batch) -> None:
        if batch.peer is not None and self._finder:
            self._events.append(batch.events)
            self._names.update(self._shard.names[np.append(batch.slot, batch.peer)])

    def catch_up(self, *, final: bool = False) -> None:
        window_s = self._shard.settings.window
        until = np.inf if final else self._shard.head.clock - _SETTLING * window_s
        due = self._shard.version.info.fit and until - self._done_until >= _SETTLING * window_s
        model = self._finder
        if not (self._events and (final or due) and model):
            return
        events = in_time_order(joined(self._events))
        times = events["time"]
        open_ = model.incomplete(events) & (self._done_until <= times) & (times < until)
        self.attributions += model.attribute(events, np.flatnonzero(open_), list(self._names))
        self._events, self._done_until = [events[times >= until - window_s]], until
