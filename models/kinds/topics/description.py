"""Topics and authors as JSON data, in the user's names and in seconds."""

from typing import Any

import numpy as np

from models.core.describing import KERNEL, Chart, Listing, Presentation, cells, rounded, timescales
from models.kinds.hawkes.description import EXCITATION, INFLUENCE
from models.kinds.topics.parameters import Parameters
from models.kinds.topics.predictor import Predictor
from models.numerics.arrays import Floats, largest, ratio
from models.volume.basis import burst_rates, standard_scores

_DESCRIBED_AUTHORS = 100
_PUBLISHED_WORDS, _DESCRIBED_WORDS = 5, 12

_LISTINGS = (
    Listing(
        "topics",
        ("topic", "top words", "share of posts"),
        lambda topics, _: [(t["topic"], " ".join(t.get("words", "-")), t["share"]) for t in topics],
    ),
    Listing(
        "influencers",
        ("author", "posts that one of its own sets off"),
        lambda authors, _: [(each["author"], each["influence"]) for each in authors],
    ),
    Listing(
        "networks",
        ("a post on network", "sets off posts on", "by this share"),
        lambda data, _: cells({name: its["sets_off"] for name, its in data.items()}),
    ),
    EXCITATION,
)
_OF_AUTHORS = "How many posts of the column's author one of the row's sets off"
_CHARTS = KERNEL, INFLUENCE, Chart("matrix", "author_excitation", "Authors", _OF_AUTHORS)
PRESENTATION = Presentation(_LISTINGS, _CHARTS, ("author_excitation",))


def named(p: Parameters, words: int = _PUBLISHED_WORDS) -> list[dict[str, Any]]:
    if not p.lexicon:
        return [{"topic": name} for name in p.topics]
    tops = (list(each[:words]) for each in p.lexicon.top_words)
    return [{"topic": name, "words": top} for name, top in zip(p.topics, tops, strict=True)]


def trending(p: Parameters, recent: Floats, horizon_s: float) -> list[dict[str, Any]]:
    """The topics with more than their earlier share of the latest posts, the furthest first."""
    lately, ever = recent[:, burst_rates(p.weights.rates, horizon_s)].T
    earlier = (ever - lately).clip(0) + 0.5
    bursts, topics = standard_scores(lately, lately.sum() * earlier / earlier.sum()), named(p)
    rows = (row for row in np.argsort(-bursts, kind="stable") if bursts[row] > 0 and p.topics[row])
    return [topics[row] | {"burst": round(float(bursts[row]), 3)} for row in rows]


def influencers(p: Parameters, top: int) -> list[dict[str, Any]]:
    w = p.weights
    by_topic = _on_networks(p, w.factors.source @ w.offspring) * w.sway
    influence = (by_topic * w.taste).sum(axis=1)
    rows = (row for row in _named_rows(p, influence, top) if influence[row])
    return [{"author": p.authors[row], "influence": rounded(influence[row])} for row in rows]


def describe(predictor: Predictor) -> dict[str, Any]:
    p, w, cross = predictor.p, predictor.p.weights, predictor.cross_excitation
    real = np.flatnonzero([bool(name) for name in p.topics])
    shares, topics = ratio(p.volume, p.volume.sum()), named(p, _DESCRIBED_WORDS)
    busiest = np.sort(_named_rows(p, predictor.usual.sum(axis=(0, 2)), _DESCRIBED_AUTHORS))
    kernels = [timescales(w.rates, kernel) for kernel in w.kernel]
    sets_off = ratio(w.crossing, w.crossing.sum(axis=1, keepdims=True)).tolist()
    networks = {
        name: {"timescales": kernel, "sets_off": dict(zip(p.networks, row, strict=True))}
        for name, kernel, row in zip(p.networks, kernels, sets_off, strict=True)
    }
    return {
        "authors": sum(map(bool, p.authors)),
        "rank": w.rank,
        "branching_ratio": predictor.branching_ratio,
        "self_excitation": float(w.own.sum()),
        "baseline_per_second": float(predictor.baseline.sum()),
        "timescales": timescales(w.rates, w.own + shares @ cross.sum(axis=2).T),
        "seasons": ratio((w.sizes * w.baseline) @ w.seasons, w.sizes @ w.baseline).tolist(),
        **({"concentration": p.lexicon.concentration} if p.lexicon else {}),
        **({"networks": networks} if len(networks) > 1 else {}),
        "topics": [topics[row] | {"share": float(shares[row])} for row in real],
        "excitation": _table(p.topics, real, cross.sum(axis=0)[np.ix_(real, real)]),
        "influencers": influencers(p, _DESCRIBED_AUTHORS),
        "author_excitation": _table(p.authors, busiest, _between_authors(p, busiest)),
    }


def _on_networks(p: Parameters, by_channel: Floats) -> Floats:
    """Average `[channel, author, ...]` over the last period's networks, as each author posts."""
    w, count = p.weights, len(p.networks)
    weights = w.presence * w.strength[-count:].sum(axis=1)
    return np.einsum("jm,mj...->j...", weights, by_channel[-count:])


def _between_authors(p: Parameters, rows: Any) -> Floats:
    w, f = p.weights, p.weights.factors
    by_topics = ((w.taste * w.sway) @ f.between) @ w.appeal[rows].T
    return _on_networks(p, by_topics * (f.source @ f.target[:, rows].swapaxes(1, 2)))[rows]


def _named_rows(p: Parameters, scores: Floats, top: int) -> Any:
    rows = np.flatnonzero([bool(name) for name in p.authors])
    return rows[largest(scores[rows], top)]


def _table(names: tuple[str, ...], rows: Any, values: Floats) -> dict[str, dict[str, float]]:
    chosen = [names[row] for row in rows]
    cells = (dict(zip(chosen, row, strict=True)) for row in values.tolist())
    return dict(zip(chosen, cells, strict=True))
