"""Candidates for missing parties, as the daemon would have them once later events had come."""

from typing import Any

import numpy as np

from models.core.contract import MissingPartyFinder
from models.core.events import Batch, Events, joined
from state.shard import Shard
from state.window.window import time_order

_SETTLING = 0.25
"""Of the window: how long a record waits for the events that tell of it."""


class MissingPartyRecorder:
    def __init__(self, shard: Shard) -> None:
        self.attributions: list[dict[str, Any]] = []
        self._shard, self._done_until = shard, -np.inf
        self._events: list[Events] = []
        self._names: set[str] = set()

    @property
    def _attributor(self) -> MissingPartyFinder | None:
        model = self._shard.version.model
        return model if isinstance(model, MissingPartyFinder) and model.attributes else None

    def note(self, batch: Batch) -> None:
        if batch.peer is not None and self._attributor:
            self._events.append(batch.events)
            self._names.update(self._shard.roster.names[np.append(batch.slot, batch.peer)])

    def catch_up(self, *, final: bool = False) -> None:
        window_s = self._shard.settings.window
        until = np.inf if final else self._shard.head.clock - _SETTLING * window_s
        due = self._shard.version.info.fit and until - self._done_until >= _SETTLING * window_s
        if not (self._events and (final or due) and (model := self._attributor)):
            return
        events = joined(self._events)
        times = (events := events.take(time_order(events)))["time"]
        open_ = model.incomplete(events) & (self._done_until <= times) & (times < until)
        self.attributions += model.attribute(events, np.flatnonzero(open_), list(self._names))
        self._events, self._done_until = [events[times >= until - window_s]], until
