"""Linked lists of row numbers, one for each slot, all held in one array."""

import numpy as np

from models.numerics.arrays import Ints
from models.numerics.kernels import kernel
from models.numerics.tables import Table

_END = -1


class Lists:
    def __init__(self) -> None:
        self._first, self._next = Table.empty(np.int64), Table.empty(np.int64)

    def add(self, slots: Ints, rows: Ints) -> None:
        """Add each row to its slot's list. No row may be in a list already."""
        self._first.grow(int(slots.max(initial=-1)) + 1, _END)
        self._next.grow(int(rows.max(initial=-1)) + 1)
        _link(self._first.rows, self._next.rows, slots, rows)

    def of(self, slots: Ints) -> tuple[Ints, Ints]:
        """Return `(bounds, rows)`. The list of `slots[n]` is `rows[bounds[n] : bounds[n + 1]]`."""
        self._first.grow(int(slots.max(initial=-1)) + 1, _END)
        return _walk(self._first.rows, self._next.rows, slots)

    def clear(self, slots: Ints) -> None:
        self._first.rows[slots[slots < len(self._first)]] = _END


@kernel
def _link(first: Ints, following: Ints, slots: Ints, rows: Ints) -> None:
    for i in range(len(rows)):
        following[rows[i]] = first[slots[i]]
        first[slots[i]] = rows[i]


@kernel
def _walk(first: Ints, following: Ints, slots: Ints) -> tuple[Ints, Ints]:
    bounds = np.zeros(len(slots) + 1, np.int64)
    for n in range(len(slots)):
        bounds[n + 1] = bounds[n]
        row = first[slots[n]]
        while row != _END:
            bounds[n + 1] += 1
            row = following[row]
    rows = np.empty(bounds[-1], np.int64)
    for n in range(len(slots)):
        row = first[slots[n]]
        for position in range(bounds[n], bounds[n + 1]):
            rows[position] = row
            row = following[row]
    return bounds, rows
