"""Each key's clicks on their way to converting."""

import numpy as np

from models.arrays import Array, Bools, Floats, Ints, floats, ints
from models.conversion.chains import (
    ALL,
    LIFTED,
    ROWS,
    advance_chains,
    age_chains,
    waiting,
    weighted,
)
from models.kernels import kernel
from models.tables import Table, Tables

_SHARD = np.zeros(1, np.int64)
"""Row zero is the sum over the shard's keys; a key's row is its slot plus one."""


def open_chains(tables: Tables, rates: Floats) -> Table:
    return tables.open("chains", [("time", "f8"), ("chain", "f8", (ROWS, len(rates)))])


class Funnels:
    """Methods that move time return the exposure `[order, rate]` that they have accounted for."""

    def __init__(self, tables: Tables, rates: Floats) -> None:
        self._rates = rates
        # Only the chain of all clicks is stored. The other layers are caches.
        self._stored = open_chains(tables, rates)
        self._times = Table(self._stored.rows["time"].copy())
        self._layers = Table(np.zeros((len(self._stored), LIFTED + 1, ROWS, len(rates))))
        self._layers.rows[:, ALL] = self._stored.rows["chain"]
        self._grow(_SHARD)

    def advance(
        self, slots: Ints, times: Floats, lifts: Floats, is_click: Bools
    ) -> tuple[Floats, Floats]:
        """Returns the layers that each event other than a click found, and the exposure."""
        amounts = np.column_stack([np.ones((len(lifts), 2)), lifts])
        found = self._add(slots + 1, times, amounts, is_click)
        before = self._waiting() + lifts[is_click].sum()
        # Once the sum has moved to the end, adding to it needs no further moves.
        self._age(float(times.max()))
        self._add(np.zeros(is_click.sum(), np.int64), times[is_click], amounts[is_click])
        self._store(np.append(_SHARD, np.flatnonzero(np.bincount(slots)) + 1))
        return found, before - self._waiting()

    def hold(self, slots: Ints, times: Floats, lifts: Floats, sign: int) -> None:
        amounts = sign * np.column_stack([np.zeros(len(lifts)), np.ones(len(lifts)), lifts])
        self._add(slots + 1, times, amounts)
        self._add(np.zeros_like(slots), times, amounts)

    def release_all(self) -> None:
        self._layers.rows[:, ALL + 1 :] = 0.0

    def forget(self, slots: Ints, times: Floats) -> Floats:
        exposure = self.settle(float(times.max()))
        ended, left = self.at(slots, times), self.at(slots, self._times.rows[0])
        self._layers.rows[0] -= left.sum(axis=0)
        self._layers.rows[slots + 1], self._times.rows[slots + 1] = 0.0, -np.inf
        self._store(np.append(_SHARD, slots + 1))
        return exposure - (waiting(weighted(ended)) - waiting(weighted(left))).sum(axis=0)

    def settle(self, until: float) -> Floats:
        before = self._waiting()
        self._age(until)
        self._store(_SHARD)
        return before - self._waiting()

    def at(self, slots: Ints, times: Floats | float) -> Floats:
        """The keys' layers at `times`."""
        self._grow(slots + 1)
        layers = self._layers.rows[slots + 1]
        age_chains(layers, self._rates, (times - self._times.rows[slots + 1]).clip(0, 1e18))
        return layers

    def total_at(self, time: float) -> Floats:
        return self.at(_SHARD - 1, time)

    def _add(
        self, rows: Ints, times: Floats, amounts: Floats, is_click: Bools | None = None
    ) -> Floats:
        self._grow(rows)
        clicks = np.ones(len(rows), bool) if is_click is None else is_click
        state = self._layers.rows, self._times.rows, self._rates
        return advance_chains(*state, ints(rows), floats(times), floats(amounts), clicks)

    def _age(self, until: float) -> None:
        self._layers.rows[_SHARD] = self.total_at(until)
        self._times.rows[0] = max(self._times.rows[0], until)

    def _waiting(self) -> Floats:
        return waiting(weighted(self._layers.rows[0]))

    def _grow(self, rows: Ints) -> None:
        self._times.grow(int(rows.max(initial=0)) + 1, -np.inf)
        self._layers.grow(len(self._times))

    def _store(self, rows: Ints) -> None:
        self._stored.grow(len(self._times), (-np.inf, 0.0))
        _copy_out(self._layers.rows, self._times.rows, rows, self._stored.rows)
        self._stored.touch(rows)


@kernel
def _copy_out(layers: Floats, times: Floats, rows: Ints, stored: Array) -> None:
    for row in rows:
        stored[row]["time"], chain = times[row], stored[row]["chain"]
        for stage in range(chain.shape[0]):
            for k in range(chain.shape[1]):
                chain[stage, k] = layers[row, ALL, stage, k]
