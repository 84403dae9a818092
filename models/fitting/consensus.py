"""Minimising a sum of losses that has no closed form, wherever its parts are (Tran ch. 6).

In one place that is L-BFGS. Over several it is consensus ADMM: each minimises its own share, drawn
to its neighbours' answers, and the two sides of a bipartite graph take turns.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import islice, product
from typing import Generic, NamedTuple, TypeVar

import numpy as np
import scipy

from models.core.parts import Parts, Remote
from models.numerics.arrays import Floats, Ints, floats, sum_rows

_Part = TypeVar("_Part")

Loss = Callable[[Floats], tuple[float, Floats]]
"""With its gradient."""
Solve = Callable[[Ints, Floats, Floats], Floats]
"""For each of some nodes, its minimum with a pull to `centres[node]` of `stiffness[node]`."""
Adapt = Callable[[float, float], float]
"""The next penalty, from the last and the ratio of the residuals."""

_IMBALANCE = 1.5
_ROUNDS, _INNER_STEPS = 80, 8
_TOLERANCE = 2e-6
"""Of the loss. At a curvature of one, the squared residuals are about what is left to gain."""


class Round(NamedTuple):
    point: Floats
    primal: float
    dual: float


def complete_bipartite(nodes: int) -> Ints:
    """`[edge, side]`. Nearly as quick as one hub, with no node that all wait for."""
    return np.array([*product(range(nodes // 2), range(nodes // 2, nodes))])


def first_penalty(edges: Ints, curvature: float) -> float:
    """Tran 6.5.1, from the greatest curvature of one node's loss."""
    return curvature / int(np.bincount(edges[:, 1]).max()) ** 2


def balancing(penalty: float, ratio: float) -> float:
    """Algorithm 6.3."""
    return penalty if 1 / _IMBALANCE < ratio < _IMBALANCE else penalty * ratio**0.5


def admm(
    solve: Solve, edges: Ints, start: Floats, penalty: float, adapt: Adapt = balancing
) -> Iterator[Round]:
    """Algorithm 6.2, without end."""
    (left, right), degrees = edges.T.copy(), np.bincount(edges.ravel())
    points, prices = np.tile(start, (len(degrees), 1)), np.zeros((len(edges), len(start)))
    while True:
        before = points[right]
        for own, other, sign in (left, right, 1), (right, left, -1):
            nodes, wanted = np.unique(own), points[other] + sign * prices / penalty
            centres = sum_rows(own, wanted, len(degrees)) / degrees[:, None]
            points[nodes] = solve(nodes, centres, floats(penalty * degrees))
        apart = points[left] - points[right]
        prices -= penalty * apart
        primal = float(np.linalg.norm(apart))
        moved = float(np.linalg.norm(sum_rows(left, points[right] - before, len(degrees))))
        yield Round(points.mean(axis=0), primal, penalty * moved)
        if primal and moved:
            penalty = adapt(penalty, primal / moved / penalty)


@dataclass(frozen=True)
class Problem(Generic[_Part]):
    """In coordinates where the whole has a curvature of about one."""

    loss: Callable[[_Part, Floats], tuple[float, Floats]]
    prior: Loss
    start: Floats
    steps: int
    """Of L-BFGS, if all is in one place."""
    bounds: "scipy.optimize.Bounds | None" = None

    def solved(self, parts: Parts[_Part]) -> Floats:
        if not isinstance(parts, Remote):
            return self._descended(parts)
        if len(parts) == 1:
            return parts.ask({0: self._descended})[0]
        places, points = len(parts), np.tile(self.start, (len(parts), 1))

        def solve(nodes: Ints, centres: Floats, stiffness: Floats) -> Floats:
            pulled = partial(self._pulled, 1 / places)
            asked = {
                n: partial(pulled, points[n], centres[n], stiffness[n]) for n in nodes.tolist()
            }
            points[nodes] = parts.ask(asked)
            return points[nodes]

        values = parts.ask(dict.fromkeys(range(places), partial(self._total, 0.0, self.start)))
        enough, edges = (
            _TOLERANCE * sum(abs(value) for value, _ in values),
            complete_bipartite(places),
        )
        for last in islice(
            admm(solve, edges, self.start, first_penalty(edges, 1 / places)), _ROUNDS
        ):
            if last.primal**2 / len(edges) + last.dual**2 * places < enough:
                break
        return last.point

    def _total(self, share: float, point: Floats, parts: Sequence[_Part]) -> tuple[float, Floats]:
        """With that share of the prior."""
        value, gradient = self.prior(point)
        value, gradient = share * value, share * gradient
        for part in parts:
            more, steeper = self.loss(part, point)
            value, gradient = value + more, gradient + steeper
        return value, gradient

    def _descended(self, parts: Sequence[_Part]) -> Floats:
        return self._minimum(partial(self._total, 1.0, parts=parts), self.start, self.steps)

    def _pulled(
        self, share: float, start: Floats, centre: Floats, stiffness: float, parts: Sequence[_Part]
    ) -> Floats:
        def loss(point: Floats) -> tuple[float, Floats]:
            (value, gradient), away = self._total(share, point, parts), point - centre
            return value + stiffness * float(away @ away) / 2, gradient + stiffness * away

        return self._minimum(loss, start, _INNER_STEPS)

    def _minimum(self, loss: Loss, start: Floats, steps: int) -> Floats:
        return scipy.optimize.minimize(
            loss, start, jac=True, method="L-BFGS-B", bounds=self.bounds, options={"maxiter": steps}
        ).x
