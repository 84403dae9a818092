"""Section 5.1 of Lemonnier et al. (2016): two groups among 100 types on a random graph.

The paper does not say how long its 100,000 histories are. Here they are 20 units each, end to end,
which makes about a million events.
"""

from collections.abc import Iterator
from concurrent.futures import Executor
from dataclasses import dataclass

import numpy as np
from scipy.cluster.vq import kmeans2

from benchmarks.accuracy.fitting import fitted_shard
from benchmarks.rows import Row
from models.numerics.arrays import Floats, Ints
from streamer.config.pipeline import model_settings

TYPES, LINKED, SPAN, DATA_SETS, UNIT_S = 100, 0.1, 2e6, 8, 60.0
_LAGS = np.linspace(0, 50, 5_001)


@dataclass(frozen=True)
class World:
    links: Floats
    groups: Ints
    baselines: Floats
    strengths: Floats
    periods: Floats

    @classmethod
    def drawn(cls, rng: np.random.Generator) -> "World":
        links = np.triu(rng.random((TYPES, TYPES)) < LINKED, 1)
        by_pair = rng.uniform(0, 1 / 50, (2, 2)), rng.uniform(1, 10, (2, 2))
        return cls(links | links.T, rng.integers(2, size=TYPES), rng.uniform(0, 0.01, 2), *by_pair)

    def wave(self, cause: Ints, effect: Ints, lags: Floats) -> Floats:
        """A kernel is its strength, times this, over `(1 + lag) ** 2`."""
        phase = np.pi / 2 * ((cause + effect) % 2)
        return (np.sin(2 * np.pi * lags / self.periods[cause, effect] + phase) + 2) / 3

    def events(self, rng: np.random.Generator) -> tuple[Floats, Ints]:
        types = np.repeat(np.arange(TYPES), rng.poisson(self.baselines[self.groups] * SPAN))
        generations = [(rng.uniform(0, SPAN, len(types)), types)]
        while len(generations[-1][0]):
            times, types = generations[-1]
            parents, effects = np.nonzero(self.links[types])
            pair = self.groups[types[parents]], self.groups[effects]
            born = np.repeat(np.arange(len(parents)), rng.poisson(self.strengths[pair]))
            lags = rng.pareto(1.0, len(born))
            times = times[parents[born]] + lags
            kept = (rng.random(len(born)) < self.wave(pair[0][born], pair[1][born], lags)) & (
                times < SPAN
            )
            generations.append((times[kept], effects[born][kept]))
        return np.concatenate([g[0] for g in generations]), np.concatenate(
            [g[1] for g in generations]
        )


def one_run(seed: int) -> tuple[float, float]:
    """The share of types in their true group, and the paper's kernel error (its equation 17)."""
    world = World.drawn(rng := np.random.default_rng(seed))
    times, types = world.events(rng)
    settings = {"kind": "hawkes", "events": {"source": "events", "type": "type"}, "rank": 2}
    settings |= {"kernel": "signed", "graph": np.argwhere(world.links).astype(str).tolist()}
    settings |= {"window": "1400d", "timescales": ["15s", "1h"], "max_window_events": 3_000_000}
    events = {"time": times * UNIT_S, "type": types.astype(str).astype(object)}
    p = fitted_shard(model_settings(settings), [events], SPAN * UNIT_S).version.model.parameters

    # In the paper one embedding gives a type its baseline too, so that is clustered with the rest.
    order = p.rows([str(number) for number in range(TYPES)])
    embedding = np.column_stack([p.factors.source, p.factors.target])
    embedding = np.column_stack([embedding / embedding.mean() / 20, p.baseline / p.baseline.mean()])
    _, found = kmeans2(embedding[order], 2, minit="++", seed=0)
    found = found if (found == world.groups).mean() >= 0.5 else 1 - found

    weights, rates, errors = p.mixing[:, order][:, :, order], p.rates * UNIT_S, []
    for cause, effect in np.ndindex(2, 2):
        edges = world.links & np.outer(found == cause, found == effect)
        ours = np.exp(-np.outer(_LAGS, rates)) @ (rates * weights[:, edges].mean(axis=1))
        true = world.strengths[cause, effect] * world.wave(cause, effect, _LAGS) / (1 + _LAGS) ** 2
        errors.append(np.linalg.norm(ours - true) / (np.linalg.norm(ours) + np.linalg.norm(true)))
    return float((found == world.groups).mean()), float(np.mean(errors))


def rows(pool: Executor) -> Iterator[Row]:
    right, errors = np.array(list(pool.map(one_run, range(DATA_SETS)))).T
    name = f"Lemonnier, {DATA_SETS} sets"
    yield Row(
        name,
        "types in their group, worst set",
        f"{right.min():.0%}",
        "paper 100%",
        "all",
        bool(right.min() == 1),
    )
    ours = f"{errors.mean():.1%} ({errors.min():.1%} to {errors.max():.1%})"
    yield Row(name, "kernel error", ours, "paper 4.2% (3.8% to 4.7%)")
