"""The recursive state: decayed counts for each member and each tie, a pair that has been in touch.

A row is `[time, fresh of two sides, the counts of one side, those of the other]`. A member's sides
are what it sent and what it received, and a tie's are its two directions. Messages at exactly
`time` wait in `fresh`, so that equal times do not excite each other.
"""

import numpy as np

from models.kinds.pairs.parameters import ROUTES
from models.numerics.arrays import Array, Floats, Ints, ints
from models.numerics.intmap import MISSING, IntMap, numbered
from models.numerics.kernels import inlined, kernel, prefetch
from models.numerics.lists import Lists
from models.numerics.simd import fill_decays
from models.numerics.tables import Pool, Tables

_TIME, _FRESH, _COUNTS = 0, 1, 3
_LEAST_SWEPT = 10_000
_Messages = tuple[Ints, Ints, Ints, Floats]


class Ties:
    """Holds the counts. A tie silent for `ttl_s` counts as zero, even before its row is swept."""

    def __init__(self, tables: Tables, rates: Floats, ttl_s: float) -> None:
        self._rates, self._ttl_s = rates, ttl_s
        self._blank = np.append(-np.inf, np.zeros(2 + 2 * len(rates)))
        self._members = tables.open("members", float, self._blank.shape)
        self._ties = tables.open("ties", float, self._blank.shape)
        self._ends = tables.open("ends", np.int64)
        self._index()

    def add(self, senders: Ints, receivers: Ints, times: Floats, *, read: bool) -> Array:
        """Add messages. With `read`, return `[message, route, rate]`: the counts before each."""
        rows, parties = self._rows(senders, receivers), np.append(senders, receivers)
        self._members.grow(int(parties.max(initial=-1)) + 1, self._blank)
        self._members.touch(parties)
        self._ties.touch(rows)
        found = np.zeros((len(times) if read else 0, len(ROUTES), len(self._rates)), np.float32)
        state = self._ties.rows, self._members.rows, self._rates, self._ttl_s
        _add(*state, (rows, senders, receivers, times), found)
        return found

    def of_members(self, slots: Ints, now: float) -> Floats:
        """Return the members' decayed counts, `[slot, sent or received, rate]`."""
        self._members.grow(int(slots.max(initial=-1)) + 1, self._blank)
        return _counts(self._members.rows, self._rates, slots, 0 * slots, now)

    def of_partners(self, slots: Ints, now: float) -> tuple[Ints, Ints, Floats]:
        """Return each live tie's position in `slots`, partner, and counts `[to or from, rate]`."""
        bounds, nodes = self._lists.of(slots)
        owners = np.repeat(np.arange(len(slots)), np.diff(bounds))
        alive = now - self._ties.rows[nodes >> 1, _TIME] <= self._ttl_s
        owners, nodes = owners[alive], nodes[alive]
        partners = self._slots(nodes >> 1)[np.arange(len(nodes)), 1 - (nodes & 1)]
        counts = _counts(self._ties.rows, self._rates, nodes >> 1, nodes & 1, now)
        looped = partners == slots[owners]
        counts[looped, 1] = counts[looped, 0]
        return owners, partners, counts

    def remove(self, slots: Ints) -> None:
        self._members.put(slots[slots < len(self._members)], self._blank)
        self._drop(np.unique(self._lists.of(slots)[1] >> 1))
        self._lists.clear(slots)

    def sweep_if_due(self, now: float) -> None:
        """Free the rows of expired and dropped ties, which until then stay in partners' lists."""
        if self._made > max(self._swept, _LEAST_SWEPT):
            self._drop(np.flatnonzero(now - self._ties.rows[:, _TIME] > self._ttl_s))
            self._index()

    def _rows(self, senders: Ints, receivers: Ints) -> Ints:
        ends = (np.minimum(senders, receivers) + 1) << 32 | np.maximum(senders, receivers)
        rows = self._row_of.get(ends)
        absent = rows == MISSING
        if absent.any():
            firsts, inverse = numbered(ends[absent])
            new = self._pool.take(len(firsts))
            for table, content in (self._ends, ends[absent][firsts]), (self._ties, self._blank):
                table.grow(self._pool.size)
                table.put(new, content)
            self._register(new)
            rows[absent] = new[inverse]
        return rows

    def _slots(self, rows: Ints) -> Ints:
        ends = self._ends.rows[rows]
        return np.column_stack([(ends >> 32) - 1, ends & 0xFFFFFFFF])

    def _index(self) -> None:
        self._pool, self._row_of, self._lists = Pool(self._ends.rows != 0), IntMap(), Lists()
        self._made = 0
        self._register(np.flatnonzero(self._ends.rows))
        self._swept, self._made = self._made, 0

    def _register(self, rows: Ints) -> None:
        self._row_of.put(self._ends.rows[rows], rows)
        low, high = self._slots(rows).T
        self._lists.add(ints(low), 2 * rows)
        self._lists.add(high[low != high], 2 * rows[low != high] + 1)
        self._made += len(rows)

    def _drop(self, rows: Ints) -> None:
        rows = rows[self._ends.rows[rows] != 0]
        self._row_of.remove(self._ends.rows[rows])
        self._ends.put(rows, 0)
        self._ties.put(rows, self._blank)


