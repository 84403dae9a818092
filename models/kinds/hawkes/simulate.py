"""Exact simulation by generations: baseline events, their children, and theirs in turn."""

from dataclasses import dataclass, replace

import numpy as np

from models.core.errors import ExplosionError
from models.kinds.hawkes.parameters import Parameters
from models.numerics.arrays import Bools, Floats, Ints, ratio

MAX_EVENTS = 50_000_000


@dataclass(frozen=True)
class Sample:
    """Simulated events, as columns."""

    time: Floats
    key: Ints
    type: Ints

    def take(self, chosen: Bools | Ints) -> "Sample":
        return Sample(self.time[chosen], self.key[chosen], self.type[chosen])

    @classmethod
    def joined(cls, parts: list["Sample"]) -> "Sample":
        """Merge samples into one, in time order."""
        columns = zip(*(vars(part).values() for part in parts), strict=True)
        whole = cls(*map(np.concatenate, columns))
        return whole.take(np.argsort(whole.time))


class Choices:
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
    """Simulate the events of `keys` average keys, whose histories start empty at time zero.

    If the parameters have arrivals, each key also gets one. Cascades consist of little else.
    """
    p = replace(p, baseline=p.mean_baseline).uncaused_starts()
    count = rng.poisson(bounded(p.baseline.sum() * keys * seconds))
    arriving = np.arange(keys if p.arrivals.any() else 0)
    causes = np.repeat([0, 1], [count, len(arriving)])
    types = Choices(np.stack([p.baseline, p.arrivals])).draw(rng, causes)
    times = rng.uniform(0, seconds, len(types))
    seeds = Sample(times, np.append(rng.integers(keys, size=count), arriving), types)
    if not p.real.all():
        starts = Sample(seeds.time[count:], arriving, 0 * arriving)
        seeds = Sample.joined([seeds, starts])
    sample = with_descendants(p, rng, seeds, seconds)
    return sample.take(p.real[sample.type] > 0)


def with_descendants(p: Parameters, rng: np.random.Generator, seeds: Sample, end: float) -> Sample:
    """Return `seeds` and all the events that they set off before `end`."""
    size, rank = len(p.rates), p.rank
    # A child comes by one of its parent's own rates, or through one of its groups.
    own, mixing = p.own.clip(0), p.mixing.clip(0)
    routes = Choices(np.hstack([own, p.source * mixing.sum(axis=(0, 2))]))
    crossings = Choices(mixing.transpose(1, 0, 2).reshape(rank, size * rank))
    members = Choices(p.target.T)

    generations, total = [seeds], float(len(seeds.time))
    while len(generations[-1].time):
        last = generations[-1]
        offspring = rng.poisson(routes.totals[last.type])
        total = bounded(total + offspring.sum())
        parents = np.repeat(np.arange(len(offspring)), offspring)
        types = last.type[parents]
        rate = routes.draw(rng, types)
        kernels = p.own[types] if p.tied else None
        crossing = rate >= size
        if crossing.any():
            cause = rate[crossing] - size
            rate[crossing], group = np.divmod(crossings.draw(rng, cause), rank)
            types[crossing] = members.draw(rng, group)
            if kernels is not None:
                kernels[crossing] = p.mixing[:, cause, group].T
        delays_s = rng.exponential(1 / p.rates[rate])
        children = Sample(last.time[parents] + delays_s, last.key[parents], types)
        kept = children.time < end
        if kernels is not None:
            # Drawn from the positive weights alone, so thin them by what the negative take away.
            parts = kernels * p.rates * np.exp(-np.outer(delays_s, p.rates))
            kept &= rng.random(len(kept)) * parts.clip(0).sum(axis=1) < parts.sum(axis=1)
        if not p.tied and (p.own < 0).any():
            kept &= ~(crossing & (types == last.type[parents])) | _survives(p, rng, types, rate)
        generations.append(children.take(kept))
    return Sample.joined(generations)


def _survives(p: Parameters, rng: np.random.Generator, types: Ints, rate: Ints) -> Bools:
    """Thin what a type does to itself through the groups, by as much as `own` is negative."""
    looped = np.einsum("uj,kji,ui->uk", p.source, p.mixing, p.target, optimize=True)
    return rng.random(len(types)) * looped[types, rate] >= -p.own[types, rate]


def bounded(events: float) -> float:
    if events > MAX_EVENTS:
        advice = "Simulate a shorter time or fewer keys."
        raise ExplosionError(f"This would make over {MAX_EVENTS:,} events. {advice}")
    return events
