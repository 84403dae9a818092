"""A sample of each period's clicks, with the chance that each was given and its outcome."""

from collections.abc import Callable
from typing import Self

import numpy as np

from models.core.events import NO_ID, Events, Fields, KeyTest
from models.numerics.arrays import Array, Floats, Ints, ints
from models.numerics.intmap import Rows
from models.numerics.tables import Tables
from state.conversions.estimates import TICKS
from state.conversions.links import Links

PER_PERIOD = 128
_MIXER = 0x2545F4914F6CDD1D
_CLICK: Fields = [("id", "i8"), ("key", "i8"), ("time", "f8")]
_CLICK += [("chance", "f4"), ("observed", "f4"), ("converted", "?")]
_ROUNDING_S = 1.0
"""The click index has times no more exactly than this."""


class ClickRing:
    """Each period keeps the clicks with the lowest draws, which go by their ids and times alone.

    `observed` is the share of clicks that had converted when the click came. A free row has no id.
    """

    def __init__(self, tables: Tables, width_s: float) -> None:
        self._ring, self._width_s = tables.open("clicks", _CLICK), width_s

    @property
    def clicks(self) -> Array:
        return self._ring.rows.compress(self._ring.rows["id"] != NO_ID)

    def offer(self, clicks: Events, chances: Callable[[Events], Floats], observed: float) -> None:
        """Take clicks of one period. `chances` is asked only about those that are kept."""
        rows, chosen = self._admit(clicks)
        if len(rows):
            kept, new = clicks.take(chosen), np.zeros(len(rows), _CLICK)
            for name in "id", "key", "time":
                new[name] = kept[name]
            new["chance"], new["observed"] = chances(kept), observed
            self._ring.put(rows, new)

    def mark(self, links: Links) -> None:
        """Note which sampled clicks have converted."""
        held, named = self._ring.rows, np.unique(links.click_id)
        sampled = held["id"][Rows(named)(held["id"]) < len(named)]
        links = links.take(np.isin(links.click_id, sampled))
        rows = self._rows_of(links.click_time)
        theirs, places = np.nonzero(held["id"][rows] == links.click_id[:, None])
        rows = rows[theirs, places]
        rows = rows[np.abs(held["time"][rows] - links.click_time[theirs]) < _ROUNDING_S]
        held["converted"][rows] = True
        self._ring.touch(rows)

    def erase(self, key: int) -> bool:
        rows = np.flatnonzero(self._ring.rows["key"] == key)
        self._ring.put(rows, 0)
        return bool(len(rows))

    def absorb(self, other: Self, is_ours: KeyTest) -> None:
        theirs = other.clicks
        theirs = theirs[is_ours(theirs["key"])]
        periods = theirs["time"] // self._width_s
        for period in np.unique(periods).tolist():
            clicks = theirs[periods == period]
            rows, chosen = self._admit(clicks)
            self._ring.put(rows, clicks[chosen])

    def _admit(self, clicks: Array) -> tuple[Ints, Ints]:
        """Make room for some of one period's clicks. Returns the rows, and which clicks go in."""
        self._ring.grow(TICKS * PER_PERIOD)
        (rows,) = self._rows_of(clicks["time"][:1])
        held = self._ring.rows[rows]
        ages = (clicks["time"][0] // self._width_s - held["time"] // self._width_s)[held["id"] != 0]
        if (ages < 0).any():
            return rows[:0], rows[:0]
        if (ages > 0).any():
            self._ring.put(rows, 0)
        draws = np.append(_draws(self._ring.rows[rows]), _draws(clicks))
        lowest = np.argpartition(draws, PER_PERIOD - 1)[:PER_PERIOD]
        lowest = lowest[np.isfinite(draws[lowest])]
        chosen = lowest[lowest >= PER_PERIOD] - PER_PERIOD
        return np.delete(rows, lowest[lowest < PER_PERIOD])[: len(chosen)], chosen

    def _rows_of(self, times: Floats) -> Ints:
        """`[time, place]`: the rows of each time's period."""
        firsts = ints(np.floor(times / self._width_s)) % TICKS * PER_PERIOD
        return firsts[:, None] + np.arange(PER_PERIOD)


def _draws(clicks: Array) -> Floats:
    """The time is mixed in, or an id that comes again and again would fill the sample."""
    mixed = (clicks["id"] ^ np.ascontiguousarray(clicks["time"]).view(np.int64)) * _MIXER
    return np.where(clicks["id"] == NO_ID, np.inf, (mixed ^ (mixed >> 29)) * _MIXER)
