"""Tran §6.6: least squares among 24 workers, by topology and by rule for the penalty."""

from collections.abc import Iterator
from concurrent.futures import Executor
from itertools import islice

import numpy as np

from benchmarks.rows import Row
from models.fitting.consensus import Adapt, admm, balancing, complete_bipartite, first_penalty
from models.numerics.arrays import Floats, Ints

WORKERS, SAMPLES, SIZE = 24, 2_000, 50
RESIDUAL, MOST_ROUNDS = 1e-6, 2_000

_HALF = WORKERS // 2


def _regular(*steps: int) -> list[tuple[int, int]]:
    return [(n, _HALF + (n + step) % _HALF) for step in steps for n in range(_HALF)]


def _tree() -> list[tuple[int, int]]:
    """Of degree three at most. The paper does not say which part of a buckyball it took."""
    edges = [(max((child - 2) // 2, 0), child) for child in range(1, WORKERS)]
    depths = [0]
    for parent, _ in edges:
        depths.append(depths[parent] + 1)
    return [edge[:: -1 if depths[edge[0]] % 2 else 1] for edge in edges]


TOPOLOGIES = {
    "complete bipartite": complete_bipartite(WORKERS),
    "one hub": [(n, _HALF) for n in range(WORKERS) if n != _HALF],
    "(3, 3)-biregular": _regular(0, 1, 4),
    "ring": _regular(0, 1),
    "ring and a chord": [*_regular(0, 1), (0, _HALF + _HALF // 2)],
    "tree": _tree(),
    "chain": _regular(0, 1)[:-1],
}


class LeastSquares:
    """Each worker's loss is the mean of its squares."""

    def __init__(self) -> None:
        rng = np.random.default_rng(0)
        truth = rng.normal(size=SIZE) * (np.arange(SIZE) >= SIZE // 10)
        inputs = rng.normal(size=(WORKERS, SAMPLES, SIZE))
        labels = inputs @ truth + rng.normal(0, 0.01, (WORKERS, SAMPLES))
        self.curvatures, self._axes = np.linalg.eigh(2 * inputs.mT @ inputs / SAMPLES)
        self._pulls = 2 * np.einsum("wsd,ws->wd", inputs, labels) / SAMPLES

    def solve(self, nodes: Ints, centres: Floats, stiffness: Floats) -> Floats:
        axes, stiff = self._axes[nodes], stiffness[nodes, None]
        along = np.einsum("wde,wd->we", axes, self._pulls[nodes] + stiff * centres[nodes])
        return np.einsum("wde,we->wd", axes, along / (self.curvatures[nodes] + stiff))

    def rounds(self, edges: Ints, penalty: float, adapt: Adapt) -> int:
        steps = islice(admm(self.solve, edges, np.zeros(SIZE), penalty, adapt), MOST_ROUNDS)
        done = (n for n, step in enumerate(steps, 1) if max(step.primal, step.dual) < RESIDUAL)
        return next(done, MOST_ROUNDS)


def doubling(penalty: float, ratio: float) -> float:
    """He, Yang and Wang's rule, with Boyd's constants."""
    return penalty * 2 if ratio > 10 else penalty / 2 if ratio < 0.1 else penalty


def measured(topology: str) -> tuple[int, int, int]:
    problem, edges = LeastSquares(), np.array(TOPOLOGIES[topology])
    first = first_penalty(edges, problem.curvatures.max())
    fixed = min(problem.rounds(edges, p, lambda p, _: p) for p in np.geomspace(0.01, 100, 61))
    return problem.rounds(edges, first, balancing), fixed, problem.rounds(edges, 1.0, doubling)


def rows(pool: Executor) -> Iterator[Row]:
    for topology, found in zip(TOPOLOGIES, pool.map(measured, TOPOLOGIES), strict=True):
        beside = f"best fixed {found[1]}, doubling {found[2]}"
        yield Row(f"Tran §6.6, {topology}", "rounds, adaptive penalty", str(found[0]), beside)
