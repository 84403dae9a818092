"""Builds graphs of members, finds and counts their groups, and keeps labels across refits."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cache
from typing import Any

import numpy as np
import scipy

from models.numerics.arrays import (
    Floats,
    Ints,
    floats,
    ints,
    ratio,
    require_indices,
    sum_by,
    sum_rows,
)
from models.numerics.kernels import decayed, kernel

Graph = Any
"""A sparse matrix `[from, to]`."""

_COUNTS = (1, 2, 3, 4, 6, 8, 12, 16, 24, 32)
_SPARE_DIRECTIONS, _POWER_STEPS = 6, 12
_RESTARTS, _LLOYD_STEPS = 6, 15
_MOST_SAMPLED = 5_000
_NEAREST, _MOST_EVENTS = 8, 400_000
_CIRCLE_MARGIN, _CIRCLE_SHARE = 1.5, 0.25
"""Two circles' affinity exceeds this multiple of the geometric mean of the inner and the usual one,
and this share of the inner one, which matters where other groups hardly meet."""


def graph_of(sources: Ints, targets: Ints, weights: Floats, size: int) -> Graph:
    """Build a graph, adding up the weights of repeated edges and leaving out loops."""
    apart = sources != targets
    return scipy.sparse.csr_array((weights[apart], (sources[apart], targets[apart])), (size, size))


def following(
    members: Ints, times: Floats, lives: Ints, rates: Floats, kernel: Floats, size: int
) -> Graph:
    """Return a symmetric graph that links each post's member to those of the few posts before it.

    Events are ordered by life, then time. Links stay within a life, weighted by `kernel[rate]`.
    """
    members, times, lives = members[-_MOST_EVENTS:], times[-_MOST_EVENTS:], lives[-_MOST_EVENTS:]
    shares = _shares(floats(times), ints(lives), rates[kernel > 0], floats(kernel[kernel > 0]))
    posts, back = np.nonzero(shares)
    graph = graph_of(members[posts - back - 1], members[posts], shares[posts, back], size)
    return graph + graph.T


def spectral_groups(graph: Graph, count: int) -> Ints:
    """Cluster members that have similar neighbours, whether inside their own group or outside."""
    rng, size = np.random.default_rng(count), graph.shape[0]
    degrees = graph.sum(axis=1), graph.sum(axis=0)
    if count < 2 or not graph.nnz:
        return np.zeros(size, np.int64)
    # Adding the mean degree keeps members with one or two edges from making groups of their own.
    left, right = (scipy.sparse.diags_array((each + each.mean()) ** -0.5) for each in degrees)
    matrix, basis = left @ graph @ right, rng.normal(size=(size, count + _SPARE_DIRECTIONS))
    for _ in range(_POWER_STEPS):
        basis = np.linalg.qr(matrix.T @ (matrix @ basis))[0]
    outgoing, strengths, rotation = np.linalg.svd(matrix @ basis, full_matrices=False)
    points = np.hstack([(x * strengths)[:, :count] for x in (outgoing, basis @ rotation.T)])
    lengths = np.linalg.norm(points, axis=1)
    return _k_means(ratio(points, lengths[:, None]), lengths + 1e-12, count, rng)


def joined_circles(graph: Graph, groups: Ints) -> Ints:
    """Join groups that are circles within one community, and number the groups afresh.

    A likelihood tells apart circles of friends in a class, and even the members that a log of
    undirected contacts names first from those that it names second. Two groups are such circles if
    each favours itself, and their affinity is well nearer to their own two than to that between
    groups in general, by ratio. An affinity is the weight of edges over what degrees alone give.
    """
    edges = graph.tocoo()
    while True:
        groups = ints(np.unique(groups, return_inverse=True)[1])
        count = int(groups.max()) + 1
        weights = sum_by(groups[edges.row] * count + groups[edges.col], edges.data, count * count)
        weights = weights.reshape(count, count) + weights.reshape(count, count).T
        expected = ratio(np.outer(weights.sum(axis=0), weights.sum(axis=0)), weights.sum())
        affinity, apart = ratio(weights, expected), ~np.eye(count, dtype=bool)
        usual = ratio(weights[apart].sum(), expected[apart].sum())
        own = np.diag(affinity) * (np.diag(affinity) > 1)
        inner = np.sqrt(np.outer(own, own))
        needed = np.maximum(_CIRCLE_MARGIN * np.sqrt(inner * usual), _CIRCLE_SHARE * inner)
        nearness = apart * ratio(affinity, needed)
        if nearness.max() <= 1:
            return groups
        kept, joined = divmod(int(nearness.argmax()), count)
        groups[groups == joined] = kept


def best_count(score: Callable[[int], float], most: int) -> int:
    """Find the count with the highest score, searching in widening steps and then one by one."""
    scored, best, misses = cache(score), 1, 0
    for count in (count for count in _COUNTS[1:] if count <= most):
        best, misses = (count, 0) if scored(count) > scored(best) else (best, misses + 1)
        if misses == 3:
            break
    for step in -1, 1:
        while 1 <= best + step <= min(most, _COUNTS[-1]) and scored(best + step) > scored(best):
            best += step
    return best


@dataclass(frozen=True)
class Labels:
    """The numbers under which groups are published. None is ever given to another group."""

    numbers: Ints = field(default_factory=lambda: np.zeros(0, np.int64))
    used: int = 0

    def matched(self, likeness: Floats) -> "Labels":
        """Give each new group the best-matching old label by `likeness[old, new]`, or a new one."""
        numbers = np.full(likeness.shape[1], -1)
        old, new = scipy.optimize.linear_sum_assignment(likeness, maximize=True)
        alike = likeness[old, new] > 0
        numbers[new[alike]] = self.numbers[old[alike]]
        fresh = int((numbers < 0).sum())
        numbers[numbers < 0] = self.used + np.arange(fresh)
        return Labels(ints(numbers), self.used + fresh)

    def verify(self, count: int) -> None:
        require_indices("labels", self.numbers, (count,), 0, self.used)


@dataclass(frozen=True)
class Founding:
    """Records when groups were last found from scratch, and from how much data."""

    time: float = 0.0
    events: int = 0
    members: int = 0
    recipe: str = ""
    """The settings that shaped them."""

    @property
    def mark(self) -> str:
        """A string that identifies this founding. It is stored, so its format must not change."""
        return f"{self.time:.6f} {self.events} {self.members} {self.recipe}"

    def is_stale(self, now: "Founding", window_s: float) -> bool:
        grown = now.events > 4 * self.events or now.members > 2 * self.members
        return grown or now.recipe != self.recipe or now.time - self.time >= window_s


def _k_means(points: Floats, weights: Floats, count: int, rng: np.random.Generator) -> Ints:
    def distances(of: Floats, centres: Floats) -> Floats:
        return ((of**2).sum(1)[:, None] - 2 * of @ centres.T + (centres**2).sum(1)).clip(0)

    sample = rng.permutation(len(points))[:_MOST_SAMPLED]
    some, weights, tried = points[sample], weights[sample], []
    for _ in range(_RESTARTS):
        centres, far = some[:0], np.ones(len(some))
        while len(centres) < count:
            # The best of a few draws, since one draw often lands twice in the same group.
            odds = weights * far + 1e-300
            drawn = rng.choice(len(some), 4, p=odds / odds.sum())
            left = np.minimum(far[:, None], distances(some, some[drawn]))
            best = int((weights @ left).argmin())
            centres, far = np.vstack([centres, some[drawn[best]]]), left[:, best]
        for _ in range(_LLOYD_STEPS):
            nearest = distances(some, centres).argmin(axis=1)
            mass = np.bincount(nearest, weights, count)[:, None]
            centres = ratio(sum_rows(nearest, some * weights[:, None], count), mass)
        tried.append((float(weights @ distances(some, centres).min(axis=1)), centres))
    return ints(distances(points, min(tried, key=lambda each: each[0])[1]).argmin(axis=1))


@kernel
def _shares(times: Floats, lives: Ints, rates: Floats, weights: Floats) -> Floats:
    """Return `[post, n]`: the `n`th earlier post's share in causing it. Far ones get little."""
    shares, background = np.zeros((len(times), _NEAREST)), 0.0
    for i in range(len(times)):
        for n in range(min(i, _NEAREST)):
            if lives[i - n - 1] == lives[i] and times[i - n - 1] < times[i]:
                for k in range(len(rates)):
                    gap_s = times[i] - times[i - n - 1]
                    shares[i, n] += weights[k] * rates[k] * decayed(rates[k] * gap_s)
                background += shares[i, n] / len(times) / 4
    for i in range(len(times)):
        total = background + 1e-300
        for n in range(_NEAREST):
            total += shares[i, n]
        for n in range(_NEAREST):
            shares[i, n] = shares[i, n] / total if shares[i, n] > 0.01 * total else 0.0
    return shares
