"""Feeds with a known truth, from outside the models' own families, and their form for each kind."""

from dataclasses import dataclass

import numpy as np
from scipy.stats import lognorm

from models.durations import DAY, HOUR

MIDNIGHT = 20_000 * DAY
"""Where feeds start."""

MODELS = {
    "hawkes": {"events": {"source": "s", "key": "key", "type": "type"}},
    "communities": {"events": {"source": "s", "key": "key", "type": "type"}},
    "pairs": {"events": {"source": "s", "sender": "key", "receiver": "peer"}},
    "topics": {"events": {"source": "s", "author": "key", "topic": "type"}},
    "counts": {
        "events": {"source": "s", "key": "key", "count": "value"},
        "interval": "1m",
        "missing_intervals": "zero",
    },
    "conversion": {
        "clicks": {"source": "s", "key": "key", "id": "id"},
        "conversions": {"source": "orders", "key": "key", "click_id": "click_id"},
    },
}
"""For each kind: no more than what says how to read a `Feed`."""
CONVERSION_RATE, CONVERSION_DELAY_S = 0.2, 120.0
VISIT_EVENTS, VISIT_GAPS = 5, lognorm(0.8, scale=20.0)


@dataclass(frozen=True)
class Feed:
    """Events in time order, with seconds since `MIDNIGHT` and numbers for keys and types."""

    times: np.ndarray
    keys: np.ndarray
    types: np.ndarray

    @classmethod
    def of(cls, times, keys, types=None):
        order = np.argsort(times, kind="stable")
        types = np.random.default_rng(0).integers(2, size=len(times)) if types is None else types
        return cls(times[order], keys[order], types[order])

    def __add__(self, other):
        return self.of(*map(np.append, vars(self).values(), vars(other).values()))

    def where(self, kept):
        return Feed(self.times[kept], self.keys[kept], self.types[kept])

    def columns(self, kind):
        """By input: the columns that `MODELS[kind]` maps."""
        times, keys = MIDNIGHT + self.times, named("k", self.keys)
        if kind == "counts":
            cells, counts = np.unique([times // 60, self.keys], axis=1, return_counts=True)
            return [{"time": cells[0] * 60, "key": named("k", cells[1]), "value": counts * 1.0}]
        if kind == "pairs":
            return [{"time": times, "key": keys, "peer": named("k", self.keys ^ 1)}]
        if kind != "conversion":
            return [{"time": times, "key": keys, "type": named("t", self.types)}]
        rng, ids = np.random.default_rng(0), named("c", np.arange(len(times)))
        later = times + rng.exponential(CONVERSION_DELAY_S, len(times))
        rows = np.flatnonzero((rng.random(len(times)) < CONVERSION_RATE) & (later < times[-1]))
        rows = rows[np.argsort(later[rows])]
        orders = {"time": later[rows], "key": keys[rows], "click_id": ids[rows]}
        return [{"time": times, "key": keys, "id": ids}, orders]


def named(prefix, numbers):
    distinct, which = np.unique(numbers, return_inverse=True)
    return np.array([f"{prefix}{int(number)}" for number in distinct], object)[which]


def poisson(rng, rates, end_s, start_s=0.0, first_key=0):
    """Each key has events at its own constant rate."""
    keys = np.repeat(np.arange(len(rates)), rng.poisson(np.multiply(rates, end_s - start_s)))
    return Feed.of(rng.uniform(start_s, end_s, len(keys)), first_key + keys)


def with_offspring(rng, feed, children, delay_s):
    """Add descendants of the same key and type. `children(feed)` is each event's mean number."""
    whole, end_s = feed, feed.times[-1]
    while len(feed.times):
        feed = feed.where(np.repeat(np.arange(len(feed.times)), rng.poisson(children(feed))))
        times = feed.times + rng.exponential(delay_s, len(feed.times))
        feed = Feed(times, feed.keys, feed.types).where(times < end_s)
        whole += feed
    return whole


def by_night_and_day(feed):
    """An excitation that is 0.8 from six to eighteen, and 0.2 otherwise."""
    return np.where((feed.times - 6 * HOUR) % DAY < 12 * HOUR, 0.8, 0.2)


def zipf(keys, per_s):
    """Rates by key."""
    sizes = 1 / np.arange(1, keys + 1)
    return sizes * per_s / sizes.sum()


def one_off(rng, per_s, end_s):
    """Every event has a key of its own."""
    times = rng.uniform(0, end_s, rng.poisson(per_s * end_s))
    return Feed.of(times, 10**7 + 2 * np.arange(len(times)))


def visits(rng, rates, end_s):
    """Each user comes at its own rate for a visit of a few events, some half a minute apart."""
    starts = poisson(rng, rates, end_s)
    lengths = rng.geometric(1 / VISIT_EVENTS, len(starts.times))
    which = np.repeat(np.arange(len(lengths)), lengths)
    waited = np.cumsum(VISIT_GAPS.rvs(len(which), random_state=rng))
    times = starts.times[which] + waited - waited[np.cumsum(lengths) - lengths][which]
    feed = Feed.of(times, starts.keys[which])
    return feed.where(feed.times < end_s)
