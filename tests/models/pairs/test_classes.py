"""Groups in contacts that the model could not have made: undirected, bursty and uneven."""

from collections import Counter

import numpy as np
import pytest

from models.fitting.grouping import graph_of, joined_circles
from tests.support.worlds import START, fitted, settings_for


def contacts(classes, size, inside, outside):
    """Pupil `n` is in class `n // size`. A contact names the lower number first, every 20 s."""
    rng, ends = np.random.default_rng(0), np.array(np.triu_indices(classes * size, 1))
    activity = rng.lognormal(0, 0.3, classes * size)[ends].prod(axis=0)
    chances = np.where(ends[0] // size == ends[1] // size, inside, outside) * activity
    ends = ends[:, rng.random(len(chances)) < chances]
    ends = np.repeat(ends, rng.geometric(0.4, ends.shape[1]), axis=1)
    lengths = rng.zipf(2.5, ends.shape[1]).clip(max=50)
    ticks = np.concatenate([rng.integers(4_000) + np.arange(length) for length in lengths])
    order = np.argsort(ticks, kind="stable")
    key, peer = np.repeat(ends, lengths, axis=1)[:, order].astype(str).astype(object)
    return {"time": START + 20.0 * ticks[order], "key": key, "peer": peer}


@pytest.mark.parametrize(
    ("classes", "size", "inside", "outside"),
    [(14, 14, 0.7, 0.01), (3, 50, 0.6, 0.02)],
    ids=["many small ones are not lumped", "large ones are not split"],
)
def test_classes_are_found(classes, size, inside, outside):
    settings = settings_for("pairs", timescales=["16s", "1d"], window="7d", key_ttl="7d")
    found = fitted(settings, [contacts(classes, size, inside, outside)]).describe()["membership"]
    assert len(set(found.values())) == classes
    cells = Counter((int(pupil) // size, group) for pupil, group in found.items())
    assert sum(count for _, count in cells.most_common(classes)) > 0.98 * len(found)


@pytest.mark.parametrize(
    ("own", "sibling", "other", "left"),
    [(10, 5, 0.2, 4), (10, 2, 0.001, 8), (10, 5, 3, 8), (0.1, 10, 0.2, 8)],
    ids=["circles", "neighbours", "faint groups", "buyers and sellers"],
)
def test_only_circles_of_one_community_are_joined(own, sibling, other, left):
    weights = other + np.kron(np.eye(4), np.array([[own, sibling], [sibling, own]]) - other)
    groups, ends = np.arange(80) // 10, np.indices((80, 80)).reshape(2, -1)
    graph = graph_of(*ends, weights[tuple(groups[ends])], 80)
    assert joined_circles(graph, groups).tolist() == (groups * left // 8).tolist()
