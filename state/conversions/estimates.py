"""The `pending` and `rate` that were published at each tick, and what has come of them."""

from collections.abc import Mapping, Sequence
from typing import Any, Self

import numpy as np

from models.core.contract import Predictions
from models.core.events import Events, Fields, KeyTest
from models.numerics.arrays import Array, Floats, Ints, ints
from models.numerics.intmap import Rows
from models.numerics.tables import Tables
from state.conversions.links import Links
from state.conversions.triangle import RATE_PERIODS

TICKS = 192
"""How many are remembered: about three times the longest delay."""
PANEL = 16
"""How many keys are followed from each tick."""
WHOLE = 0
"""In place of a key, for the whole shard or feed. No key has this hash."""

QUANTITIES = "pending", "rate"
PUBLISHED = tuple(name + part for name in QUANTITIES for part in ("", "_low", "_high"))
BASELINES = {
    "pending": ("kaplan_meier", "chain_ladder"),
    "rate": ("observed", "kaplan_meier", "chain_ladder"),
}
_OF_BASELINES = tuple(f"{name}_{each}" for name, its in BASELINES.items() for each in its)
_OUTCOMES = "came", "clicks", "converted"
"""The conversions of earlier clicks, and the clicks of the next periods with their conversions."""
_NUMBERS = *PUBLISHED, *_OF_BASELINES, *_OUTCOMES
_PER_KEY = 1 << 48
"""More than any period's number, so that one integer sorts by key and then by period."""


def published(fields: Predictions) -> dict[str, Array]:
    """The `PUBLISHED` columns, from a prediction's fields."""
    columns: dict[str, Any] = {name: fields[name] for name in QUANTITIES}
    for name in QUANTITIES:
        interval: Any = fields[f"{name}_interval"]
        columns |= {f"{name}_{bound}": interval[bound] for bound in ("low", "high")}
    return columns


class EstimateRing:
    """For each tick, an entry for the whole shard and then some for keys. A free one is zero."""

    def __init__(self, tables: Tables, width_s: float) -> None:
        fields: Fields = [("time", "f8"), ("key", "i8")]
        fields += [(name, "f8" if name in _OUTCOMES else "f4") for name in _NUMBERS]
        self._ring, self._width_s = tables.open("estimates", fields), width_s

    @property
    def entries(self) -> Array:
        return self._ring.rows[self._ring.rows["time"] != 0]

    def note(self, time: float, keys: Ints, columns: Mapping[str, Floats | float]) -> None:
        """Enter a tick's estimates for the `WHOLE` shard or for keys. Absent baselines are NaN."""
        entries = np.zeros(len(keys), self._ring.rows.dtype)
        entries["time"], entries["key"] = time, keys
        for name in *PUBLISHED, *_OF_BASELINES:
            entries[name] = columns.get(name, np.nan)
        self._enter(entries)

    def count_clicks(self, clicks: Events) -> None:
        """Count clicks, which are in time order, for the rates that were noted just before."""
        entries = self._ring.rows
        ends = entries["time"] + RATE_PERIODS * self._width_s
        rows = np.flatnonzero((ends > clicks["time"][0]) & (entries["time"] != 0))
        if not len(rows):
            return
        ours, theirs = _numbered(entries["key"][rows], clicks["key"])
        times = np.ascontiguousarray(clicks["time"])
        for tick in np.unique(entries["time"][rows]).tolist():
            start, end = np.searchsorted(times, [tick, tick + RATE_PERIODS * self._width_s])
            counts = np.bincount(theirs[start:end], minlength=ours.max() + 1)
            counts[0] = end - start
            its = entries["time"][rows] == tick
            self._add("clicks", rows[its], counts[ours[its]])

    def count_conversions(self, links: Links, read_from: float) -> None:
        """Count conversions that were read after the clock had reached `read_from`."""
        entries = self._ring.rows
        ends = entries["time"] + RATE_PERIODS * self._width_s
        rows = np.flatnonzero((ends > links.click_time.min()) & (entries["time"] != 0))
        ours, theirs = _numbered(entries["key"][rows], links.key)
        # Each conversion counts for its key and for the whole shard.
        theirs = np.append(theirs, 0 * theirs)

        def in_order(times: Floats) -> Ints:
            periods = ints(np.floor(times / self._width_s))
            return np.sort(theirs * _PER_KEY + np.tile(periods, 2))

        ticks = ours * _PER_KEY + ints(np.rint(entries["time"][rows] / self._width_s))
        # One that is reported late was pending until it was read.
        clicked, read = in_order(links.click_time), in_order(links.time.clip(read_from))
        earlier = np.searchsorted(clicked, ticks)
        self._add("came", rows, earlier - np.searchsorted(read, ticks))
        self._add("converted", rows, np.searchsorted(clicked, ticks + RATE_PERIODS) - earlier)

    def erase(self, key: int) -> bool:
        rows = np.flatnonzero(self._ring.rows["key"] == key)
        self._ring.put(rows, 0)
        return bool(len(rows))

    def absorb(
        self, others: Sequence[Self], is_ours: Sequence[KeyTest], share: float, known_until: float
    ) -> None:
        """Take our keys' entries from other shards, and a share of the sum of their own.

        Of the latter, those after `known_until` are left behind: their outcomes would be counted
        for other keys than they were made for.
        """
        parts = [other.entries for other in others]
        of_keys = [
            part[(part["key"] != WHOLE) & ours(part["key"])]
            for part, ours in zip(parts, is_ours, strict=True)
        ]
        entries = np.concatenate(parts)
        whole = _added(entries[(entries["key"] == WHOLE) & (entries["time"] <= known_until)], share)
        entries = np.concatenate([whole, *of_keys])
        for tick in np.unique(entries["time"]).tolist():
            self._enter(entries[entries["time"] == tick])

    def _enter(self, entries: Array) -> None:
        """Put entries of one tick in the places of older ones."""
        self._ring.grow(TICKS * (1 + PANEL))
        time = float(entries["time"][0])
        rows = round(time / self._width_s) % TICKS * (1 + PANEL) + np.arange(1 + PANEL)
        free = rows[self._ring.rows["time"][rows] < time]
        self._ring.put(free, 0)
        self._ring.put(free[: len(entries)], entries[: len(free)])

    def _add(self, name: str, rows: Ints, counts: Ints) -> None:
        self._ring.rows[name][rows] += counts
        self._ring.touch(rows[counts != 0])


def _numbered(of_entries: Ints, of_events: Ints) -> tuple[Ints, Ints]:
    """Small numbers in place of both sets of keys. Zero is for `WHOLE` alone."""
    row_of = Rows(np.setdiff1d(of_entries, [WHOLE]))
    return (row_of(of_entries) + 1) * (of_entries != WHOLE), row_of(of_events) + 1


def _added(entries: Array, share: float) -> Array:
    """By tick: a share of the shards' counts, and the mean of their rates over their clicks."""
    times, ticks = np.unique(entries["time"], return_inverse=True)
    added, ticks = np.zeros(len(times), entries.dtype), ints(ticks)
    added["time"], weights = times, entries["clicks"] + 1e-9
    weights = weights / np.bincount(ticks, weights)[ticks]
    for name in _NUMBERS:
        parts = entries[name] * (weights if name.startswith("rate") else share)
        added[name] = np.bincount(ticks, parts)
    return added
