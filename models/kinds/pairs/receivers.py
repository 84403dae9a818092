"""Predicts whom each member will write to next."""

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
    """The chances of some senders' next receivers: a term for any member, plus one for partners."""

    senders: Ints
    by_baseline: Floats
    by_pending: Floats
    """`[sender, rate]`"""
    owners: Ints
    partners: Ints
    """Each tie's sender, as a position, and its other end."""
    of_ties: Floats
    """Each partner's chance beyond what it would have as a stranger."""


@dataclass(frozen=True)
class Receivers:
    """Ranks the members that are alive at one moment, by slot, as receivers."""

    p: Parameters
    ties: Ties
    keys: Ints
    now: float
    top: int

    def odds(self, senders: Ints, wait: Wait, *, at_once: bool = False) -> Odds:
        """Return the probabilities of the next receiver, whenever that comes or `at_once`."""
        return self._odds(senders, lambda *causes: wait.factors(*causes, at_once=at_once))

    def expected(self, senders: Ints, span_s: float) -> Floats:
        """Return `[sender, slot]`: the messages in that span due to the past and the baseline."""
        factors = np.append(-np.expm1(-self.p.rates * span_s), span_s)
        return self.of_all(self._odds(senders, lambda *_: np.tile(factors, (len(senders), 1))))

    def of_all(self, odds: Odds) -> Floats:
        """Expand `odds` to a full table `[sender, slot]`."""
        table = self._as_strangers(odds, np.arange(len(self.keys)))
        table[odds.owners, odds.partners] += odds.of_ties
        return table

    def likeliest(self, odds: Odds) -> tuple[Ints, Floats]:
        """Return the best slots and their chances, `[sender, top]`, never the unknown party."""
        count, pool, top = len(odds.senders), self._candidates, self.top
        strangers, place = self._as_strangers(odds, pool), np.full(len(self.keys), -1)
        place[pool] = np.arange(len(pool))
        pooled = place[odds.partners] >= 0
        strangers[odds.owners[pooled], place[odds.partners[pooled]]] = 0.0
        best = np.argsort(-strangers, axis=1)[:, :top]

        owners = np.append(odds.owners, np.repeat(np.arange(count), best.shape[1]))
        slots = np.append(odds.partners, pool[best])
        partners = odds.of_ties + self._as_strangers_by_tie(odds)
        chances = np.append(partners, np.take_along_axis(strangers, best, 1))
        chances *= self.keys[slots] != NO_KEY
        order = np.lexsort((-chances, owners))
        ranks = np.arange(len(order)) - np.searchsorted(owners[order], owners[order])
        listed, at = order[ranks < top], (owners[order][ranks < top], ranks[ranks < top])
        names, values = np.zeros((count, top), np.int64), np.zeros((count, top))
        names[at], values[at] = slots[listed], chances[listed]
        return names, values

    @cached_property
    def _blocks(self) -> Blocks:
        """The block model with a row for each slot."""
        blocks, alive = self.p.blocks.take(self.p.rows(self.keys)), np.append(self.keys != 0, False)
        return replace(blocks, sending=blocks.sending * alive, receiving=blocks.receiving * alive)

    @cached_property
    def _pending(self) -> Floats:
        """`[slot, rate]`: the messages to each member that its past will cause, per baseline."""
        own, blocks = self.ties.of_members(np.arange(len(self.keys)), self.now), self._blocks
        drawn = np.einsum("nsk,sk->nk", own, self.p.weights[RECEIVER_SENT:])
        return drawn * ratio(blocks.receiving, blocks.received)[:-1, None]

    @cached_property
    def _pending_by_block(self) -> Floats:
        return sum_rows(self._blocks.block[:-1], floats(self._pending), len(self._blocks.between))

    def _odds(self, senders: Ints, factors_of: Callable[[Floats, Floats], Floats]) -> Odds:
        weights, blocks = self.p.weights, self._blocks
        owners, partners, counts = self.ties.of_partners(senders, self.now)
        tied = np.einsum("nsk,sk->nk", counts, weights[:SENDER_SENT])
        own = self.ties.of_members(senders, self.now)
        by_sender = np.einsum("nsk,sk->nk", own, weights[SENDER_SENT:RECEIVER_SENT])
        between, sending = blocks.between[blocks.block[senders]], blocks.sending[senders, None]
        itself = np.diag(blocks.between)[blocks.block[senders], None] * self._pending[senders]
        children = sending * (between @ self._pending_by_block - itself) + by_sender
        children += sum_rows(owners, floats(tied), len(senders))
        factors = factors_of(children, blocks.sent[senders] + blocks.loops[senders])

        by_rate, by_baseline = factors[:, :-1], factors[:, -1]
        of_ties = (tied * by_rate[owners]).sum(axis=1)
        of_ties += (partners == senders[owners]) * blocks.loops[partners] * by_baseline[owners]
        by_baseline = by_baseline + ratio((by_sender * by_rate).sum(axis=1), blocks.sent[senders])
        by_baseline *= sending[:, 0]
        return Odds(senders, by_baseline, sending * by_rate, owners, partners, of_ties)

    def _as_strangers(self, odds: Odds, slots: Ints) -> Floats:
        blocks = self._blocks
        weight = np.outer(odds.by_baseline, blocks.receiving[slots])
        weight += odds.by_pending @ self._pending[slots].T
        between = blocks.between[blocks.block[odds.senders]][:, blocks.block[slots]]
        return weight * between * (odds.senders[:, None] != slots)

    def _as_strangers_by_tie(self, odds: Odds) -> Floats:
        blocks, senders, slots = self._blocks, odds.senders[odds.owners], odds.partners
        weight = odds.by_baseline[odds.owners] * blocks.receiving[slots]
        weight += (odds.by_pending[odds.owners] * self._pending[slots]).sum(axis=1)
        between = blocks.between[blocks.block[senders], blocks.block[slots]]
        return weight * between * (senders != slots)

    @cached_property
    def _candidates(self) -> Ints:
        """Each block's top receivers by baseline, by present excitation and by pending messages."""
        blocks, most, chosen = self._blocks, self.top + 2, []
        jitter = 1 + 1e-9 * self.keys / 2.0**63  # So that the order of the slots decides no tie.
        pending = self._pending
        for weight in blocks.receiving[:-1], pending @ self.p.rates, pending.sum(axis=1):
            for block in range(len(blocks.between)):
                slots = np.flatnonzero(blocks.block[:-1] == block)
                if len(slots) > most:
                    slots = slots[np.argpartition(-weight[slots] * jitter[slots], most)[:most]]
                chosen.append(slots)
        return np.unique(np.concatenate(chosen))