@inlined
def _age(
    rows: Floats, row: int, time: float, rates: Floats, ttl_s: float, decays: Floats, n: int
) -> None:
    """Age a row to `time`. If the row is already later, leave the decay since in `decays[n]`."""
    elapsed_s, size = time - rows[row, _TIME], len(rates)
    if elapsed_s != 0:
        fill_decays(decays, n, rates, np.inf if elapsed_s > ttl_s else abs(elapsed_s))
    if elapsed_s > 0:
        for side in range(2):
            fresh, at = rows[row, _FRESH + side], _COUNTS + side * size
            for k in range(size):
                rows[row, at + k] = (rows[row, at + k] + fresh) * decays[n, k]
            rows[row, _FRESH + side] = 0.0
        rows[row, _TIME] = time


@inlined
def _count(rows: Floats, row: int, side: int, time: float, decays: Floats, n: int) -> None:
    if time == rows[row, _TIME]:
        rows[row, _FRESH + side] += 1.0
    else:
        for k in range(decays.shape[1]):
            rows[row, _COUNTS + side * decays.shape[1] + k] += decays[n, k]


@inlined
def _read(rows: Floats, row: int, side: int, found: Array, i: int, route: int) -> None:
    for k in range(found.shape[2]):
        count = rows[row, _COUNTS + side * found.shape[2] + k]
        found[i, route, k] = count if count > 1e-30 else 0.0


@kernel
def _add(
    ties: Floats, members: Floats, rates: Floats, ttl_s: float, messages: _Messages, found: Array
) -> None:
    rows, senders, receivers, times = messages
    decays = np.empty((3, len(rates)))
    for i in range(len(times)):
        ahead = min(i + 4, len(times) - 1)
        prefetch(ties, rows[ahead])
        prefetch(members, senders[ahead])
        prefetch(members, receivers[ahead])
        row, sender, receiver, time = rows[i], senders[i], receivers[i], times[i]
        _age(ties, row, time, rates, ttl_s, decays, 0)
        _age(members, sender, time, rates, np.inf, decays, 1)
        _age(members, receiver, time, rates, np.inf, decays, 2)
        if len(found):
            _read(ties, row, int(sender > receiver), found, i, 0)
            _read(ties, row, int(sender < receiver), found, i, 1)
            for side in range(2):
                _read(members, sender, side, found, i, 2 + side)
                _read(members, receiver, side, found, i, 4 + side)
        _count(ties, row, int(sender > receiver), time, decays, 0)
        _count(members, sender, 0, time, decays, 1)
        _count(members, receiver, 1, time, decays, 2)


@kernel
def _counts(rows: Floats, rates: Floats, at: Ints, first: Ints, now: float) -> Floats:
    """Return `[i, side, rate]`: the counts of `rows[at[i]]` at `now`, side `first[i]` first."""
    size, decays = len(rates), np.empty((1, len(rates)))
    counts = np.empty((len(at), 2, size))
    for i in range(len(at)):
        fill_decays(decays, 0, rates, max(now - rows[at[i], _TIME], 0.0))
        for n in range(2):
            side = (first[i] + n) % 2
            for k in range(size):
                count = rows[at[i], _COUNTS + side * size + k] + rows[at[i], _FRESH + side]
                counts[i, n, k] = count * decays[0, k]
    return counts
