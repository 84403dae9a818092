"""Finding the event that another one names, as a conversion names its click."""

import numpy as np

from models.core.events import NO_ID, NO_KEY, Events, has
from models.numerics.intmap import MISSING, IntMap


class ClickIndex:
    """The time and key of each held event that has an id. Of equal ids, the last one counts."""

    def __init__(self) -> None:
        self._keys, self._times = IntMap(), IntMap()

    def add(self, events: Events) -> None:
        named = _with("id", events)
        if len(named):
            self._keys.put(named["id"], named["key"])
            self._times.put(named["id"], named["time"].view(np.int64))

    def remove(self, events: Events) -> None:
        named = _with("id", events)
        if len(named):
            ids = named["id"][self._times.get(named["id"]) == named["time"].view(np.int64)]
            self._keys.remove(ids)
            self._times.remove(ids)

    def resolve(self, events: Events) -> None:
        """Fill in `linked_time`, and the key of events that came without one."""
        if not len(_with("link", events)):
            return
        linking = np.flatnonzero(events["link"] != NO_ID)
        links, own_keys = events["link"][linking], events["key"][linking]
        keys, times = self._keys.get(links), self._times.get(links).view(np.float64)
        found = (keys != MISSING) & ((own_keys == keys) | (own_keys == NO_KEY))
        events["linked_time"][linking] = np.where(found, times, np.nan)
        events["key"][linking[found]] = keys[found]


def _with(field: str, events: Events) -> Events:
    if not has(events, field):
        return events[:0]
    return events.take(np.flatnonzero(events[field] != NO_ID))
