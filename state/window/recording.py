"""Events with the state that they start from, and how they are laid out for a fit."""

from copy import copy
from dataclasses import dataclass
from typing import Self

import numpy as np

from models.core.events import Batch, Events, History, Linked, mentions
from models.core.settings import ModelSettings
from models.numerics.arrays import Array, Floats, Ints
from models.numerics.intmap import Rows
from models.numerics.tables import Tables
from state.keyed.state import TRACKER, KeyedState
from state.versions import Periods


@dataclass(frozen=True)
class Common:
    """What all histories of a shard share. The fields are those of `History`."""

    types: list[str]
    feature_values: list[tuple[str, str]]
    members: list[str]
    words: list[str]
    linked: Linked | None


class Recording:
    """Events in time order up to `end`, and the keyed state as of their `start`.

    If they are sampled, their keys are the ids of `segments`, and `share` is the chance of each.
    """

    def __init__(
        self,
        settings: ModelSettings,
        common: Common,
        events: Events,
        origin: Tables,
        end: float,
        segments: Array | None = None,
        share: float = 1.0,
    ) -> None:
        self._settings, self._common = settings, common
        self.events, self.origin, self._end = events, origin, end
        self._segments, self._share = segments, share
        self._start_at(-np.inf)

    def since(self, time: float) -> Self:
        """The rest of it, with the earlier events in its origin."""
        rest = copy(self)
        rest._start_at(time)
        return rest

    def histories(self, ignored: Periods, until: float = np.inf) -> list[History]:
        """A history for each span between ignored periods, whose events still excite the next."""
        histories, rest, end = [], self, min(until, np.nextafter(self._end, np.inf))
        for stop, resume in (*ignored, (np.inf, np.inf)):
            if rest.start < min(stop, end):
                histories.append(rest.history(min(stop, until)))
            if resume >= end:
                break
            if resume > rest.start:
                rest = rest.since(resume)
        return histories

    def history(self, until: float = np.inf) -> History:
        """All of it, or the part before `until`."""
        ttl_s, end = self._settings.lifetime_s, max(min(until, self._end), self.start)
        held = self.events[: np.searchsorted(self.events["time"], until)]
        events = mentions(held)
        is_keyed = self._settings.keyed or self._segments is not None
        by_key = np.argsort(events["key"], kind="stable") if is_keyed else None
        if by_key is not None:
            events = events.take(by_key)
        times, carried = events["time"], self._keys.table.rows

        slots, opens = self._keys.find(events["key"]), np.ones(len(events), bool)
        opens[1:] = events["key"][1:] != events["key"][:-1]
        previous = np.roll(times, 1)
        previous[opens] = np.append(carried["last"], 0.0)[slots[opens]]
        arrival = (times > previous + ttl_s) | (opens & (slots < 0))
        firsts = np.flatnonzero(opens | arrival)
        sizes, born = np.diff(firsts, append=len(events)), arrival[firsts]
        numbers = np.where(born, len(carried) + np.cumsum(born) - 1, slots[firsts])
        lives = np.repeat(numbers, sizes)

        life_keys = np.append(carried["key"], events["key"][arrival])
        life_start = np.append(np.full(len(carried), self.start), times[arrival])
        last: Floats = np.append(carried["last"], times[arrival])
        last[numbers] = np.maximum(last[numbers], times[firsts + sizes - 1])
        observed_from, observed_until = self._observed(life_keys)
        life_start[: len(carried)] = observed_from[: len(carried)].clip(self.start, end)
        life_end = np.clip(np.minimum(last + ttl_s, observed_until), life_start, end)
        life_end[life_keys == 0] = life_start[life_keys == 0]

        if self._segments is not None:
            events["key"], life_keys = self._own_keys(events["key"]), self._own_keys(life_keys)
        batch = Batch(events, lives, arrival)
        if by_key is not None and not self._settings.independent:
            batch = batch.take(np.argsort(by_key)).for_events(held)
        elif len(firsts) > 1:
            batch = batch.take(np.argsort(lives, kind="stable"))
        return History(
            batch,
            self.origin.within(TRACKER),
            self._began,
            self.start,
            end,
            life_keys,
            life_start,
            life_end,
            expires=last + ttl_s < observed_until,
            share=self._share,
            **vars(self._common),
        )

    def _own_keys(self, ids: Ints) -> Ints:
        """The keys of the segments with those ids. Zero stays zero."""
        assert self._segments is not None
        return np.append(self._segments["key"], 0)[Rows(self._segments["id"])(ids)] * (ids != 0)

    def _observed(self, keys: Ints) -> tuple[Floats, Floats]:
        """From when and until when each key's events are all here."""
        if self._segments is None or not len(self._segments):
            return np.full(len(keys), -np.inf), np.full(len(keys), np.inf)
        segments = self._segments[np.searchsorted(self._segments["id"], keys)]
        # A count bears the time at which its interval starts.
        interval_s = self._settings.interval_s
        return segments["start"] + interval_s, segments["end"] + interval_s

    def _start_at(self, time: float) -> None:
        """Fold into the origin the events before `time`, and late ones from before its clock."""
        self.origin, settings = self.origin.copy(), self._settings
        state = KeyedState(settings, settings.model(), self.origin, self._common.types)
        self.start = max(time, state.clock)
        early = int(np.searchsorted(self.events["time"], self.start))
        state.advance(self.events[:early], None)
        state.elapse(self.start, None)
        self._began, self._keys, self.events = state.began, state.keys, self.events[early:]
