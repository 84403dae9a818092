"""Example parameters: two cliques of twelve authors, and four topics that excite each other."""

from dataclasses import replace

import numpy as np

from models.core.events import NO_NAME, hashed, word_ids
from models.fitting.grouping import Founding, Labels
from models.kinds.topics.parameters import Parameters
from models.kinds.topics.text.lexicon import Lexicon
from models.kinds.topics.weights import Weights
from models.numerics.arrays import Floats

_WORDS = {
    "food": "bread soup oven recipe salt dinner garlic bake",
    "music": "song album guitar concert band drums chorus tour",
    "sport": "match goal team coach league score season final",
    "travel": "train flight hotel beach ticket map luggage border",
}


def example(rates: Floats, from_text: bool) -> Parameters:
    rows, count = np.arange(25), len(_WORDS)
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
    p = Parameters(w, np.tile(volume / 2, (1, 2, 1)), volume, (*_WORDS, NO_NAME), hashed(authors))
    p = replace(p, authors=authors, founding=Founding())
    if not from_text:
        return p
    words = tuple(" ".join(_WORDS.values()).split())
    shares = np.repeat(np.eye(count) + 0.02, len(words) // count, axis=0)
    lexicon = Lexicon(word_ids(words), words, shares / shares.sum(axis=0), taste, 1.0)
    labels = Labels(np.arange(count), count)
    return replace(p, topics=tuple(map(str, range(count))), lexicon=lexicon, labels=labels)
