"""A hash map over whole columns of integers, so that look-ups cost no Python per event."""

import numpy as np

from models.numerics.arrays import Array, Ints, ints
from models.numerics.kernels import inlined, kernel, prefetch

MISSING = -1
_EMPTY = 0


class IntMap:
    """Maps non-zero 64-bit integers to 64-bit integers, by linear probing."""

    def __init__(self) -> None:
        self._cells = np.zeros((16, 2), np.int64)
        self._size = 0

    def __len__(self) -> int:
        return self._size

    def get(self, keys: Array) -> Ints:
        """Return each key's value, or `MISSING`."""
        return _get(self._cells, ints(keys))

    def put(self, keys: Array, values: Array) -> None:
        needed = (self._size + len(keys)) * 3 // 2
        if needed >= len(self._cells):
            used = self._cells[self._cells[:, 0] != _EMPTY]
            self._cells = np.zeros((1 << needed.bit_length(), 2), np.int64)
            _put(self._cells, ints(used[:, 0]), ints(used[:, 1]))
        self._size += _put(self._cells, ints(keys), ints(values))

    def remove(self, keys: Array) -> None:
        self._size -= _remove(self._cells, ints(keys))


@kernel
def _home(key: int, mask: int) -> int:
    mixed = (key ^ (key >> 31)) * 0x2545F4914F6CDD1D
    return (mixed ^ (mixed >> 32)) & mask


@inlined
def _find(cells: Ints, key: int) -> int:
    """The cell that holds `key`, or the empty one where it would go."""
    mask = len(cells) - 1
    cell = _home(key, mask)
    while cells[cell, 0] != key and cells[cell, 0] != _EMPTY:
        cell = (cell + 1) & mask
    return cell


@inlined
def _prefetch_ahead(cells: Ints, keys: Ints, i: int) -> None:
    prefetch(cells, _home(keys[min(i + 12, len(keys) - 1)], len(cells) - 1))


@kernel
def _get(cells: Ints, keys: Ints) -> Ints:
    values = np.empty(len(keys), np.int64)
    for i in range(len(keys)):
        _prefetch_ahead(cells, keys, i)
        cell = _find(cells, keys[i])
        values[i] = MISSING if cells[cell, 0] == _EMPTY else cells[cell, 1]
    return values


@kernel
def _put(cells: Ints, keys: Ints, values: Ints) -> int:
    added = 0
    for i in range(len(keys)):
        _prefetch_ahead(cells, keys, i)
        cell = _find(cells, keys[i])
        added += cells[cell, 0] == _EMPTY
        cells[cell, 0], cells[cell, 1] = keys[i], values[i]
    return added


@kernel
def numbered(keys: Ints) -> tuple[Ints, Ints]:
    """Number distinct non-zero keys as they appear, so that `keys[firsts][numbers] == keys`."""
    firsts, numbers = np.empty(len(keys), np.int64), np.empty(len(keys), np.int64)
    cells, count = np.zeros((1 << 10, 2), np.int64), 0
    for i in range(len(keys)):
        cell = _find(cells, keys[i])
        if cells[cell, 0] == _EMPTY:
            cells[cell, 0], cells[cell, 1], firsts[count] = keys[i], count, i
            count += 1
        numbers[i] = cells[cell, 1]
        if 2 * count > len(cells):
            cells = np.zeros((4 * len(cells), 2), np.int64)
            for number in range(count):
                cell = _find(cells, keys[firsts[number]])
                cells[cell, 0], cells[cell, 1] = keys[firsts[number]], number
    return firsts[:count], numbers


@kernel
def _remove(cells: Ints, keys: Ints) -> int:
    mask = len(cells) - 1
    removed = 0
    for i in range(len(keys)):
        _prefetch_ahead(cells, keys, i)
        hole = _find(cells, keys[i])
        if cells[hole, 0] == _EMPTY:
            continue
        removed += 1
        # Pull later cells of the run into the hole; tombstones would pile up over months.
        cell = (hole + 1) & mask
        while cells[cell, 0] != _EMPTY:
            if (cell - _home(cells[cell, 0], mask)) & mask >= (cell - hole) & mask:
                cells[hole, 0], cells[hole, 1] = cells[cell, 0], cells[cell, 1]
                hole = cell
            cell = (cell + 1) & mask
        cells[hole, 0] = _EMPTY
    return removed


class Rows:
    """Looks up each key's index among some known keys. Unknown keys get `len(keys)`."""

    def __init__(self, keys: Ints) -> None:
        self._row_of, self._size = IntMap(), len(keys)
        self._row_of.put(keys, np.arange(len(keys)))

    def __call__(self, keys: Ints) -> Ints:
        rows = self._row_of.get(keys)
        return np.where(rows == MISSING, self._size, rows)
