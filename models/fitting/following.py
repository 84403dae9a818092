"""Builds a graph of who tends to post just after whom, in which to find groups."""

import numpy as np

from models.fitting.grouping import Graph, graph_of
from models.numerics.arrays import Floats, Ints, floats, ints
from models.numerics.kernels import decayed, kernel

_NEAREST = 8
_MOST_EVENTS = 400_000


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
