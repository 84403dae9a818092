"""Whom each member will write to next."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from models.core.events import NO_KEY
from models.kinds.pairs.blocks import Blocks
from models.kinds.pairs.parameters import RECEIVER_SENT, SENDER_SENT, Parameters
from models.kinds.pairs.ties import Ties
from models.numerics.arrays import Floats, Ints, floats, ratio, sum_rows
from models.process.waiting import Wait


class Odds(NamedTuple):
    """Of some senders' next receivers. Any member has its part as a stranger."""

    senders: Ints
    by_baseline: Floats
    by_heat: Floats
    """`[sender, rate]`"""
    owners: Ints
    partners: Ints
    """Each tie's sender, as a position, and its other end."""
    of_ties: Floats
    """What a partner has beyond a stranger."""


@dataclass(frozen=True)
class Receivers:
    """The members that are alive at one moment, by slot."""

    p: Parameters
    ties: Ties
    keys: Ints
    now: float
    top: int

    def odds(self, senders: Ints, wait: Wait, *, at_once: bool = False) -> Odds:
        """As probabilities."""
        return self._odds(senders, lambda *causes: wait.factors(*causes, at_once=at_once))

    def expected(self, senders: Ints, span_s: float) -> Floats:
        """`[sender, slot]`: the messages within that time that the past and the baseline cause."""
        factors = np.append(-np.expm1(-self.p.rates * span_s), span_s)
        return self.of_all(self._odds(senders, lambda *_: np.tile(factors, (len(senders), 1))))

    def of_all(self, odds: Odds) -> Floats:
        """`[sender, slot]`"""
        table = self._as_strangers(odds, np.arange(len(self.keys)))
        table[odds.owners, odds.partners] += odds.of_ties
        return table

    def likeliest(self, odds: Odds) -> tuple[Ints, Floats]:
        """`[sender, top]`: slots and their chances. The unknown party is not named."""
        count, pool, top = len(odds.senders), self._pool, self.top
        strangers, place = self._as_strangers(odds, pool), np.full(len(self.keys), -1)
        place[pool] = np.arange(len(pool))
        pooled = place[odds.partners] >= 0
        strangers[odds.owners[pooled], place[odds.partners[pooled]]] = 0.0
        best = np.argsort(-strangers, axis=1)[:, :top]

        owners = np.append(odds.owners, np.repeat(np.arange(count), best.shape[1]))
        slots = np.append(odds.partners, pool[best])
        partners = odds.of_ties + self._as_strangers_by_tie(odds)
        chances = np.append(partners, np.take_along_axis(strangers, best, 1))
        order = np.lexsort((-(chances := chances * (self.keys[slots] != NO_KEY)), owners))
        ranks = np.arange(len(order)) - np.searchsorted(owners[order], owners[order])
        listed, at = order[ranks < top], (owners[order][ranks < top], ranks[ranks < top])
        names, values = np.zeros((count, top), np.int64), np.zeros((count, top))
        names[at], values[at] = slots[listed], chances[listed]
        return names, values

    @cached_property
    def _blocks(self) -> Blocks:
        """With a row for each slot."""
        blocks, alive = self.p.blocks.take(self.p.rows(self.keys)), np.append(self.keys != 0, False)
        return replace(blocks, sending=blocks.sending * alive, receiving=blocks.receiving * alive)

    @cached_property
    def _heat(self) -> Floats:
        """`[slot, rate]`: the messages to it that its own past has yet to set off, per baseline."""
        own, blocks = self.ties.of_members(np.arange(len(self.keys)), self.now), self._blocks
        drawn = np.einsum("nsk,sk->nk", own, self.p.weights[RECEIVER_SENT:])
        return drawn * ratio(blocks.receiving, blocks.received)[:-1, None]

    @cached_property
    def _heat_by_block(self) -> Floats:
        return sum_rows(self._blocks.block[:-1], floats(self._heat), len(self._blocks.between))

    def _odds(self, senders: Ints, factors_of: Callable[[Floats, Floats], Floats]) -> Odds:
        weights, blocks = self.p.weights, self._blocks
        owners, partners, counts = self.ties.of_partners(senders, self.now)
        tied = np.einsum("nsk,sk->nk", counts, weights[:SENDER_SENT])
        own = self.ties.of_members(senders, self.now)
        restless = np.einsum("nsk,sk->nk", own, weights[SENDER_SENT:RECEIVER_SENT])
        between, sending = blocks.between[blocks.block[senders]], blocks.sending[senders, None]
        itself = np.diag(blocks.between)[blocks.block[senders], None] * self._heat[senders]
        children = sending * (between @ self._heat_by_block - itself) + restless
        children += sum_rows(owners, floats(tied), len(senders))
        factors = factors_of(children, blocks.sent[senders] + blocks.loops[senders])

        by_rate, by_baseline = factors[:, :-1], factors[:, -1]
        of_ties = (tied * by_rate[owners]).sum(axis=1)
        of_ties += (partners == senders[owners]) * blocks.loops[partners] * by_baseline[owners]
        by_baseline = by_baseline + ratio((restless * by_rate).sum(axis=1), blocks.sent[senders])
        return Odds(
            senders, sending[:, 0] * by_baseline, sending * by_rate, owners, partners, of_ties
        )

    def _as_strangers(self, odds: Odds, slots: Ints) -> Floats:
        blocks = self._blocks
        pull = (
            np.outer(odds.by_baseline, blocks.receiving[slots]) + odds.by_heat @ self._heat[slots].T
        )
        between = blocks.between[blocks.block[odds.senders]][:, blocks.block[slots]]
        return pull * between * (odds.senders[:, None] != slots)

    def _as_strangers_by_tie(self, odds: Odds) -> Floats:
        blocks, senders, slots = self._blocks, odds.senders[odds.owners], odds.partners
        pull = odds.by_baseline[odds.owners] * blocks.receiving[slots]
        pull += (odds.by_heat[odds.owners] * self._heat[slots]).sum(axis=1)
        return (
            pull * blocks.between[blocks.block[senders], blocks.block[slots]] * (senders != slots)
        )

    @cached_property
    def _pool(self) -> Ints:
        """Of each block, those that draw the most messages: as a rule, right now, and for long."""
        blocks, most, chosen = self._blocks, self.top + 2, []
        jitter = 1 + 1e-9 * self.keys / 2.0**63  # So that the order of the slots decides no tie.
        for pull in blocks.receiving[:-1], self._heat @ self.p.rates, self._heat.sum(axis=1):
            for block in range(len(blocks.between)):
                slots = np.flatnonzero(blocks.block[:-1] == block)
                if len(slots) > most:
                    slots = slots[np.argpartition(-pull[slots] * jitter[slots], most)[:most]]
                chosen.append(slots)
        return np.unique(np.concatenate(chosen))
