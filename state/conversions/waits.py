"""How long an outcome has to be watched before it counts as known."""

from typing import NamedTuple

import numpy as np

from models.numerics.arrays import Floats

KNOWN_SHARE = 0.99


class Waits(NamedTuple):
    """The times after which `KNOWN_SHARE` of an outcome has come."""

    click_s: float
    """For the conversions of one click."""
    pending_s: float
    """For those that are pending at one moment, among which slow ones are more common."""

    @classmethod
    def of(cls, delays_s: Floats, masses: Floats, watched_s: float, longest_s: float) -> "Waits":
        """Judge by a feed that is `watched_s` old, and has `masses` per click at rising delays.

        A feed shows no delay above its age, so delays that reach into the second half of that may
        go on. Then, and with no conversions, only the longest delay is safe.
        """
        if not masses.sum() > 0:
            return cls(longest_s, longest_s)
        click_s = delay_quantile_s(delays_s, masses, KNOWN_SHARE)
        # With a steady flow of clicks, what is pending comes at a pace of the mass still ahead.
        ages_s = np.append(0.0, delays_s)
        come = np.append(0.0, np.cumsum(np.cumsum(masses[::-1])[::-1] * np.diff(ages_s)))
        pending_s = max(float(np.interp(KNOWN_SHARE * come[-1], come, ages_s)), click_s)
        if 2 * click_s > watched_s:
            return cls(longest_s, longest_s)
        return cls(min(click_s, longest_s), min(pending_s, longest_s))


def delay_quantile_s(delays_s: Floats, masses: Floats, share: float) -> float:
    """The least of the rising delays by which that share of the masses has come."""
    totals = np.cumsum(masses)
    return float(delays_s[np.searchsorted(totals, share * totals[-1])])
