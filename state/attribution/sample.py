"""A weighted sample of the window's clicks and linked conversions, for refits to learn from.

Each click has a draw from zero to one, by its id, which its conversions share. A row is kept while
its draw is below its chance. Conversions are few, so their chance is higher, and mostly one.
"""

from typing import Self

import numpy as np

from models.core.events import NO_ID, Events, KeyTest, Weighted
from models.core.settings import ModelSettings
from models.numerics.arrays import Bools, Floats, Ints
from models.numerics.tables import Tables
from state.attribution.packing import packed, unpacked
from state.head import Linking

_SAMPLES_PER_CAP = 4
"""Clicks and conversions each get this part of `max_window_events`."""
_THINNING = 0.8
_GOLDEN = 0x61C8864680B583EB
"""Its multiples spread evenly over the 64-bit numbers, and stand in for missing ids."""


class LinkSample:
    def __init__(self, settings: ModelSettings, tables: Tables, linking: Linking) -> None:
        self._linking, self._room = linking, settings.max_window_events // _SAMPLES_PER_CAP
        dtype = settings.event_form.dtype
        self._clicks = _Rows(tables.within("clicks"), dtype, "id")
        self._conversions = _Rows(tables.within("conversions"), dtype, "link")

    @property
    def clicks(self) -> Weighted:
        return self._clicks.weighted

    @property
    def conversions(self) -> Weighted:
        return self._conversions.weighted

    def add(self, clicks: Events, conversions: Events) -> None:
        """Offer clicks, and conversions that have been given their clicks' features."""
        linking, ids = self._linking, clicks["id"].copy()
        absent = np.flatnonzero(ids == NO_ID)
        ids[absent] = (linking.without_id + 1 + np.arange(len(absent))) * _GOLDEN
        linking.without_id += len(absent)
        kept = np.flatnonzero(_draws(ids) < linking.click_chance)
        clicks = clicks.take(kept)
        clicks["id"] = ids[kept]
        # Rounded as in the index, or the rounding would tell which clicks converted.
        clicks["numbers"] = unpacked(packed(clicks["features"], clicks["numbers"]))[1]
        self._clicks.add(clicks, linking.click_chance)
        kept = np.flatnonzero(_draws(conversions["link"]) < linking.conversion_chance)
        self._conversions.add(conversions.take(kept), linking.conversion_chance)
        self._thin()

    def slide(self, start: float) -> None:
        """Drop what is older than `start`. If that leaves much room, later rows get more chance."""
        linking = self._linking
        for rows in self._clicks, self._conversions:
            rows.keep(rows.events["time"] >= start)
        if 2 * len(self._conversions.events) < self._room:
            linking.conversion_chance = min(2 * linking.conversion_chance, 1.0)
        if 2 * len(self._clicks.events) < self._room:
            linking.click_chance = min(2 * linking.click_chance, linking.conversion_chance)

    def erase(self, key: int) -> bool:
        both = self._clicks, self._conversions
        return sum(rows.keep(rows.events["key"] != key) for rows in both) > 0

    def absorb(self, other: Self, is_ours: KeyTest) -> None:
        ours, theirs = self._linking, other._linking
        ours.click_chance = min(ours.click_chance, theirs.click_chance)
        ours.conversion_chance = min(ours.conversion_chance, theirs.conversion_chance)
        ours.without_id = max(ours.without_id, theirs.without_id)
        for rows, (events, weights) in (
            (self._clicks, other.clicks),
            (self._conversions, other.conversions),
        ):
            chosen = is_ours(events["key"])
            rows.add(events[chosen], 1 / weights[chosen])
        self._thin()

    def _thin(self) -> None:
        linking = self._linking
        while len(self._conversions.events) > self._room:
            linking.conversion_chance *= _THINNING
            self._conversions.thin(linking.conversion_chance)
        # A sampled click's conversions must be there, or it would pass for one that had none.
        while len(self._clicks.events) > self._room or (
            linking.click_chance > linking.conversion_chance
        ):
            linking.click_chance *= _THINNING
            self._clicks.thin(linking.click_chance)


class _Rows:
    """Events, each with the chance that it had of being here."""

    def __init__(self, tables: Tables, dtype: np.dtype[np.void], id_field: str) -> None:
        self._tables, self._id_field = tables, id_field
        self._events, self._chances = tables.open("events", dtype), tables.open("chances")

    @property
    def events(self) -> Events:
        return self._events.rows

    @property
    def weighted(self) -> Weighted:
        return Weighted(self.events, 1 / self._chances.rows)

    def add(self, events: Events, chances: Floats | float) -> None:
        self._events.append(events)
        self._chances.grow(len(self._events), chances)

    def thin(self, chance: float) -> None:
        self._chances = self._tables.put("chances", self._chances.rows.clip(max=chance))
        self.keep(_draws(self.events[self._id_field]) < chance)

    def keep(self, wanted: Bools) -> bool:
        """Returns whether any row went."""
        if wanted.all():
            return False
        self._events = self._tables.put("events", self.events.compress(wanted))
        self._chances = self._tables.put("chances", self._chances.rows[wanted])
        return True


def _draws(ids: Ints) -> Floats:
    return ids / 2.0**64 + 0.5
