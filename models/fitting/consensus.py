"""Minimises a sum of losses whose parts may lie on several machines (Tran ch. 6).

On one machine this is L-BFGS. On several it is consensus ADMM: each node minimises its own loss
plus a penalty for differing from its neighbours. The two sides of a bipartite graph take turns.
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
"""Returns the value and the gradient at a point."""
Solve = Callable[[Ints, Floats, Floats], Floats]
"""Minimises each given node's loss plus `stiffness[node] / 2 * |x - centres[node]| ** 2`."""
Adapt = Callable[[float, float], float]
"""Returns the next penalty, given the last and the primal residual over the dual one."""

_IMBALANCE = 1.5
_ROUNDS, _INNER_STEPS = 80, 8
_TOLERANCE = 2e-6
"""Relative to the loss. At unit curvature, the squared residuals are about what is left to gain."""


class Round(NamedTuple):
    """The nodes' mean point after a round of ADMM, and the norms of the two residuals."""

    point: Floats
    primal: float
    dual: float


def complete_bipartite(nodes: int) -> Ints:
    """Return `[edge, side]`. It converges nearly as fast as a star, with no hub to wait for."""
    return np.array([*product(range(nodes // 2), range(nodes // 2, nodes))])


def first_penalty(edges: Ints, curvature: float) -> float:
    """Choose the initial penalty from the greatest curvature of a node's loss (eq. 6.5.1)."""
    return curvature / int(np.bincount(edges[:, 1]).max()) ** 2


def balancing(penalty: float, ratio: float) -> float:
    """Adapt the penalty to keep the two residuals about equal (Algorithm 6.3)."""
    return penalty if 1 / _IMBALANCE < ratio < _IMBALANCE else penalty * ratio**0.5


def admm(
    solve: Solve, edges: Ints, start: Floats, penalty: float, adapt: Adapt = balancing
) -> Iterator[Round]:
    """Yield rounds of consensus ADMM without end (Algorithm 6.2)."""
    (left, right), degrees = edges.T.copy(), np.bincount(edges.ravel())
    points, duals = np.tile(start, (len(degrees), 1)), np.zeros((len(edges), len(start)))
    while True:
        before = points[right]
        for own, other, sign in (left, right, 1), (right, left, -1):
            nodes, wanted = np.unique(own), points[other] + sign * duals / penalty
            centres = sum_rows(own, wanted, len(degrees)) / degrees[:, None]
            points[nodes] = solve(nodes, centres, floats(penalty * degrees))
        apart = points[left] - points[right]
        duals -= penalty * apart
        primal = float(np.linalg.norm(apart))
        moved = float(np.linalg.norm(sum_rows(left, points[right] - before, len(degrees))))
        yield Round(points.mean(axis=0), primal, penalty * moved)
        if primal and moved:
            penalty = adapt(penalty, primal / moved / penalty)


@dataclass(frozen=True)
class Problem(Generic[_Part]):
    """A loss per part plus a prior, in coordinates where their sum has a curvature of about one."""

    loss: Callable[[_Part, Floats], tuple[float, Floats]]
    prior: Loss
    start: Floats
    steps: int
    """The most L-BFGS iterations, if all parts are on one machine."""
    bounds: "scipy.optimize.Bounds | None" = None

    def solved(self, parts: Parts[_Part]) -> Floats:
        if not isinstance(parts, Remote):
            return self._solved_locally(parts)
        if len(parts) == 1:
            return parts.ask({0: self._solved_locally})[0]
        places, points = len(parts), np.tile(self.start, (len(parts), 1))

        def solve(nodes: Ints, centres: Floats, stiffness: Floats) -> Floats:
            step = partial(self._proximal, 1 / places)
            asked = {n: partial(step, points[n], centres[n], stiffness[n]) for n in nodes.tolist()}
            points[nodes] = parts.ask(asked)
            return points[nodes]

        values = parts.ask(dict.fromkeys(range(places), partial(self._total, 0.0, self.start)))
        enough = _TOLERANCE * sum(abs(value) for value, _ in values)
        edges = complete_bipartite(places)
        rounds = admm(solve, edges, self.start, first_penalty(edges, 1 / places))
        for last in islice(rounds, _ROUNDS):
            if last.primal**2 / len(edges) + last.dual**2 * places < enough:
                break
        return last.point

    def _total(self, share: float, point: Floats, parts: Sequence[_Part]) -> tuple[float, Floats]:
        """Sum the losses and gradients of `parts` and that `share` of the prior."""
        value, gradient = self.prior(point)
        value, gradient = share * value, share * gradient
        for part in parts:
            part_value, part_gradient = self.loss(part, point)
            value, gradient = value + part_value, gradient + part_gradient
        return value, gradient

    def _solved_locally(self, parts: Sequence[_Part]) -> Floats:
        return self._minimum(partial(self._total, 1.0, parts=parts), self.start, self.steps)

    def _proximal(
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
