"""Simple estimates of `pending` and `rate` from a whole log, each as it stood at some moment."""

from typing import Self

import numpy as np

from models.numerics.arrays import Floats, floats, ints, ratio
from state.conversions.links import Links
from state.conversions.triangle import Estimate, Periods, Triangle
from state.conversions.waits import Waits


class ClickHistory:
    """The clicks of a feed or a key, and their conversions. Estimates use only the past."""

    def __init__(self, clicks: Floats, links: Links, longest_s: float, window_s: float) -> None:
        """`clicks` has their rising times, and `links` are in the order of their clicks."""
        self._clicks, self._links = clicks, links
        self._longest_s, self._window_s = longest_s, window_s

    @classmethod
    def of(cls, clicks: Floats, links: Links, longest_s: float, window_s: float) -> Self:
        """For clicks and conversions in any order."""
        return cls(np.sort(clicks), links.take(np.argsort(links.click_time)), longest_s, window_s)

    def outcomes(self, now: float, span_s: float) -> dict[str, float]:
        """What `came` of earlier clicks, and the next span's `clicks` and their conversions."""
        first, last = np.searchsorted(self._links.click_time, [now, now + span_s])
        came = np.count_nonzero(self._links.time[:first] >= now)
        clicks = np.diff(np.searchsorted(self._clicks, [now, now + span_s]))[0]
        return {"came": float(came), "clicks": float(clicks), "converted": float(last - first)}

    def delays(self, now: float) -> tuple[Floats, Floats]:
        """Rising delays, each as a share of the clicks that are old enough to have shown it."""
        links = self._links.take(self._links.time < now)
        delays_s = np.sort(links.time - links.click_time)
        return delays_s, 1 / np.searchsorted(self._clicks, now - delays_s, "right").clip(1)

    def waits(self, now: float) -> Waits:
        watched_s = now - self._clicks[0] if len(self._clicks) else 0.0
        return Waits.of(*self.delays(now), watched_s, self._longest_s)

    def kaplan_meier(self, now: float) -> Estimate:
        """From the last window of exposure: a click is at risk at the ages that it had within it.

        That gives first conversions, which are then scaled by the window's conversions per first.
        """
        start = now - self._window_s
        links = self._known(start - self._longest_s, now)
        is_recent = links.time >= start
        per_first = ratio(is_recent.sum(), (is_recent & links.is_first).sum(), 1.0)
        links = links.take(links.is_first)
        delays_s, is_recent = links.time - links.click_time, links.time >= start
        ages_s, converting = np.unique(delays_s[is_recent], return_counts=True)

        reached = np.searchsorted(self._clicks, now - ages_s)
        exposed = reached - np.searchsorted(self._clicks, start - ages_s)
        # A converted click is exposed but not at risk from its delay, or its age at `start`, on.
        left_s = np.maximum(np.nextafter(delays_s, np.inf), start - links.click_time)
        now_ages_s = np.sort(now - links.click_time)
        gone = np.searchsorted(np.sort(left_s), ages_s, "right")
        gone -= np.searchsorted(now_ages_s, ages_s, "right")
        stays = 1 - converting / np.maximum(exposed - gone, converting)

        # By each of the ages: the chance to convert then or later, and the younger waiting clicks.
        chances = 1 - np.cumprod(stays[::-1])[::-1]
        younger = np.searchsorted(self._clicks, now) - reached
        younger -= np.searchsorted(now_ages_s, ages_s, "right")
        pending = np.diff(younger, prepend=0) @ chances
        return Estimate(max(float(per_first * pending), 0.0), float(per_first * (1 - stays.prod())))

    def chain_ladder(self, now: float, periods: Periods) -> Estimate:
        edges = now + periods.width_s * np.arange(-periods.cohorts, 1)
        links = self._known(edges[0], now)
        cohorts = np.searchsorted(edges, links.click_time, "right") - 1
        ages = (np.searchsorted(edges, links.time, "right") - 1 - cohorts).clip(0, periods.ages - 1)
        shape = periods.cohorts, periods.ages
        cells = np.bincount(ints(cohorts * periods.ages + ages), minlength=shape[0] * shape[1])
        clicks = np.diff(np.searchsorted(self._clicks, edges))
        return Triangle(floats(clicks), floats(cells).reshape(shape), periods.recent).chain_ladder()

    def _known(self, clicks_from: float, now: float) -> Links:
        links = self._links.take(
            slice(*np.searchsorted(self._links.click_time, [clicks_from, now]))
        )
        return links.take(links.time < now)
