"""Proposes parties for incomplete messages, and computes how each guess fits the known ones."""

from collections.abc import Iterator
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import scipy

from models.core.events import NO_KEY, Events
from models.kinds.pairs.missing.timeline import Lifts, Timeline
from models.kinds.pairs.parameters import RECEIVER_SENT, RECIPROCAL, SELF, SENDER_SENT, Parameters
from models.numerics.arrays import Floats, Ints, floats, ints
from models.numerics.intmap import numbered

UNKNOWN = 0
"""The number of the missing party."""

_PARTNERS, _NEARBY, _BUSIEST = 96, 24, 32
_LATER_IN_PAIR, _LATER_OF_MEMBER = 30, 12


class Guesses(NamedTuple):
    """Ways to complete some messages, ordered by message."""

    messages: Ints
    senders: Ints
    receivers: Ints


class Evidence:
    """Indexes messages by pair and by member. Members are numbered by their place in `keys`."""

    def __init__(self, p: Parameters, events: Events) -> None:
        named = np.concatenate([[NO_KEY], events["key"], events["peer"]])
        firsts, numbers = numbered(named)
        self.p, self.keys, self.times = p, named[firsts], floats(events["time"])
        self.senders, self.receivers = numbers[1:].reshape(2, -1)
        self._rows = p.rows(self.keys)
        self.pairs = Timeline(self.pair(self.senders, self.receivers), self.times, p.rates)
        ends = self.senders, self.receivers
        self._members = [Timeline(members, self.times, p.rates) for members in ends]

    def pair(self, senders: Ints, receivers: Ints) -> Ints:
        return senders * len(self.keys) + receivers

    def guesses(self, messages: Ints) -> Guesses:
        """Propose the known party's partners and members active near the time, or else pairs."""
        parts = [np.zeros((3, 0), np.int64), *(np.array(part) for part in self._guessed(messages))]
        found = np.unique(np.hstack(parts), axis=1)
        return Guesses(*map(ints, found[:, (found[1:] != UNKNOWN).all(axis=0)]))

    def baselines(self, senders: Ints, receivers: Ints) -> Floats:
        looped = senders == receivers
        return self.p.blocks.of_pairs(self._rows[senders], self._rows[receivers], looped)

    def intensity(self, senders: Ints, receivers: Ints, times: Floats) -> Floats:
        weights, baselines = self.p.weights, self.baselines(senders, receivers)
        total = baselines[:, 0].copy()
        total += self.pairs.excitation(self.pair(senders, receivers), times, weights[SELF])
        total += self.pairs.excitation(self.pair(receivers, senders), times, weights[RECIPROCAL])
        for part, members, route in (1, senders, SENDER_SENT), (2, receivers, RECEIVER_SENT):
            for side, timeline in enumerate(self._members):
                excitation = timeline.excitation(members, times, weights[route + side])
                total += baselines[:, part] * excitation
        return total

    def lifts(self, guesses: Guesses) -> tuple[Any, Floats, Floats]:
        """Compute what each guess would add to the intensities of later messages.

        Returns that as a sparse `[guess, message]` for only the messages that it concerns, their
        intensities without it, and the part of its compensator that goes with them.
        """
        parts = list(self._lifts(guesses))
        asked, lifted, values, _ = map(np.concatenate, zip(*parts, strict=True))
        events, columns = np.unique(lifted, return_inverse=True)
        shape = len(guesses.messages), len(events)
        later = self.intensity(self.senders[events], self.receivers[events], self.times[events])
        spent = np.sum([part.spent for part in parts], axis=0)
        return scipy.sparse.csr_array((values, (asked, columns)), shape), later, spent

    def _lifts(self, guesses: Guesses) -> Iterator[Lifts]:
        (messages, *ends), weights = guesses, self.p.weights
        times = self.times[messages]
        for route, pair in (SELF, self.pair(*ends)), (RECIPROCAL, self.pair(*ends[::-1])):
            yield self.pairs.lifts(pair, times, weights[route], _LATER_IN_PAIR)
        # The party that is known has this message in its counts already.
        for side, known in enumerate((self.senders, self.receivers)):
            members = np.where(known[messages] == UNKNOWN, ends[side], -1)
            for part, route in enumerate((SENDER_SENT, RECEIVER_SENT)):
                kernel = weights[route + side]
                lifts = self._members[part].lifts(members, times, kernel, _LATER_OF_MEMBER)
                shares = self.baselines(self.senders[lifts.events], self.receivers[lifts.events])
                yield lifts._replace(values=lifts.values * shares[:, 1 + part])

    def _guessed(self, messages: Ints) -> Iterator[tuple[Ints, Ints, Ints]]:
        senders, receivers = self.senders[messages], self.receivers[messages]
        by_member, overall, partners = self._mentions
        half = messages[(senders == UNKNOWN) != (receivers == UNKNOWN)]
        known = self.senders[half] + self.receivers[half]
        searches = (by_member, known, _PARTNERS), (overall, 0 * known, _NEARBY)
        for timeline, groups, most in searches:
            at, others = timeline.nearest(groups, self.times[half], partners, most)
            ends = np.array([self.senders[half[at]], self.receivers[half[at]]])
            yield half[at], *np.where(ends == UNKNOWN, others, ends)
        blank = messages[(senders == UNKNOWN) & (receivers == UNKNOWN)]
        if len(blank):
            firsts, pairs = numbered(self.pair(self.senders, self.receivers) + 1)
            at, near = overall.nearest(0 * blank, self.times[blank], np.repeat(pairs, 2), _PARTNERS)
            busiest = np.argsort(-np.bincount(pairs))[:_BUSIEST]
            guessed = np.append(blank[at], np.repeat(blank, len(busiest)))
            like = firsts[np.append(near, np.tile(busiest, len(blank)))]
            yield guessed, self.senders[like], self.receivers[like]
            yield guessed, self.receivers[like], self.senders[like]

    @cached_property
    def _mentions(self) -> tuple[Timeline, Timeline, Ints]:
        """Both ends of every message: a timeline by member, one of all, and the opposite ends."""
        ends, times = np.column_stack([self.senders, self.receivers]), np.repeat(self.times, 2)
        by_member = Timeline(ends.ravel(), times, self.p.rates)
        overall = Timeline(0 * ends.ravel(), times, self.p.rates)
        return by_member, overall, ends[:, ::-1].ravel()
