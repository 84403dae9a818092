"""Simulates posts generation by generation, in the graph's last period and without seasons."""

from dataclasses import replace

import numpy as np

from models.core.events import NO_NAME, Simulated, hashed, word_ids
from models.fitting.grouping import Founding, Labels
from models.kinds.hawkes.simulate import Choices, bounded
from models.kinds.topics.parameters import Parameters
from models.kinds.topics.text.lexicon import Lexicon
from models.kinds.topics.weights import Weights
from models.numerics.arrays import Array, Floats, Ints

_WORDS_PER_POST = 8
_EXAMPLE = {
    "food": "bread soup oven recipe salt dinner garlic bake",
    "music": "song album guitar concert band drums chorus tour",
    "sport": "match goal team coach league score season final",
    "travel": "train flight hotel beach ticket map luggage border",
}

_Generation = tuple[Array, ...]
"""Times, authors, topics and networks."""


def example(rates: Floats, from_text: bool) -> Parameters:
    """Return two cliques of twelve authors, and four topics that excite each other."""
    rows, count = np.arange(25), len(_EXAMPLE)
    authors, kernel = tuple(f"member{row}" for row in rows[:-1]), np.eye(len(rates))
    taste = np.hstack([1 + 4 * np.eye(count)[rows // 2 % count], np.full((25, 1), 1e-6)])
    between = np.pad(0.6 * np.eye(count) + 0.4 * np.roll(np.eye(count), 1, 1), (0, 1)) + 1e-6
    width = count + (not from_text)
    taste = taste[:, :width] / taste[:, :width].sum(axis=1, keepdims=True)
    cliques = (0.01 + np.eye(2)[rows % 2])[None, None]
    w = replace(
        Weights.plain(rates, np.full(25, 0.003), taste, 0.15 * kernel[min(2, len(rates) - 1)]),
        target=cliques / 12,
        source=cliques * (0.5 + rows / 23)[:, None],
        between=between[None, None, :width, :width],
        crossing=np.full((1, 1), 0.4),
        kernel=kernel[None, min(1, len(rates) - 1)],
    )
    volume = (w.sizes * w.baseline) @ taste / 0.45
    p = Parameters(w, np.tile(volume / 2, (1, 2, 1)), volume, (*_EXAMPLE, NO_NAME), hashed(authors))
    p = replace(p, authors=authors, founding=Founding())
    if not from_text:
        return p
    words = tuple(" ".join(_EXAMPLE.values()).split())
    shares = np.repeat(np.eye(count) + 0.02, len(words) // count, axis=0)
    lexicon = Lexicon(word_ids(words), words, shares / shares.sum(axis=0), taste, 1.0)
    labels = Labels(np.arange(count), count)
    return replace(p, topics=tuple(map(str, range(count))), lexicon=lexicon, labels=labels)


def simulate(p: Parameters, rng: np.random.Generator, seconds: float) -> Simulated:
    w = p.weights
    total = bounded(float(w.sizes @ w.baseline) * seconds)
    seeds = np.repeat(np.arange(len(w.baseline)), rng.poisson(w.sizes * w.baseline * seconds))
    drawn = (Choices(shares).draw(rng, seeds) for shares in (w.taste, w.presence))
    generations: list[_Generation] = [(rng.uniform(0, seconds, len(seeds)), seeds, *drawn)]
    while len(generations[-1][0]):
        last = generations[-1]
        children = zip(_own_children(w, last, rng), _others_children(w, last, rng), strict=True)
        times, authors, topics, networks = map(np.concatenate, children)
        kept, total = times < seconds, bounded(total + len(times))
        generations.append((times[kept], authors[kept], topics[kept], networks[kept]))
    times, *rows = map(np.concatenate, zip(*generations, strict=True))
    authors, topics, networks = (column[np.argsort(times)] for column in rows)
    columns = {
        "key": _named((*p.authors, ""), "author")[authors],
        "type": _named(p.topics, "topic")[topics],
        "feature0": _named(p.networks, "network")[networks],
    }
    return Simulated(np.sort(times), columns | {"text": _texts(p.lexicon, topics, rng)})


def _own_children(w: Weights, parents: _Generation, rng: np.random.Generator) -> _Generation:
    rows = np.repeat(np.arange(len(parents[0])), rng.poisson(w.own.sum(), len(parents[0])))
    delays_s = rng.exponential(1 / w.rates[Choices(w.own[None]).draw(rng, 0 * rows)])
    authors = parents[1][rows]
    networks = Choices(w.presence).draw(rng, authors)
    return parents[0][rows] + delays_s, authors, parents[2][rows], networks


def _others_children(w: Weights, parents: _Generation, rng: np.random.Generator) -> _Generation:
    (times, authors, topics, networks), f = parents, w.factors
    channels = len(w.strength) - len(w.crossing) + networks
    means = f.source[channels, authors] * w.offspring[channels, :, topics]
    means *= (w.sway[authors, topics] * w.strength[channels].sum(axis=1))[:, None]
    rows, groups = np.divmod(np.repeat(np.arange(means.size), rng.poisson(means).ravel()), w.rank)
    channels = channels[rows]
    odds = f.between[channels, topics[rows]] * w.reach[channels, groups]
    topics = Choices(odds).draw(rng, np.arange(len(rows)))
    ways, which = np.unique([channels, groups, topics], axis=1, return_inverse=True)
    responders = Choices(f.target[ways[0], :, ways[1]] * w.appeal[:, ways[2]].T * w.sizes)
    networks = Choices(w.crossing).draw(rng, networks[rows])
    delays_s = rng.exponential(1 / w.rates[Choices(w.kernel).draw(rng, networks)])
    return times[rows] + delays_s, responders.draw(rng, which.ravel()), topics, networks


def _texts(lexicon: Lexicon | None, topics: Ints, rng: np.random.Generator) -> Array:
    if not (lexicon and lexicon.spellings):
        return np.full(len(topics), "", object)
    words = Choices(lexicon.shares.T).draw(rng, np.repeat(topics, _WORDS_PER_POST))
    spelled = np.array(lexicon.spellings, object)[words].reshape(-1, _WORDS_PER_POST)
    return np.array([*map(" ".join, spelled)], object)


def _named(names: tuple[str, ...], stem: str) -> Array:
    return np.array([name or f"{stem}{row}" for row, name in enumerate(names)], object)
