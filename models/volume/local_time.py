"""Converts times to positions in the local week."""

from datetime import UTC, datetime, timedelta
from functools import lru_cache
from zoneinfo import ZoneInfo

import numpy as np

from models.durations import DAY, HOUR, WEEK
from models.numerics.arrays import Floats, Ints, floats

WEEK_HOURS = 168
QUARTER = 900.0
"""Every zone is off UTC by whole quarter hours, and changes its clocks on one."""

_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)
_EPOCH_SINCE_MONDAY_S = 3 * DAY
_BLOCK = 2_048


def week_seconds(zone: str, times: Floats) -> Floats:
    """Return the local clock time, in seconds since Monday began."""
    if not len(times):
        return times
    quarters = (times // QUARTER).astype(np.int64)
    first, last = int(quarters.min()) // _BLOCK, int(quarters.max()) // _BLOCK
    blocks = [_offsets_s(zone, block) for block in range(first, last + 1)]
    offsets_s = blocks[0] if first == last else np.concatenate(blocks)
    return (times + offsets_s[quarters - first * _BLOCK] + _EPOCH_SINCE_MONDAY_S) % WEEK


def week_hours(zone: str, quarters: Ints) -> Ints:
    """The local hour of the week for quarter hours counted from the epoch."""
    return (week_seconds(zone, floats(quarters) * QUARTER) // HOUR).astype(np.int64)


@lru_cache(maxsize=256)
def _offsets_s(zone: str, block: int) -> Floats:
    def offset_s(quarter: int) -> float:
        local = (_EPOCH + timedelta(seconds=quarter * QUARTER)).astimezone(ZoneInfo(zone))
        return (local.utcoffset() or timedelta()).total_seconds()

    return np.array([offset_s(block * _BLOCK + quarter) for quarter in range(_BLOCK)])
