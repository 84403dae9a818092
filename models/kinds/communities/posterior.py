"""The posterior over members' participation in groups. `inference.py` has the model.

It runs as a low-rank Hawkes process, whose `own` weights take back what a member would do to
itself through its groups.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np
from scipy.special import digamma

from models.fitting.grouping import Founding, Labels
from models.kinds.hawkes.parameters import Parameters
from models.numerics.arrays import Floats, Ints, ratio, require

PRIOR_SHAPE = 0.3
"""The shape of a participation's prior. Below one, since a member is in few of the groups."""


@dataclass(frozen=True)
class Weights:
    """The arrays that the inference updates."""

    baseline: Floats
    habit: Floats
    own: Floats
    """`[member, rate]`"""
    shape: Floats
    rate: Floats
    """`[member, group]`: with `shape`, the Gamma posterior of each participation."""
    celebrity: Floats
    kernel: Floats
    """The share of the excitation between members at each rate. It sums to one."""

    @property
    def means(self) -> Floats:
        return self.shape / self.rate

    @property
    def geometric_means(self) -> Floats:
        """The participations by which events are shared among their causes (Tran 3.3.5)."""
        return np.exp(digamma(self.shape)) / self.rate

    @property
    def main_groups(self) -> Ints:
        return self.means.argmax(axis=1)

    def process(self, frame: Parameters, participation: Floats) -> Parameters:
        """Build the Hawkes process. `frame` gives the names and all that is not of groups."""
        totals, source = participation.sum(axis=0), self.celebrity[:, None] * participation
        return replace(
            frame,
            baseline=self.baseline,
            habit=self.habit,
            own=self.own - np.outer((source * participation).sum(axis=1), self.kernel),
            source=source,
            mixing=self.kernel[:, None, None] * np.diag(totals),
            target=participation / totals,
            full_rank=False,
        )

    def extended(self, frame: Parameters) -> "Weights":
        """Add rows for the new members that `frame` ends with, who are alike in every group."""
        known, more = len(self.baseline), len(frame.types) - len(self.baseline)

        def grown(rows: Floats, new: Floats | float) -> Floats:
            return np.concatenate([rows, np.broadcast_to(new, (more, *rows.shape[1:]))])

        return Weights(
            np.append(self.baseline, frame.baseline[known:]),
            grown(self.habit, self.habit.mean() / 10),
            grown(self.own, self.own.mean(axis=0)),
            grown(self.shape, 1.0),
            grown(self.rate, self.rate.mean(axis=0)),
            grown(self.celebrity, 1.0),
            self.kernel,
        )

    def on_rates(self, new: Floats, old: Floats) -> "Weights":
        same = (old[:, None] == new).astype(float)
        kernel = self.kernel @ same
        return replace(self, own=self.own @ same, kernel=ratio(kernel, kernel.sum(), 1 / len(new)))


@dataclass(frozen=True)
class Groups:
    """The fitted groups, and the stable numbers under which they are published."""

    weights: Weights
    given: Floats
    """`[member, group]`: the posts that the member set off, for each of its own."""
    active: Ints
    """The members that had posted in the window."""
    labels: Labels
    founding: Founding = field(default_factory=Founding)


@dataclass(frozen=True)
class Posterior:
    """All the parameters of a `communities` model."""

    frame: Parameters
    """The Hawkes parameters without groups. Until the first fit, this is all there is."""
    groups: Groups | None = None

    def process(self, *, geometric: bool = False) -> Parameters:
        if not self.groups:
            return self.frame
        weights = self.groups.weights
        return weights.process(self.frame, weights.geometric_means if geometric else weights.means)

    def extended(self, members: Sequence[str]) -> "Posterior":
        frame = self.frame.extended(members)
        if not self.groups:
            return Posterior(frame)
        given = np.pad(self.groups.given, ((0, len(members)), (0, 0)))
        weights = self.groups.weights.extended(frame)
        return Posterior(frame, replace(self.groups, weights=weights, given=given))

    def verify(self, rates: Floats) -> None:
        self.frame.verify(rates)
        if groups := self.groups:
            members, count, w = len(self.frame.types), len(groups.given.T), groups.weights
            groups.labels.verify(count)
            require("given", groups.given, (members, count))
            for name in "shape", "rate":
                require(name, getattr(w, name), (members, count), 1e-300)
            for name in "baseline", "celebrity":
                require(name, getattr(w, name), (members,), 1e-300)
            require("habit", w.habit, (members,))
            require("own", w.own, (members, len(rates)))
            require("kernel", w.kernel, rates.shape)
            if not np.array_equal(groups.active, np.intersect1d(groups.active, np.arange(members))):
                raise ValueError("active is out of range")
