"""Exact simulation by generations: baseline events, their children, and theirs in turn."""

from dataclasses import dataclass

import numpy as np

from models.arrays import Floats, Ints, ratio
from models.errors import ExplosionError
from models.hawkes.parameters import Parameters

MAX_EVENTS = 50_000_000


@dataclass(frozen=True)
class Sample:
    time: Floats
    key: Ints
    type: Ints

    @classmethod
    def joined(cls, parts: list["Sample"]) -> "Sample":
        """In time order."""
        time = np.concatenate([part.time for part in parts])
        order = np.argsort(time)
        keys = np.concatenate([part.key for part in parts])
        return cls(time[order], keys[order], np.concatenate([part.type for part in parts])[order])


class _Choices:
    """Draws a column from any row of `weights`, for many rows at once."""

    def __init__(self, weights: Floats) -> None:
        self.totals = weights.sum(axis=1)
        self._width = weights.shape[1]
        shares = ratio(np.cumsum(weights, axis=1), self.totals[:, None], 1.0).clip(max=1.0)
        self._edges = (shares + np.arange(len(weights))[:, None]).ravel()

    def draw(self, rng: np.random.Generator, rows: Ints) -> Ints:
        found = np.searchsorted(self._edges, rows + rng.random(len(rows)), side="right")
        return np.minimum(found - rows * self._width, self._width - 1)


def simulate(p: Parameters, rng: np.random.Generator, keys: int, seconds: float) -> Sample:
    """Events of `keys` independent histories that start empty at time zero.

    If the parameters have arrivals, each key also gets one. Cascades consist of little else.
    """
    count = rng.poisson(_bounded(p.baseline.sum() * keys * seconds))
    arriving = np.arange(keys if p.arrivals.any() else 0)
    causes = np.repeat([0, 1], [count, len(arriving)])
    types = _Choices(np.stack([p.baseline, p.arrivals])).draw(rng, causes)
    seeds = Sample(
        rng.uniform(0, seconds, len(types)),
        np.append(rng.integers(keys, size=count), arriving),
        types,
    )
    return with_descendants(p, rng, seeds, seconds)


def with_descendants(p: Parameters, rng: np.random.Generator, seeds: Sample, end: float) -> Sample:
    """`seeds`, and all that they set off before `end`."""
    size, rank = len(p.rates), p.rank
    # A child comes by one of its parent's own rates, or through one of its groups.
    routes = _Choices(np.hstack([p.own, p.source * p.mixing.sum(axis=(0, 2))]))
    crossings = _Choices(p.mixing.transpose(1, 0, 2).reshape(rank, size * rank))
    members = _Choices(p.target.T)

    generations, total = [seeds], float(len(seeds.time))
    while len((last := generations[-1]).time):
        children = rng.poisson(routes.totals[last.type])
        total = _bounded(total + children.sum())
        parents = np.repeat(np.arange(len(children)), children)
        types = last.type[parents]
        rate = routes.draw(rng, types)
        if (crossing := rate >= size).any():
            rate[crossing], group = np.divmod(crossings.draw(rng, rate[crossing] - size), rank)
            types[crossing] = members.draw(rng, group)
        times = last.time[parents] + rng.exponential(1 / p.rates[rate])
        in_time = times < end
        generations.append(Sample(times[in_time], last.key[parents][in_time], types[in_time]))
    return Sample.joined(generations)


def _bounded(events: float) -> float:
    if events > MAX_EVENTS:
        raise ExplosionError(
            f"This would make over {MAX_EVENTS:,} events. Simulate a shorter time or fewer keys."
        )
    return events
