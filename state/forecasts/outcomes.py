"""The whole feed's past forecasts beside what came, added up over shards."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from models.core.settings import ModelSettings
from models.numerics.arrays import Floats
from models.numerics.tables import Tables
from state.forecasts.log import JOURNAL
from state.forecasts.track import Track

FOR_OUTCOMES = (f"{JOURNAL}.tracks.feed",)
"""The scopes of the tables that are needed."""

ESTIMATES = ("mean", "low", "high")


@dataclass(frozen=True)
class Outcomes:
    target: str
    horizon: str
    columns: dict[str, Floats]
    """`time` rises. The estimates are NaN before the first fit, and `actual` until it is known."""


def feed_outcomes(settings: ModelSettings, shards: Sequence[Tables]) -> Iterator[Outcomes]:
    """Bounds are added too, since the shards of one feed rise and fall together."""
    scopes = [tables.within(JOURNAL).within("tracks") for tables in shards]
    for horizon, horizon_s in zip(settings.horizons, settings.horizon_seconds, strict=True):
        parts = [Track(settings, scope, horizon_s, of_keys=False).entries for scope in scopes]
        entries = np.concatenate(parts)
        times, tick = np.unique(entries["time"][:, 0], return_inverse=True)
        for wanted, column in zip(settings.inputs, entries.T, strict=True):
            sums = {n: np.bincount(tick, column[n]).astype(float) for n in (*ESTIMATES, "actual")}
            yield Outcomes(wanted.name, horizon, {"time": times, **sums})
