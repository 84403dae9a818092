"""The model's weights, which `likelihood.py` puts into a formula.

A post's channel is its network in one period of the follower graph, and selects the `target`,
`source` and `between` that it acts by. The last author stands for any unknown one.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from models.kinds.topics.passes import Factors
from models.numerics.arrays import Floats, Ints, floats, require

BY_AUTHOR = "baseline", "taste", "presence", "seasons", "appeal", "sway"


@dataclass(frozen=True)
class Weights:
    rates: Floats
    baseline: Floats
    taste: Floats
    presence: Floats
    """`[author, network]`. Like `taste[author, topic]`, each row sums to one."""
    seasons: Floats
    own: Floats
    target: Floats
    source: Floats
    """Like `target`, `[period, network, author, group]`. Networks that share have one entry."""
    appeal: Floats
    sway: Floats
    between: Floats
    """`[1, network, from, to]`"""
    crossing: Floats
    kernel: Floats
    """`[network, rate]`. Each sums to one."""
    crowd: float = 0.0
    """How many authors the last row counts for: all of them, before the first fit."""

    @classmethod
    def plain(cls, rates: Floats, baseline: Floats, taste: Floats, own: Floats) -> "Weights":
        """Build weights for one network and one group, in which nobody excites anyone else."""
        authors, topics = taste.shape
        ones, factor = np.ones((authors, 1)), np.full((1, 1, authors, 1), 1 / authors)
        return cls(
            rates,
            baseline,
            taste,
            presence=ones,
            seasons=ones,
            own=own,
            target=factor,
            source=np.ones_like(factor),
            appeal=np.ones_like(taste),
            sway=np.ones_like(taste),
            between=np.full((1, 1, topics, topics), 1 / topics),
            crossing=np.zeros((1, 1)),
            kernel=np.eye(1, len(rates)),
        )

    @property
    def rank(self) -> int:
        return self.target.shape[-1]

    @property
    def sizes(self) -> Floats:
        """How many authors each row counts for."""
        return np.append(np.ones(len(self.baseline) - 1), self.crowd)

    @property
    def own_used(self) -> Ints:
        return np.flatnonzero(self.own)

    @property
    def used(self) -> Ints:
        """The rates at which posts act on others."""
        return np.flatnonzero(self.kernel.any(axis=0))

    @cached_property
    def factors(self) -> Factors:
        by_network = self.crossing[None, :, :, None] * (self.kernel * self.rates)[:, self.used]
        return Factors(
            self.rates[self.own_used],
            (self.own * self.rates)[self.own_used],
            self.rates[self.used],
            *map(self.by_channel, (by_network, self.target, self.source, self.between)),
            *(floats(getattr(self, name)) for name in BY_AUTHOR),
        )

    @cached_property
    def strength(self) -> Floats:
        """`[channel, rate]`: the excitation of all networks together."""
        return self.by_channel((self.crossing @ self.kernel)[None])

    @cached_property
    def reach(self) -> Floats:
        """`[channel, group, topic]`: how strongly all authors together respond."""
        return self.factors.target.swapaxes(1, 2) @ (self.sizes[:, None] * self.appeal)

    @cached_property
    def offspring(self) -> Floats:
        """`[channel, group, topic]`: the children of one unit of state, at a strength of one."""
        return self.reach @ self.factors.between.swapaxes(1, 2)

    def by_channel(self, array: Floats) -> Floats:
        """Reshape `[period, network, ...]` to `[channel, ...]`, broadcasting axes of one."""
        shape = len(self.target), len(self.crossing), *array.shape[2:]
        return floats(np.broadcast_to(array, shape)).reshape(shape[0] * shape[1], *shape[2:]).copy()

    def pooled(self, by_channel: Floats, like: Floats) -> Floats:
        """Sum over the channels that share an element of `like`."""
        split = by_channel.reshape(len(self.target), len(self.crossing), *by_channel.shape[1:])
        return split.sum(tuple(axis for axis in (0, 1) if like.shape[axis] == 1), keepdims=True)

    def take(self, authors: Ints, topics: Ints, networks: Ints, periods: Ints) -> "Weights":
        """Select rows. They may repeat, so shares are left for the next step to normalise."""
        separate = networks if self.between.shape[1] > 1 else networks[:1] * 0
        rows = {name: getattr(self, name)[authors] for name in BY_AUTHOR}
        rows |= {name: rows[name][:, topics] for name in ("taste", "appeal", "sway")}
        rows["presence"] = rows["presence"][:, networks]
        return replace(
            self,
            **rows,
            target=self.target[np.ix_(periods, separate, authors)],
            source=self.source[np.ix_(periods, separate, authors)],
            between=self.between[np.ix_(periods[:1] * 0, separate, topics, topics)],
            crossing=self.crossing[np.ix_(networks, networks)],
            kernel=self.kernel[networks],
        )

    def verify(self, authors: int, topics: int, networks: int, periods: int) -> None:
        sets = networks if self.between.shape[1:2] == (networks,) else 1
        factor, size = (periods, sets, authors, max(self.rank, 1)), len(self.rates)
        shapes: dict[str, tuple[int, ...]] = {"between": (1, sets, topics, topics)}
        shapes |= {"target": factor, "source": factor}
        shapes |= {"own": (size,), "crossing": (networks, networks), "kernel": (networks, size)}
        for name, shape in (shapes | dict.fromkeys(("appeal", "sway"), (authors, topics))).items():
            require(name, getattr(self, name), shape)
        columns = {"taste": topics, "presence": networks, "seasons": max(self.seasons.shape[-1], 1)}
        for name, count in columns.items():
            require(name, getattr(self, name), (authors, count), 1e-300)
        require("baseline", self.baseline, (authors,), 1e-300)
        require("crowd", self.crowd, ())
