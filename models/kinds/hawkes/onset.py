"""Baselines that decay from a key's first event (Lemonnier §3).

That event comes with a hidden one of the type `START`, which excites others as any type does.
"""

from dataclasses import replace

import numpy as np

from models.core.events import NO_NAME, Batch
from models.numerics.arrays import Ints

START = NO_NAME
"""No type of a user's can be empty. Where it is in use, it is the type numbered zero."""


def with_starts(batch: Batch) -> tuple[Batch, Ints]:
    """The batch with a start before each arrival, and the row that each event comes from."""
    rows = np.repeat(np.arange(len(batch.slot)), 1 + batch.arrival)
    events = batch.events.take(rows)
    events["type"][:-1][rows[:-1] == rows[1:]] = 0
    return replace(batch, events=events, slot=batch.slot[rows], arrival=batch.arrival[rows]), rows
