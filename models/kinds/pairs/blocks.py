"""Computes the baselines of all pairs from block totals, never by a loop over the pairs."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from models.numerics.arrays import Bools, Floats, Ints, ratio, require, require_indices, sum_by


@dataclass(frozen=True)
class Blocks:
    """A block model of the baseline rates between members, each of which has a row.

    From `i` to another `j` it is `sending[i] * between[block[i], block[j]] * receiving[j]`.
    The last row is for any member that is not known.
    """

    block: Ints
    sending: Floats
    receiving: Floats
    between: Floats
    """Messages per second and pair."""
    loops: Floats
    """By row: messages per second to itself."""
    crowd: float = 0.0
    """How many members the last row counts for. Before the first fit, all."""

    @classmethod
    def alike(cls, members: int, rate: float, crowd: float = 0.0) -> "Blocks":
        block, ones = np.zeros(members + 1, np.int64), np.ones(members + 1)
        return cls(block, ones, ones, np.full((1, 1), rate), 0 * ones, crowd)

    @property
    def sizes(self) -> Floats:
        """How many members each row counts for."""
        return np.append(np.ones(len(self.block) - 1), self.crowd)

    @cached_property
    def sent(self) -> Floats:
        """Each row's total baseline to all other members."""
        return self._to_others(self.sending, self.between, self.receiving)

    @cached_property
    def received(self) -> Floats:
        return self._to_others(self.receiving, self.between.T, self.sending)

    @property
    def total(self) -> float:
        return float(self.sizes @ (self.sent + self.loops))

    def by_block(self, amounts: Floats) -> Floats:
        return sum_by(self.block, self.sizes * amounts, len(self.between))

    def pair_mass(self, by_sender: Floats | float = 1, by_receiver: Floats | float = 1) -> Floats:
        """Return `[block, block]`: the sum over pairs of `sending * receiving`, so weighted."""
        sending, receiving = self.sending * by_sender, self.receiving * by_receiver
        mass = np.outer(self.by_block(sending), self.by_block(receiving))
        return (mass - np.diag(self.by_block(sending * receiving))).clip(0)

    def of_pairs(self, senders: Ints, receivers: Ints, looped: Bools) -> Floats:
        """Return `[n, 3]`: the baseline, and its share of the sender's and receiver's totals."""
        between = self.between[self.block[senders], self.block[receivers]]
        apart = ~looped * self.sending[senders] * between * self.receiving[receivers]
        shares = ratio(apart, self.sent[senders]), ratio(apart, self.received[receivers])
        return np.column_stack([(apart + looped * self.loops[senders]).clip(1e-100), *shares])

    def take(self, rows: Ints) -> "Blocks":
        """Return the model with only those rows as its members."""
        rows = np.append(rows, len(self.block) - 1)
        members = self.block[rows], self.sending[rows], self.receiving[rows]
        return Blocks(*members, self.between, self.loops[rows])

    def verify(self, members: int) -> None:
        count = len(self.between)
        require("between", self.between, (max(count, 1), count))
        require_indices("block", self.block, (members + 1,), 0, count)
        for name in "sending", "receiving", "loops":
            require(name, getattr(self, name), (members + 1,))
        require("crowd", [self.crowd], (1,))

    def _to_others(self, own: Floats, between: Floats, theirs: Floats) -> Floats:
        itself = np.diag(between)[self.block] * theirs * self.sizes.clip(max=1)
        return own * ((between @ self.by_block(theirs))[self.block] - itself).clip(0)
