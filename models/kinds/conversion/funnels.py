"""The live state of each key's clicks that have yet to convert."""

import numpy as np

from models.kinds.conversion.chains import ALL, ROWS, advance, aged, stages, waiting, weighted
from models.numerics.arrays import Array, Bools, Floats, Ints, floats, ints
from models.numerics.kernels import decayed, kernel, prefetch
from models.numerics.simd import padded
from models.numerics.tables import Table, Tables

_LAYERS = 3
_SHARD = np.zeros(1, np.int64)
"""Row zero is the sum over the shard's keys; a key's row is its slot plus one."""
WHOLE_SHARD = _SHARD - 1
"""Pass this in place of slots to read that sum."""
_ARRIVING, _HOLDING = np.array([1.0, 1.0, 1.0]), np.array([0.0, 1.0, 1.0])
"""What a click adds to each layer."""

Funnel = tuple[Floats, Floats, Floats]
"""By key: the chain at its lifts, the decayed count of clicks, and `[rate]` that of their lifts."""


def open_chains(tables: Tables, rates: Floats) -> Table:
    return tables.open("chains", [("time", "f8"), ("chain", "f8", (ROWS, len(rates)))])


class Funnels:
    """Holds the three layers of chains for each key, and for the whole shard.

    Methods that move time return the exposure `[order, rate]` that they have accounted for.
    """

    def __init__(self, tables: Tables, rates: Floats, memory: int) -> None:
        """Counts of recent clicks decay at `rates[memory]`."""
        self._rates, self._padded, self._memory = rates, padded(rates), memory
        # Only the chain of all clicks is stored. The other layers are caches.
        self._stored = open_chains(tables, rates)
        self._times = Table(self._stored.rows["time"].copy())
        self._layers = Table(np.zeros((len(self._stored), _LAYERS, ROWS, len(self._padded))))
        self._layers.rows[:, ALL, :, : len(rates)] = self._stored.rows["chain"]
        self._grow(_SHARD)
        self.release_all()

    def advance(
        self, slots: Ints, times: Floats, lifts: Floats, is_click: Bools
    ) -> tuple[Floats, Floats]:
        """Add the clicks. Return the layers that each other event found, and the exposure."""
        found = self._add(slots + 1, times, _ARRIVING, lifts, is_click)
        clicked, lifts = times[is_click], lifts[is_click]
        before = self._waiting() + lifts.sum(axis=0)
        # Once the sum has moved to the end, adding to it needs no further moves.
        self._age(float(times.max()))
        self._add(np.zeros(len(clicked), np.int64), clicked, _ARRIVING, lifts)
        self._add_excess(slots[is_click], clicked, lifts - 1)
        self._store(np.append(_SHARD, np.flatnonzero(np.bincount(slots)) + 1))
        return found, before - self._waiting()

    def count(self, slots: Ints, times: Floats, is_click: Bools) -> None:
        """Update only the stored chains, for callers that never read the other layers."""
        lifts = np.ones((len(slots), 1))
        self._add(slots + 1, times, _ARRIVING[: ALL + 1], lifts, is_click)
        self._age(float(times.max()))
        self._add(0 * slots[is_click], times[is_click], _ARRIVING[: ALL + 1], lifts)
        self._store(np.append(_SHARD, np.flatnonzero(np.bincount(slots)) + 1))

    def hold(self, slots: Ints, times: Floats, lifts: Floats, sign: int) -> None:
        """Add earlier clicks to the layers of held clicks (+1), or take them out (-1)."""
        self._add(slots + 1, times, sign * _HOLDING, lifts)
        self._add(np.zeros_like(slots), times, sign * _HOLDING, lifts)
        self._add_excess(slots, times, sign * (lifts - 1))

    def release_all(self) -> None:
        self._layers.rows[:, ALL + 1 :] = 0.0
        self._excess = _DecayedSums(len(self._rates), self._rates[self._memory])

    def forget(self, slots: Ints, times: Floats) -> Floats:
        exposure = self.settle(float(times.max()))
        ended, left = self.at(slots, times), self.at(slots, self._times.rows[0])
        self._layers.rows[0] -= padded(left.sum(axis=0))
        self._layers.rows[slots + 1], self._times.rows[slots + 1] = 0.0, -np.inf
        self._store(np.append(_SHARD, slots + 1))
        now = np.full(len(slots), self._times.rows[0])
        self._excess.add(0 * slots, now, -self._excess.at(slots + 1, now))
        self._excess.remove(slots + 1)
        return exposure - (waiting(weighted(ended)) - waiting(weighted(left))).sum(axis=0)

    def absorb(self, other: "Funnels", theirs: Ints, ours: Ints, now: float) -> None:
        """Take over keys' stored chains. The other layers are rebuilt from the window."""
        chains = padded(other.at(theirs, now)[:, ALL])
        self._grow(ours + 1)
        self._age(now)
        self._layers.rows[ours + 1, ALL] = other._layers.rows[theirs + 1, ALL]
        self._times.rows[ours + 1] = other._times.rows[theirs + 1]
        self._layers.rows[0, ALL] += chains.sum(axis=0)
        self._store(np.append(_SHARD, ours + 1))

    def settle(self, until: float) -> Floats:
        before = self._waiting()
        self._age(until)
        self._store(_SHARD)
        return before - self._waiting()

    def at(self, slots: Ints, times: Floats | float) -> Floats:
        """Return the keys' layers, aged to `times`."""
        self._grow(slots + 1)
        return aged(self._layers.rows[slots + 1], self._rates, times - self._times.rows[slots + 1])

    def read(self, slots: Ints, now: float) -> Funnel:
        layers = self.at(slots, now)
        clicks = stages(layers[:, ALL])[:, 0, self._memory].clip(0)
        lifted = (clicks[:, None] + self._excess.at(slots + 1, now)).clip(0)
        return stages(weighted(layers)).clip(0), clicks, lifted

    def _add_excess(self, slots: Ints, times: Floats, excess: Floats) -> None:
        self._excess.add(slots + 1, times, excess)
        if len(times):
            decays = np.exp((times - times.max()) * self._rates[self._memory])
            self._excess.add(_SHARD, times.max(keepdims=True), (decays @ excess)[None])

    def _add(
        self, rows: Ints, times: Floats, amounts: Floats, lifts: Floats, clicks: Bools | None = None
    ) -> Floats:
        self._grow(rows)
        clicks = np.ones(len(rows), bool) if clicks is None else clicks
        state = self._layers.rows, self._times.rows, self._padded, ints(rows), floats(times)
        lifts = padded(lifts) if lifts.shape[1] > 1 else floats(lifts)
        return advance(*state, amounts, lifts, clicks)[..., : len(self._rates)]

    def _age(self, until: float) -> None:
        self._layers.rows[_SHARD] = padded(self.at(WHOLE_SHARD, until))
        self._times.rows[0] = max(self._times.rows[0], until)

    def _waiting(self) -> Floats:
        return waiting(weighted(self._layers.rows[0, ..., : len(self._rates)]))

    def _grow(self, rows: Ints) -> None:
        self._times.grow(int(rows.max(initial=0)) + 1, -np.inf)
        self._layers.grow(len(self._times))

    def _store(self, rows: Ints) -> None:
        self._stored.grow(len(self._times), (-np.inf, 0.0))
        _copy_out(self._layers.rows, self._times.rows, rows, self._stored.rows)
        self._stored.touch(rows)


