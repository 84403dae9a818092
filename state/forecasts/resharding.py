"""Sharing out the forecast logs of some shards among others."""

from collections.abc import Sequence

import numpy as np

from state.forecasts.fitting import SUMMED, added, pooled
from state.forecasts.log import ForecastLog


def share_logs(old: Sequence[ForecastLog], new: Sequence[ForecastLog], now: float) -> None:
    """Fill the empty `new` logs. Forecasts whose outcome is still open are left behind."""
    for number, log in enumerate(new):
        log.skip_to(now)
        for other in old:
            log.traffic.absorb(other.traffic, 1 / len(new))
        for track, *theirs in zip(log.tracks, *(other.tracks for other in old), strict=True):
            if track.of_keys:
                entries = pooled(theirs)
                entries = entries[entries["key"][:, 0] % len(new) == number]
            else:
                entries = added(theirs)
                entries["mean"] = np.nan
                for name in SUMMED:
                    entries[name] /= len(new)
            track.refill(entries)
