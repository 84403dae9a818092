"""Where each input of a log ends. Files that were exported apart seldom end together."""

import math
from collections.abc import Sequence

import numpy as np

from models.numerics.arrays import Floats

_RECENT_EVENTS = 20
_SURPRISING_GAPS = 5.0
"""A silence of so many usual gaps between events is taken to be the end of the record."""


def input_ends(times: Sequence[Floats], latest: float) -> list[float]:
    """Until when the log shows all of each input, given the times of its events in any order.

    No input ends after `latest`. A rare one whose last silence is nothing unusual lasts as long
    as any other.
    """
    shown = [np.sort(each[np.isfinite(each) & (each <= latest)]) for each in times]
    log_end = max((float(each[-1]) for each in shown if len(each)), default=-math.inf)
    return [_end(each[-_RECENT_EVENTS:], log_end) for each in shown]


def _end(recent: Floats, log_end: float) -> float:
    if not len(recent):
        return -math.inf
    usual_gap_s = (recent[-1] - recent[0]) / max(len(recent) - 1, 1)
    return log_end if log_end - recent[-1] <= _SURPRISING_GAPS * usual_gap_s else float(recent[-1])
