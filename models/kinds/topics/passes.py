"""The passes over posts. The forward one serves both the live state and a refit."""

from typing import NamedTuple

import numpy as np

from models.numerics.arrays import Array, Bools, Floats, Ints
from models.numerics.kernels import decayed, inlined, kernel

BASELINE, OWN, OTHERS = range(3)


class Posts(NamedTuple):
    """In time order, by their rows in the weights."""

    times: Floats
    lives: Ints
    authors: Ints
    networks: Ints
    channels: Ints
    seasons: Ints
    topics: Ints
    shares: Floats
    """With `topics`, `[post, n]`: the main parts of its mix."""

    def take(self, rows: Bools | slice) -> "Posts":
        return Posts._make(column[rows] for column in self)


class Factors(NamedTuple):
    """The weights by channel, and for only the rates that are in use."""

    own_rates: Floats
    own_firing: Floats
    rates: Floats
    firing: Floats
    """`[channel, network, rate]`"""
    target: Floats
    source: Floats
    between: Floats
    baseline: Floats
    taste: Floats
    presence: Floats
    seasons: Floats
    appeal: Floats
    sway: Floats


class DecayedSums(NamedTuple):
    """Rows of `counts[row, rate, column]`, each as of its time.

    What came at exactly that time waits after the last rate, so as not to excite its equals.
    """

    counts: Floats
    times: Floats

    @classmethod
    def empty(cls, rows: int, rates: Floats, columns: int) -> "DecayedSums":
        return cls(np.zeros((rows, len(rates) + 1, columns)), np.full(rows, -np.inf))

    def at(self, rows: Ints, rates: Floats, now: float) -> Floats:
        counts, ages_s = self.counts[rows], (now - self.times[rows]).clip(0)
        left = np.exp(-np.outer(ages_s, rates).clip(max=100))
        return (counts[:, :-1] + counts[:, -1:]).clip(0) * left[:, :, None]


class Found(NamedTuple):
    """Expected counts, but for `inverses`. The last two are filled only if they have rows."""

    causes: Floats
    """`[post, n, cause]`"""
    inverses: Floats
    """`[post, n]`: the share and the appeal, over the intensity."""
    own: Floats
    caused: Floats
    """Like `firing`."""
    between: Floats
    target: Floats
    intensities: Array
    """`[post, topic]`"""

    @classmethod
    def zeros(cls, posts: Posts, f: Factors, *, authors: bool, topics: bool = False) -> "Found":
        return cls(
            np.zeros((*posts.topics.shape, 3)),
            np.zeros(posts.topics.shape),
            np.zeros_like(f.own_firing),
            np.zeros_like(f.firing),
            np.zeros_like(f.between),
            np.zeros_like(f.target if authors else f.target[:0]),
            np.zeros((len(posts.times) * topics, f.taste.shape[1])),
        )


@inlined
def _reach(faded: DecayedSums, row: int, time: float, rates: Floats) -> None:
    counts, times = faded
    if time > times[row]:
        for r in range(len(rates)):
            left = decayed(rates[r] * (time - times[row]))
            for column in range(counts.shape[2]):
                count = (counts[row, r, column] + counts[row, len(rates), column]) * left
                counts[row, r, column] = count if count > 1e-30 else 0.0
        for column in range(counts.shape[2]):
            counts[row, len(rates), column] = 0.0
        times[row] = time


@inlined
def _put(
    faded: DecayedSums, row: int, time: float, rates: Floats, column: int, amount: float
) -> None:
    counts, times = faded
    if time == times[row]:
        counts[row, len(rates), column] += amount
    else:
        for r in range(len(rates)):
            counts[row, r, column] += amount * decayed(rates[r] * (times[row] - time))


@kernel
def add(
    faded: DecayedSums, rates: Floats, rows: Ints, times: Floats, columns: Ints, amounts: Floats
) -> None:
    """Count `amounts[i, n]` into `columns[i, n]` of `rows[i]`."""
    for i in range(len(times)):
        _reach(faded, rows[i], times[i], rates)
        for n in range(columns.shape[1]):
            _put(faded, rows[i], times[i], rates, columns[i, n], amounts[i, n])


