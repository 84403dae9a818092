"""Exponentially decayed sums for each key."""

import numpy as np

from models.numerics.arrays import Floats, Ints, floats, ints
from models.numerics.kernels import decayed, kernel, prefetch
from models.numerics.tables import Table


class DecayedSums:
    """Sums that all decay at one rate. A row of `table` is a time, then the sums at that time."""

    def __init__(self, table: Table, rate: float) -> None:
        self._table, self._rate = table, rate
        self._blank = np.append(-np.inf, np.zeros(table.rows.shape[1] - 1))

    def add(self, rows: Ints, times: Floats, amounts: Floats) -> None:
        """Add `amounts[i]`, with an entry for each sum or one for all, to `rows[i]`."""
        self._table.grow(int(rows.max(initial=-1)) + 1, self._blank)
        _add(self._table.rows, self._rate, ints(rows), floats(times), floats(amounts))
        self._table.touch(rows)

    def at(self, rows: Ints, times: Floats | float) -> Floats:
        self._table.grow(int(rows.max(initial=-1)) + 1, self._blank)
        found = self._table.rows[rows]
        return found[:, 1:] * np.exp(-self._rate * (times - found[:, 0]).clip(0))[:, None]

    def remove(self, rows: Ints) -> None:
        self._table.put(rows[rows < len(self._table)], self._blank)


@kernel
def _add(table: Floats, rate: float, rows: Ints, times: Floats, amounts: Floats) -> None:
    for i in range(len(rows)):
        prefetch(table, rows[min(i + 8, len(rows) - 1)])
        row, elapsed_s = rows[i], times[i] - table[rows[i], 0]
        decay = decayed(rate * abs(elapsed_s))
        kept, added = (decay, 1.0) if elapsed_s > 0 else (1.0, decay)
        table[row, 0] = max(table[row, 0], times[i])
        for column in range(table.shape[1] - 1):
            amount = amounts[i, column if amounts.shape[1] > 1 else 0]
            table[row, column + 1] = table[row, column + 1] * kept + amount * added
