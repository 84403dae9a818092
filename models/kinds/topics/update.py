"""The closed-form steps: each weight in turn becomes its expected count over its exposure."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from models.core.events import NO_NAME
from models.core.statistics import Sums
from models.fitting.priors import Peers
from models.kinds.topics.parameters import Parameters
from models.kinds.topics.weights import Weights
from models.numerics.arrays import Floats, ratio

BETWEEN = Peers((2, 3), events=0.2)

_PRIOR_POSTS = 1.0
"""Childless posts that are assumed, so that a few close together do not look explosive."""
_TINY = 1e-9
_GUESSED_BRANCHING = 0.3

Counts = dict[str, Floats]
"""Expected counts for the rates in use, under their names in `ForwardResult`."""


def with_strengths(w: Weights, counts: Counts, own_exposure: Floats, exposure: Floats) -> Weights:
    """Take an MM step in the weights that belong to no single author."""
    own, used = np.zeros_like(w.own), w.used
    own[w.own_used] = (counts["own"] + _TINY) / (own_exposure[w.own_used] + _PRIOR_POSTS)

    exposed = np.einsum("rhgc,hr,hgk->hck", exposure, w.strength[:, used], w.reach, optimize=True)
    pooled = w.pooled(counts["between"], w.between), w.pooled(exposed, w.between)
    between = BETWEEN.stepped(w.between, *pooled)
    w = replace(w, own=own, between=between / between.sum(axis=-1).mean())

    like = w.crossing[None]
    caused = w.pooled(counts["caused"], like)[0] + _TINY
    exposed = w.pooled(np.einsum("rhgc,hgc->hr", exposure, w.offspring), like)[0] + _PRIOR_POSTS
    crossing = caused.sum(axis=2) / (exposed @ w.kernel[:, used].T)
    kernel = np.zeros_like(w.kernel)
    kernel[:, used] = caused.sum(axis=0) / (crossing.T @ exposed)
    sizes = kernel.sum(axis=1)
    return replace(w, crossing=crossing * sizes, kernel=kernel / sizes[:, None])


def update(w: Weights, sums: Sums) -> Weights:
    """Step from the window's statistics. Of authors' weights, only the baselines' level moves."""
    counts = {name: sums.total(name).clip(0) for name in ("own", "caused", "between")}
    expected = (w.sizes * w.baseline) @ w.seasons @ sums.total("seasons")
    level = (sums.total("baseline") + _PRIOR_POSTS) / (expected + _PRIOR_POSTS)
    w = with_strengths(w, counts, sums.total("spent").clip(0), sums.total("exposure").clip(0))
    return replace(w, baseline=w.baseline * level)


def busiest(names: Sequence[str], posts: Floats, most: int) -> list[str]:
    """Return the `most` busiest topics in the order of their names, then one for all others."""
    ranked = sorted(zip(-posts, names, strict=True))[:most]
    return [*sorted(name for count, name in ranked if count), NO_NAME]


def guess(rates: Floats, most_topics: int, sums: Sums) -> Parameters:
    """Guess parameters that match the observed rate, with excitation by own posts only."""
    events, seconds = float(sums.total("events")), float(sums.total("seconds"))
    used = rates >= min(4 / (seconds + 1), rates[0])
    own = _GUESSED_BRANCHING * used / used.sum()
    left = max(events - own @ sums.total("spent"), events / 4)
    crowd = max(float(sums.total("key_seconds")) / (seconds + 1e-9), 1.0)
    baseline = left / (seconds + 1 + 3_600 / (1 + events) ** 2) / crowd

    topics = busiest(sums.types, sums.by_type["posts"], most_topics)
    rows = [topics.index(name) if name in topics else -1 for name in sums.types]
    taste = np.full(len(topics), 0.5)
    np.add.at(taste, rows, sums.by_type["posts"])
    w = Weights.plain(rates, np.array([baseline]), ratio(taste, taste.sum())[None], own)
    return Parameters.of(replace(w, crowd=crowd), topics)