@kernel
def forward(posts: Posts, f: Factors, own: DecayedSums, shared: DecayedSums, found: Found) -> float:
    """Explain each post and count it in. Returns the log-intensities, summed by the mixes.

    `own` has a row of topics for each life, and `shared` one row of `[channel, group, topic]`.
    """
    times, lives, authors, networks, channels, seasons, topics, shares = posts
    count, _, rank = f.target.shape
    size, width, logs = len(f.rates), f.taste.shape[1], 0.0
    state = shared.counts[0].reshape(size + 1, count, rank, width)
    pulled, asked = np.empty((count, width)), np.empty((count, width))
    for e in range(len(times)):
        time, life, i, network = times[e], lives[e], authors[e], networks[e]
        _reach(own, life, time, f.own_rates)
        _reach(shared, 0, time, f.rates)
        for h in range(count):
            for c in range(width):
                pulled[h, c], asked[h, c] = 0.0, 0.0
            for r in range(size):
                for g in range(rank):
                    weight = f.firing[h, network, r] * f.target[h, i, g]
                    for c in range(width):
                        pulled[h, c] += weight * state[r, h, g, c]

        present, steady = f.presence[i, network], f.baseline[i] * f.seasons[i, seasons[e]]
        for n in range(-width if len(found.intensities) else 0, topics.shape[1]):
            k, itself, others = topics[e, n] if n >= 0 else n + width, 0.0, 0.0
            for r in range(len(f.own_rates)):
                itself += f.own_firing[r] * own.counts[life, r, k]
            for h in range(count):
                for c in range(width):
                    others += pulled[h, c] * f.between[h, c, k]
            parts = present * steady * f.taste[i, k], present * itself, f.appeal[i, k] * others
            intensity = parts[BASELINE] + max(parts[OWN] + parts[OTHERS], 0.0)
            if n < 0:
                found.intensities[e, k] = intensity
                continue
            logs, inverse = logs + shares[e, n] * np.log(intensity), shares[e, n] / intensity
            for cause in range(3):
                found.causes[e, n, cause] = parts[cause] * inverse
            for r in range(len(f.own_rates)):
                found.own[r] += present * inverse * f.own_firing[r] * own.counts[life, r, k]
            inverse = found.inverses[e, n] = inverse * f.appeal[i, k]
            for h in range(count):
                for c in range(width):
                    asked[h, c] += inverse * f.between[h, c, k]
                    found.between[h, c, k] += inverse * f.between[h, c, k] * pulled[h, c]

        for h in range(count):
            for r in range(size):
                for g in range(rank):
                    caused = 0.0
                    for c in range(width):
                        caused += asked[h, c] * state[r, h, g, c]
                    caused *= f.firing[h, network, r] * f.target[h, i, g]
                    found.caused[h, network, r] += caused
                    if len(found.target):
                        found.target[h, i, g] += caused
        for n in range(topics.shape[1]):
            h, c = channels[e], topics[e, n]
            _put(own, life, time, f.own_rates, c, shares[e, n])
            for g in range(rank):
                amount = shares[e, n] * f.sway[i, c] * f.source[h, i, g]
                _put(shared, 0, time, f.rates, (h * rank + g) * width + c, amount)
    return logs


@kernel
def backward(posts: Posts, f: Factors, inverses: Floats, lifts: Floats) -> tuple[Floats, Floats]:
    """The expected children of each part of `source` and of `sway`.

    If `lifts[post, topic]` has rows, it gets those that the post would have on that topic alone.
    """
    times, _, authors, networks, channels, _, topics, shares = posts
    count, _, rank = f.target.shape
    size, width = len(f.rates), f.taste.shape[1]
    by_source, by_sway = np.zeros_like(f.source), np.zeros_like(f.sway)
    ahead, asked = np.zeros((size, count, rank, width)), np.empty((count, width))
    counted = len(times)
    for e in range(len(times) - 1, -1, -1):
        if e + 1 < len(times) and times[e] < times[e + 1]:
            for later in range(e + 1, counted):
                for h in range(count):
                    for c in range(width):
                        asked[h, c] = 0.0
                        for n in range(topics.shape[1]):
                            asked[h, c] += inverses[later, n] * f.between[h, c, topics[later, n]]
                    for r in range(size):
                        for g in range(rank):
                            weight = (
                                f.firing[h, networks[later], r] * f.target[h, authors[later], g]
                            )
                            for c in range(width):
                                ahead[r, h, g, c] += weight * asked[h, c]
            counted, flat = e + 1, ahead.reshape(size, count * rank * width)
            for r in range(size):
                left = decayed(f.rates[r] * (times[e + 1] - times[e]))
                for column in range(flat.shape[1]):
                    flat[r, column] = flat[r, column] * left if flat[r, column] > 1e-30 else 0.0

        h, j = channels[e], authors[e]
        for n in range(-width if len(lifts) else 0, topics.shape[1]):
            c = topics[e, n] if n >= 0 else n + width
            for g in range(rank):
                children = 0.0
                for r in range(size):
                    children += ahead[r, h, g, c] * f.source[h, j, g] * f.sway[j, c]
                if n < 0:
                    lifts[e, c] += children
                else:
                    by_source[h, j, g] += shares[e, n] * children
                    by_sway[j, c] += shares[e, n] * children
    return by_source, by_sway
