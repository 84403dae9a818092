"""Tells whether keys have changed their rates together, and so have kept their shares of the feed.

Each key's count over the last hours is set against what its long-run rate would have given. The
squared departures, less their Poisson noise, are split into what one factor for all keys explains
and what is left. Keys that come in bursts, or that change one by one, leave most of it.
"""

from typing import NamedTuple, Self

import numpy as np

from models.durations import HOUR
from models.numerics.arrays import Floats, ratio
from models.volume.basis import Basis, Candidates

_LATELY_S = 4 * HOUR
_AMPLE_EVENTS = 10.0
"""Keys that should have had many more weigh alike, so that the largest cannot speak for all."""
_HALF_COMMON = 4.0
"""A change is half trusted if the common factor explains this many times what it leaves."""


class Departures(NamedTuple):
    """Each key's terms of a weighted regression of its departure on its usual count."""

    usual_squares: Floats
    products: Floats
    departure_squares: Floats

    @classmethod
    def of(cls, basis: Basis, candidates: Candidates) -> Self:
        lately = int(np.abs(np.log(basis.rates * _LATELY_S)).argmin())
        counts, ever = basis.recent[:, lately], basis.recent[:, -1]
        overlap = ratio(candidates.behind_s[:, lately], candidates.behind_s[:, -1], 1.0)
        usual, apart = ever * overlap, (1 - overlap) ** 2
        # A new key's two counts are of the same events, and cannot differ. Decay halves the noise.
        departures, noise = counts - usual, apart * counts / 2
        weights = (ever > 1) * apart / (usual + _AMPLE_EVENTS) ** 2
        return cls(*(weights * x for x in (usual**2, usual * departures, departures**2 - noise)))


def common_share(
    change: float, usual_squares: float, products: float, departure_squares: float
) -> float:
    """From zero to one: how surely the keys have changed as one, given the sums of `Departures`.

    `change` is the feed's rate over its long-run one. Keys that fade with age also fall together,
    but the feed does not fall with them.
    """
    slope = np.clip(products / (usual_squares + 1e-9), min(change - 1, 0), max(change - 1, 0))
    explained = slope * (2 * products - slope * usual_squares)
    # What is left is known only to within the noise of its own sum.
    unseen = np.sqrt(usual_squares + 1) / (4 * _AMPLE_EVENTS)
    left = max(departure_squares - explained, unseen)
    return float(1 - 1 / (1 + (explained / (_HALF_COMMON * left)) ** 2))
