"""The ids of recent events, so that one which a producer sent twice counts once."""

import numpy as np

from models.core.events import NO_ID
from models.numerics.arrays import Bools, Ints
from models.numerics.intmap import MISSING, IntMap
from models.numerics.tables import Table, Tables
from state.ingest.encoding import Coded

MAX_IDS = 2_000_000
_CHUNK = 16_384


class Duplicates:
    """Ids are kept in chunks. `until` has, by chunk number, the time after which it can go."""

    def __init__(self, tables: Tables, until: dict[int, float]) -> None:
        self._tables, self._until, self._known = tables, until, IntMap()
        for number in until:
            ids = self._chunk(number).rows
            self._known.put(ids, np.zeros(len(ids)))
        self._replayed = tables.open("replayed", np.int64)

    def without(self, coded: Coded, clock: float, span_s: float) -> Coded:
        """Drop the events whose ids are known, and remember the others' for at least `span_s`."""
        if not coded.ids.any():
            return coded
        until = max(clock, float(coded.events["time"].max())) + span_s
        return coded.take(np.flatnonzero(self._firsts(coded.ids, until)))

    def were_replayed(self, marks: Ints) -> Bools:
        """Which of the dead letters with these marks have been counted after all."""
        return np.isin(marks, self._replayed.rows)

    def note_replayed(self, marks: Ints) -> None:
        self._replayed.append(np.setdiff1d(marks, self._replayed.rows))

    def _firsts(self, ids: Ints, until: float) -> Bools:
        """Which of `ids` are new or absent. They are remembered until at least then."""
        first = ids == NO_ID
        new, rows = np.unique(ids, return_index=True)
        unseen = (new != NO_ID) & (self._known.get(new) == MISSING)
        first[rows[unseen]] = True
        if unseen.any():
            self._known.put(new[unseen], np.zeros(unseen.sum()))
            last = max(self._until, default=0)
            last += last in self._until and len(self._chunk(last)) >= _CHUNK
            self._chunk(last).append(new[unseen])
            self._until[last] = max(self._until.get(last, until), until)
        return first

    def absorb(self, other: "Duplicates") -> None:
        for number, until in sorted(other._until.items()):
            self._firsts(other._chunk(number).rows, until)
        self.note_replayed(other._replayed.rows)

    def forget(self, clock: float) -> int:
        """Drop old ids. Returns how many went before their time, to keep within `MAX_IDS`."""
        early = 0
        for number, until in sorted(self._until.items()):
            if until >= clock and len(self._known) <= MAX_IDS:
                break
            early += len(self._chunk(number)) * (until >= clock)
            self._known.remove(self._chunk(number).rows)
            self._tables.within(f"ids.{number}").clear()
            del self._until[number]
        return early

    def _chunk(self, number: int) -> Table:
        return self._tables.within(f"ids.{number}").open("rows", np.int64)
