"""A shard's totals as they are stored, for the tracker to keep and for refits to read."""

import numpy as np

from models.core.events import Events
from models.kinds.conversion.roles import CLICK
from models.kinds.conversion.totals.cohorts import CLICKS, REFUNDS, Cells, Cohorts
from models.kinds.conversion.totals.tallies import Reading
from models.numerics.arrays import Array, Floats, Ints, sum_by
from models.numerics.tables import Tables
from models.volume.unreported import Unreported

_KEPT_WINDOWS = 2
"""The window's conversions may be of clicks that are another window older."""
_OLD_RUNS = 16


class ShardTotals:
    """Methods take the shard's `keys` as in `Names`."""

    def __init__(self, tables: Tables, window_s: float) -> None:
        self.cohorts = Cohorts(tables, _KEPT_WINDOWS * window_s)
        self._linked_from = tables.open("linked_from")
        self._linked_from.grow(1, -np.inf)

    @property
    def linked_from(self) -> float:
        """See `Reading`."""
        return float(self._linked_from.rows[0])

    @staticmethod
    def linked_from_in(tables: Tables) -> float:
        return float(tables.open("linked_from").rows.max(initial=-np.inf))

    def read(self, keys: Array, slots: Ints, now: float, unreported: Unreported) -> Reading:
        cells, rows = self.cohorts.read(slots, now), keys[slots]
        ages_s = _ages_s(cells, rows["first"], now)
        return Reading(
            cells, rows["key"], np.ones(len(slots)), ages_s, now, unreported, self.linked_from
        )

    def read_all(self, keys: Array, slots: Ints, now: float, unreported: Unreported) -> Reading:
        """The keys in these slots one by one, and then all others as one."""
        cells, hashes = self.cohorts.read_with_rest(slots, now), np.append(keys["key"][slots], 0)
        members = np.ones(len(hashes))
        members[-1] = np.count_nonzero(keys["key"]) - len(slots)
        ages_s = _ages_s(cells, np.append(keys["first"][slots], -np.inf), now)
        return Reading(cells, hashes, members, ages_s, now, unreported, self.linked_from)

    def absorb(self, other: "ShardTotals", theirs: Ints, ours: Ints) -> None:
        self.cohorts.absorb(other.cohorts, theirs, ours)
        self._linked_from.put(np.arange(1), max(self.linked_from, other.linked_from))

    def recount(self, keys: Array, held: Events, slots: Ints) -> None:
        """See `Recounter`. A key's older clicks are spread evenly over its life before `held`."""
        self.cohorts.add(held, slots)
        older = keys["seen"][:, CLICK] - sum_by(slots, held["role"] == CLICK, len(keys))
        if len(slots := np.flatnonzero(older > 0)):
            until = float(held["time"].min(initial=keys["last"].max()))
            self._linked_from.put(np.arange(1), until)
            firsts, lasts = keys["first"][slots], keys["last"][slots].clip(max=until)
            times = np.linspace(firsts, lasts, _OLD_RUNS, endpoint=False).T.ravel()
            counts = np.zeros((len(times), REFUNDS + 1))
            counts[:, CLICKS] = np.repeat(older[slots] / _OLD_RUNS, _OLD_RUNS)
            self.cohorts.add_counts(np.repeat(slots, _OLD_RUNS), times, counts)


def _ages_s(cells: Cells, firsts: Floats, now: float) -> Floats:
    return (now - np.maximum(cells.firsts[cells.bounds[:-1]], firsts)).clip(0)
