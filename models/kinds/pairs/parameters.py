"""The parameters of a `pairs` model, whose intensity is written out in `messages.py`.

A route is a way for earlier messages to excite one from `i` to `j`: those from `i` to `j`, from `j`
to `i`, and all that `i` or `j` sent or received. The last four are shared among the member's
pairs as its baseline is. So every message has the same number of children, the sum of the weights.
"""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Literal, Self

import numpy as np

from models.fitting.grouping import Founding, Labels
from models.fitting.shapes import Shape
from models.kinds.pairs.blocks import Blocks
from models.numerics.arrays import Floats, Ints, require, require_indices, require_rates
from models.numerics.intmap import Rows

_OF_MEMBERS = "sender_sent", "sender_received", "receiver_sent", "receiver_received"
ROUTES = "self", "reciprocal", *_OF_MEMBERS
SELF, RECIPROCAL, SENDER_SENT, SENDER_RECEIVED, RECEIVER_SENT, RECEIVER_RECEIVED = range(6)
Excitation = Literal["self", "reciprocal", "members"]
ROUTES_OF: dict[Excitation, list[int]] = {"self": [0], "reciprocal": [1], "members": [2, 3, 4, 5]}


@dataclass(frozen=True)
class Estimate:
    """A posterior mean with its 90% credible interval and convergence diagnostics."""

    mean: float
    low: float
    high: float
    r_hat: float
    effective_draws: float


@dataclass(frozen=True)
class Credible:
    """What the sampler found besides the posterior means."""

    estimates: dict[str, Estimate]
    between: tuple[tuple[Estimate, ...], ...]
    certainty: Floats
    """By member: the share of draws that had it in its block."""
    acceptance: float
    """The share of proposals for the decay that were accepted."""


@dataclass(frozen=True)
class Parameters:
    keys: Ints
    members: tuple[str, ...]
    """Empty for the unknown party, and for members that had expired by the time of the fit."""
    blocks: Blocks
    rates: Floats
    weights: Floats
    """`[route, rate]`"""
    shape: Shape | None = None
    """The shape that all kernels share, unless they are free mixtures."""
    labels: Labels = field(default_factory=Labels)
    founding: Founding | None = None
    credible: Credible | None = None
    habit: float = 0.0
    """With a shape: what `SELF` has beyond it at the slowest rate. It stands for a pair's own
    baseline, which would otherwise pass for a slow decay."""

    @cached_property
    def rows(self) -> Rows:
        return Rows(self.keys)

    @property
    def sizes(self) -> Floats:
        """The sum of each route's kernel, without the habit."""
        return self.weights.sum(axis=1) - self.habit * (np.arange(len(ROUTES)) == SELF)

    def shaped(self, shape: Shape, sizes: Floats | None = None, habit: float | None = None) -> Self:
        """Give every kernel that shape, keeping the sizes and the habit unless they are given."""
        sizes = self.sizes if sizes is None else sizes
        habit = self.habit if habit is None else habit
        weights = np.outer(sizes.clip(0), shape.weights(self.rates))
        weights[SELF, -1] += habit
        return replace(self, weights=weights, shape=shape, habit=habit)

    def verify(self, rates: Floats) -> None:
        require_rates(self.rates, rates)
        members = len(self.members)
        require_indices("keys", self.keys, (members,), -(2**63), 2**63)
        self.blocks.verify(members)
        require("weights", self.weights, (len(ROUTES), len(rates)), -np.inf if self.shape else 0.0)
        require("a kernel's sum", np.append(self.sizes + 1e-12, self.habit), (len(ROUTES) + 1,))
        self.labels.verify(len(self.blocks.between) if self.founding else 0)
        if self.credible:
            require("certainty", self.credible.certainty, (members,))
