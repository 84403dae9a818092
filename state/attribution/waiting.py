"""Conversions that were read before the click that they name."""

from collections.abc import Sequence
from typing import Self

import numpy as np

from models.core.events import NO_ID, NO_KEY, Events, KeyTest
from models.numerics.arrays import Ints
from models.numerics.intmap import MISSING, IntMap
from models.numerics.tables import Tables
from state.head import Linking

MOST_WAITING = 100_000


class WaitingConversions:
    """A ring of the latest such conversions. A free row has no `link`."""

    def __init__(self, dtype: np.dtype[np.void], tables: Tables, linking: Linking) -> None:
        self._ring, self._linking = tables.open("waiting", dtype), linking
        self._last_row = IntMap()
        """By click id: the newest row that names it."""
        oldest_first = np.roll(np.arange(len(self._ring)), -linking.waited)
        self._register(oldest_first[self._ring.rows["link"][oldest_first] != NO_ID])

    def add(self, conversions: Events) -> None:
        conversions = conversions[-MOST_WAITING:]
        rows = (self._linking.waited + np.arange(len(conversions))) % MOST_WAITING
        self._linking.waited += len(conversions)
        self._ring.grow(min(self._linking.waited, MOST_WAITING))
        self.remove(rows)
        self._ring.put(rows, conversions)
        self._register(rows)

    def naming(self, click_ids: Ints) -> tuple[Ints, Events]:
        """The rows of those that name one of these clicks, and copies of them, in time order."""
        click_ids = click_ids[self._last_row.get(click_ids) != MISSING]
        rows = np.flatnonzero(np.isin(self._ring.rows["link"], click_ids) if len(click_ids) else [])
        rows = rows[np.argsort(self._ring.rows["time"][rows], kind="stable")]
        return rows, self._ring.rows.take(rows)

    def remove(self, rows: Ints) -> None:
        links = self._ring.rows["link"][rows]
        self._last_row.remove(links[self._last_row.get(links) == rows])
        self._ring.put(rows, np.zeros(1, self._ring.rows.dtype))

    def slide(self, start: float) -> None:
        waiting = self._ring.rows
        self.remove(np.flatnonzero((waiting["time"] < start) & (waiting["link"] != NO_ID)))

    def erase(self, key: int) -> bool:
        rows = np.flatnonzero(self._ring.rows["key"] == key)
        self.remove(rows)
        return bool(len(rows))

    def absorb(self, other: Self, is_ours: KeyTest) -> None:
        theirs = other._held
        self.add(theirs[(theirs["key"] != NO_KEY) & is_ours(theirs["key"])])

    def absorb_keyless(self, others: Sequence[Self]) -> None:
        """Every shard has read these, so one that any of them no longer holds has been linked."""
        common, *rest = (each._held[each._held["key"] == NO_KEY] for each in others)
        for theirs in rest:
            common = common[np.isin(_marks(common), _marks(theirs))]
        self.add(common[np.argsort(common["time"], kind="stable")])

    @property
    def _held(self) -> Events:
        return self._ring.rows[self._ring.rows["link"] != NO_ID]

    def _register(self, rows: Ints) -> None:
        self._last_row.put(self._ring.rows["link"][rows], rows)


def _marks(conversions: Events) -> Ints:
    """A number for each pair of a click's id and a time."""
    return conversions["link"] ^ conversions["time"].copy().view(np.int64)
