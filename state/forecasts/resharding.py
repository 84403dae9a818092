"""The journals of some shards as those of others."""

from collections.abc import Sequence

import numpy as np

from models.core.settings import ModelSettings
from models.numerics.tables import Tables
from state.forecasts.fitting import SUMMED, added, pooled
from state.forecasts.track import open_tracks
from state.forecasts.traffic import Traffic


def share_journals(
    settings: ModelSettings, old: Sequence[Tables], new: Sequence[Tables], now: float
) -> None:
    """Forecasts whose outcome is still open are left behind."""
    roles, tracks = len(settings.inputs), [open_tracks(settings, t.within("tracks")) for t in old]
    for number, tables in enumerate(new):
        tables.open("reached").put(np.arange(1), now)
        for other in old:
            Traffic(tables, roles).absorb(Traffic(other, roles), 1 / len(new))
        for track, *theirs in zip(
            open_tracks(settings, tables.within("tracks")), *tracks, strict=True
        ):
            if track.of_keys:
                entries = pooled(theirs)
                entries = entries[entries["key"][:, 0] % len(new) == number]
            else:
                entries = added(theirs)
                entries["mean"] = np.nan
                for name in SUMMED:
                    entries[name] /= len(new)
            track.refill(entries)