class _DecayedSums:
    """Sums that all decay at one rate. A row is a time, then `width` sums at that time."""

    def __init__(self, width: int, rate: float) -> None:
        self._table, self._rate = Table.empty(float, (1 + width,)), rate
        self._blank = np.append(-np.inf, np.zeros(width))

    def add(self, rows: Ints, times: Floats, amounts: Floats) -> None:
        """Add `amounts[i]`, with an entry for each sum or one for all, to `rows[i]`."""
        self._table.grow(int(rows.max(initial=-1)) + 1, self._blank)
        _add_decayed(self._table.rows, self._rate, ints(rows), floats(times), floats(amounts))

    def at(self, rows: Ints, times: Floats | float) -> Floats:
        self._table.grow(int(rows.max(initial=-1)) + 1, self._blank)
        found = self._table.rows[rows]
        return found[:, 1:] * np.exp(-self._rate * (times - found[:, 0]).clip(0))[:, None]

    def remove(self, rows: Ints) -> None:
        self._table.put(rows[rows < len(self._table)], self._blank)


@kernel
def _add_decayed(table: Floats, rate: float, rows: Ints, times: Floats, amounts: Floats) -> None:
    for i in range(len(rows)):
        prefetch(table, rows[min(i + 8, len(rows) - 1)])
        row, elapsed_s = rows[i], times[i] - table[rows[i], 0]
        decay = decayed(rate * abs(elapsed_s))
        kept, added = (decay, 1.0) if elapsed_s > 0 else (1.0, decay)
        table[row, 0] = max(table[row, 0], times[i])
        for column in range(table.shape[1] - 1):
            amount = amounts[i, column if amounts.shape[1] > 1 else 0]
            table[row, column + 1] = table[row, column + 1] * kept + amount * added


@kernel
def _copy_out(layers: Floats, times: Floats, rows: Ints, stored: Array) -> None:
    for n, row in enumerate(rows):
        prefetch(stored, rows[min(n + 4, len(rows) - 1)])
        stored[row]["time"], chain = times[row], stored[row]["chain"]
        for stage in range(chain.shape[0]):
            for k in range(chain.shape[1]):
                chain[stage, k] = layers[row, ALL, stage, k]
