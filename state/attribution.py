"""Attribution: finding the click that a conversion names."""

from collections.abc import Iterable

import numpy as np

from models.core.events import NO_ID, NO_KEY, EventForm, Events
from models.numerics.intmap import MISSING, IntMap


class ClickIndex:
    """The time and key of each held click, by its id. Of equal ids, the last one counts.

    It is built from the held events and never stored. It stays empty for events without links.
    """

    def __init__(self, form: EventForm) -> None:
        self._links = form.links
        self._keys, self._times = IntMap(), IntMap()

    def add(self, events: Events) -> None:
        if len(clicks := self._clicks(events)):
            self._keys.put(clicks["id"], clicks["key"])
            self._times.put(clicks["id"], clicks["time"].view(np.int64))

    def remove(self, events: Events) -> None:
        if len(clicks := self._clicks(events)):
            ids = clicks["id"][self._times.get(clicks["id"]) == clicks["time"].view(np.int64)]
            self._keys.remove(ids)
            self._times.remove(ids)

    def resolve(self, events: Events) -> None:
        """Fill in `linked_time`, and the key of conversions that came without one."""
        if not self._links:
            return
        linking = np.flatnonzero(events["link"] != NO_ID)
        links, own_keys = events["link"][linking], events["key"][linking]
        keys, times = self._keys.get(links), self._times.get(links).view(np.float64)
        found = (keys != MISSING) & ((own_keys == keys) | (own_keys == NO_KEY))
        events["linked_time"][linking] = np.where(found, times, np.nan)
        events["key"][linking[found]] = keys[found]

    def find(self, click_id: int, held: Iterable[Events]) -> tuple[Events, bool] | None:
        """The click with that id as an array of one, and whether a conversion has named it."""
        if self._keys.get(np.array([click_id]))[0] == MISSING:
            return None
        chunks = list(held)
        clicks = np.concatenate([events[events["id"] == click_id] for events in chunks])
        return clicks[-1:], any((events["link"] == click_id).any() for events in chunks)

    def _clicks(self, events: Events) -> Events:
        return events.take(np.flatnonzero(events["id"] != NO_ID)) if self._links else events[:0]
