"""Events that have happened and have yet to be reported, as between two daily uploads."""

from typing import NamedTuple

import numpy as np

from models.numerics.arrays import Floats, ratio
from models.volume.calendar import Calendar


class Unreported(NamedTuple):
    """That share of the last so many seconds' events is still to be read."""

    share: float = 0.0
    seconds: float = 0.0
    calendar: Calendar = Calendar.flat()
    """The hours that those events keep."""
    in_lumps: bool = False
    """They usually come with silences of hours between them."""

    def levels(self, recent: Floats, rates: Floats, now: float, ages_s: Floats) -> Floats:
        """`[row]`: events a second at an average hour, from the decayed counts `[row, rate]`."""
        k = min(int(np.searchsorted(1 / rates, self.seconds)), len(rates) - 1)
        whole_s = self.calendar.behind(now + 0 * ages_s, ages_s, rates[[k]])[:, 0]
        reported_s = whole_s - self._missing_s(rates[[k]], now, ages_s)[:, 0]
        return ratio(recent[:, k], np.maximum(reported_s, whole_s / 10))

    def filled(self, recent: Floats, rates: Floats, now: float, ages_s: Floats) -> Floats:
        """The decayed counts `[row, rate]`, with as many events added as are likely to be missing.

        `ages_s` has how long each row has been observed.
        """
        if not self.share:
            return recent
        levels = self.levels(recent, rates, now, ages_s)
        return recent + levels[:, None] * self._missing_s(rates, now, ages_s)

    def _missing_s(self, rates: Floats, now: float, ages_s: Floats) -> Floats:
        spans_s = ages_s.clip(max=self.seconds)
        return self.share * self.calendar.behind(now + 0 * ages_s, spans_s, rates)
