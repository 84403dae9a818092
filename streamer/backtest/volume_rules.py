"""What really came, and the simple alternatives for a volume forecast."""

import math

import numpy as np

from models.core.events import Events
from models.durations import WEEK
from models.numerics.arrays import Array, Floats, Ints


class Counter:
    """Counts one input's events in any spans of time, by key or for the whole feed."""

    def __init__(self, events: Events, keys: Array | None, amounts: Ints) -> None:
        self._known, numbers = np.unique(events["key"] * (keys is not None), return_inverse=True)
        # Complex numbers sort by one part and then the other: here by key, then time.
        order = np.argsort(places := numbers + 1j * events["time"])
        self._sorted, self._totals = places[order], np.append(0, np.cumsum(amounts[order]))
        wanted = np.zeros(1, np.int64) if keys is None else keys
        present = np.isin(wanted, self._known)
        self._numbers = np.where(present, np.searchsorted(self._known, wanted), -1)

    def within(self, starts: Floats, span_s: float) -> Floats:
        before, after = (
            np.searchsorted(self._sorted, self._numbers + 1j * at)
            for at in (starts, starts + span_s)
        )
        return (self._totals[after] - self._totals[before]).astype(float)


def rule_forecasts(
    counter: Counter, as_of: Floats, horizon_s: float, began: float
) -> dict[str, Floats]:
    """Persistence stands in while the log is too short for a rule. If always, it is left out."""
    persistence = counter.within(as_of - horizon_s, horizon_s)
    # A horizon of over a week would reach from the same hours into the future.
    starts = as_of - WEEK * (np.arange(4)[:, None] + math.ceil(horizon_s / WEEK))
    if not (logged := starts >= began).any():
        return {"persistence": persistence}
    weeks = np.array([counter.within(start, horizon_s) for start in starts]) * logged
    four_weeks = np.where(logged[0], weeks.sum(axis=0) / logged.sum(axis=0).clip(1), persistence)
    return {
        "persistence": persistence,
        "last_week": np.where(logged[0], weeks[0], persistence),
        "four_weeks": four_weeks,
        "blend": (persistence + four_weeks) / 2,
    }
