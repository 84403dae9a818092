"""Reading, off events with links, which conversions can be held against a prediction."""

from typing import NamedTuple

import numpy as np

from models.core.events import NO_ID, Events
from models.core.settings import ModelSettings
from models.numerics.arrays import Array, Bools, Floats, Ints

MOST_UNLINKED = 0.05
"""If a larger share of conversions has no known click, the linked ones are not the whole truth."""


class Links(NamedTuple):
    """Conversions that came within the longest delay of a known click."""

    key: Ints
    click_id: Ints
    click_time: Floats
    time: Floats
    """One that is dated before its click has the click's time."""
    is_first: Bools

    @classmethod
    def of(cls, events: Events, longest_s: float) -> "Links":
        is_linked = (events["time"] - events["linked_time"] <= longest_s) & (events["amount"] > 0)
        rows = events.compress(is_linked)
        times = np.maximum(rows["time"], rows["linked_time"])
        return cls(rows["key"], rows["link"], rows["linked_time"], times, ~rows["repeat"])

    def take(self, rows: Array | slice) -> "Links":
        columns: list[Array] = [column[rows] for column in self]
        return Links(*columns)


def is_attributed(settings: ModelSettings) -> bool:
    """Whether the model has conversions that can name their clicks."""
    return settings.event_form.links and settings.inputs[-1].link is not None


def unlinked(events: Events, settings: ModelSettings, began: float) -> int:
    """How many conversions have no known click, apart from those of clicks before `began`."""
    rows = events.compress((events["role"] > 0) & np.isnan(events["linked_time"]))
    may_be_older = (rows["link"] != NO_ID) & (rows["time"] < began + settings.link_limits[0])
    return int(rows["amount"][~may_be_older].sum())
