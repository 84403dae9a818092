"""Holding events back until their place in event time is known."""

from collections.abc import Mapping

import numpy as np

from models.arrays import Array, Bools, Floats, Ints
from state.offsets import Offsets

_RECENT = 9


class Frontier:
    """How far in event time a partition has been read. A few wild times do not move it."""

    def __init__(self) -> None:
        self.time = -np.inf
        self.latest = -np.inf
        """The time of the last record read."""
        self._recent: Floats = np.zeros(0)

    def note(self, times: Floats) -> None:
        if len(times):
            self._recent = np.append(self._recent, times[-_RECENT:])[-_RECENT:]
            self.time = float(np.sort(self._recent)[(len(self._recent) - 1) // 2])
            self.latest = float(times[-1])


class Queue:
    """The waiting events of one model's input from one partition, in the order of their offsets."""

    def __init__(self, committed: Offsets) -> None:
        self._read = committed
        self._columns: dict[str, Array] = {"time": np.zeros(0), "offset": np.zeros(0, np.int64)}

    def __len__(self) -> int:
        return len(self.times)

    @property
    def times(self) -> Floats:
        return self._columns["time"]

    @property
    def offsets(self) -> Offsets:
        """To commit. Waiting events are not stored; they are read again after a restart."""
        return self._read.except_for(self._columns["offset"])

    def is_new(self, offsets: Ints) -> Bools:
        return self._read.uncounted(offsets)

    def push(self, columns: Mapping[str, Array], chosen: Bools, end: int) -> None:
        self._read = self._read.after_reading(end)
        new = {name: column[chosen] for name, column in columns.items()}
        if len(self):
            new = {name: np.concatenate([self._columns[name], new[name]]) for name in new}
        self._columns = new

    def release(self, until: float) -> dict[str, Array]:
        due = self.times <= until
        released = {name: column[due] for name, column in self._columns.items()}
        self._columns = {name: column[~due] for name, column in self._columns.items()}
        return released
