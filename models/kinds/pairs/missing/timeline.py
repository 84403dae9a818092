"""Looks up the events of a group, such as a pair, before and after a given moment."""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from models.numerics.arrays import Floats, Ints, floats, ints
from models.numerics.kernels import kernel
from models.numerics.simd import fill_decays


class Lifts(NamedTuple):
    """An event at moment `asked[n]` would add `values[n]` to the intensity of `events[n]`."""

    asked: Ints
    events: Ints
    values: Floats
    spent: Floats
    """For each moment, how much of the kernel lies before the last event that was looked at."""


class Timeline:
    """Sorts events by group. Their `times` must be in order."""

    def __init__(self, groups: Ints, times: Floats, rates: Floats) -> None:
        self._order, self._rates = np.argsort(groups, kind="stable"), rates
        self._groups, self._times = ints(groups[self._order]), floats(times[self._order])
        # Complex numbers sort by one part and then the other: here by group, then time.
        self._sorted = self._groups + 1j * self._times

    def counts(self, groups: Ints) -> Ints:
        ends = np.searchsorted(self._groups, groups, "right")
        return ends - np.searchsorted(self._groups, groups)

    def gaps_s(self, groups: Ints, times: Floats) -> Floats:
        """Return the time to the group's nearest event, earlier or later."""
        after, gaps_s = self._places(groups, times), np.full(len(groups), np.inf)
        for at in (after - 1).clip(0), after.clip(max=len(self._times) - 1):
            its = self._groups[at] == groups
            gaps_s[its] = np.minimum(gaps_s, np.abs(self._times[at] - times))[its]
        return gaps_s

    def excitation(self, groups: Ints, times: Floats, weights: Floats) -> Floats:
        """Return the intensity from the group's earlier events, by a kernel of those weights."""
        if not weights.any():
            return np.zeros(len(times))
        last = (self._places(groups, times) - 1).clip(0)
        gaps_s = times - self._times[last]
        gaps_s[(self._groups[last] != groups) | (gaps_s <= 0)] = np.inf
        return _decayed(self._states, last, gaps_s, self._rates, weights * self._rates).clip(0)

    def lifts(self, groups: Ints, times: Floats, weights: Floats, most: int) -> Lifts:
        """Return what an event at each time would add to the group's next `most` events."""
        first = self._places(groups, np.nextafter(times, np.inf))
        end = np.searchsorted(self._groups, groups, "right")
        sizes = np.minimum(end - first, most) * weights.any()
        asked = np.repeat(np.arange(len(groups)), sizes)
        at = np.arange(len(asked)) + np.repeat(first - np.cumsum(sizes) + sizes, sizes)
        ones, rates = np.ones((1, len(weights))), self._rates
        values = _decayed(ones, 0 * at, self._times[at] - times[asked], rates, weights * rates)
        last_seen = self._times[(first + sizes - 1).clip(0)]
        reach_s = np.where(end - first > most, last_seen, self._times.max()) - times
        spent = weights.sum() - _decayed(ones, 0 * first, reach_s.clip(0), rates, floats(weights))
        return Lifts(asked, self._order[at], values.clip(0), spent)

    def nearest(self, groups: Ints, times: Floats, values: Ints, most: int) -> tuple[Ints, Ints]:
        """Find for each moment up to `most` distinct `values` of the group's events, nearest first.

        Returns the moments' positions and the values, which are small numbers.
        """
        sorted_events = self._groups, self._times, ints(values[self._order])
        found = _nearest(*sorted_events, ints(groups), times, self._places(groups, times), most)
        return np.nonzero(found >= 0)[0], found[found >= 0]

    @cached_property
    def _states(self) -> Floats:
        return _states(self._groups, self._times, self._rates)

    def _places(self, groups: Ints, times: Floats) -> Ints:
        """Return the position of the group's first event at or after each time."""
        return np.searchsorted(self._sorted, groups + 1j * times)


@kernel
def _states(groups: Ints, times: Floats, rates: Floats) -> Floats:
    """Return `[event, rate]`: the decayed counts of each event's group just after it."""
    states = np.ones((len(times), len(rates)))
    for i in range(1, len(times)):
        if groups[i] == groups[i - 1]:
            fill_decays(states, i, rates, times[i] - times[i - 1])
            for k in range(len(rates)):
                states[i, k] = states[i, k] * states[i - 1, k] + 1.0
    return states


@kernel
def _decayed(states: Floats, rows: Ints, gaps_s: Floats, rates: Floats, weights: Floats) -> Floats:
    sums, decays = np.zeros(len(rows)), np.empty((1, len(rates)))
    for n in range(len(rows)):
        fill_decays(decays, 0, rates, gaps_s[n])
        for k in range(len(rates)):
            sums[n] += weights[k] * states[rows[n], k] * decays[0, k]
    return sums


@kernel
def _nearest(
    groups: Ints, times: Floats, values: Ints, wanted: Ints, moments: Floats, first: Ints, most: int
) -> Ints:
    found, seen_for = np.full((len(wanted), most), -1), np.full(values.max() + 1, -1)
    for n in range(len(wanted)):
        before, after, count = first[n] - 1, first[n], 0
        while count < most and after - before < 50 * most:
            back = before >= 0 and groups[before] == wanted[n]
            on = after < len(groups) and groups[after] == wanted[n]
            if not (back or on):
                break
            if back and (not on or moments[n] - times[before] <= times[after] - moments[n]):
                value, before = values[before], before - 1
            else:
                value, after = values[after], after + 1
            if seen_for[value] != n:
                seen_for[value], found[n, count], count = n, value, count + 1
    return found
