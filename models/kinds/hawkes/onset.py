"""Baselines that decay from a key's first event (Lemonnier §3).

That event comes with a hidden one of the type `START`, which excites others as any type does.
"""

from dataclasses import replace

import numpy as np

from models.core.events import NO_NAME, Batch
from models.numerics.arrays import Ints

START = NO_NAME
"""The hidden type's name, which no user's type can have. Where used, it is type number zero."""


def with_starts(batch: Batch) -> tuple[Batch, Ints]:
    """Insert a start before each arrival. Also returns each event's row in the old batch."""
    rows = np.repeat(np.arange(len(batch.slot)), 1 + batch.arrival)
    events = batch.events.take(rows)
    events["type"][:-1][rows[:-1] == rows[1:]] = 0
    return replace(batch, events=events, slot=batch.slot[rows], arrival=batch.arrival[rows]), rows
