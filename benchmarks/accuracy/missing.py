"""Hiding parties of messages, and how often the true one is among the first candidates."""

from collections.abc import Iterator, Sequence
from concurrent.futures import Executor
from dataclasses import replace
from pathlib import Path
from typing import Any, get_args

import numpy as np

from benchmarks.accuracy.fitting import filled_shard, history_of, read_log
from benchmarks.accuracy.pairs import MESSAGES, messages
from benchmarks.rows import Row
from models.durations import DAY
from models.kinds.pairs.missing.methods import Method
from models.numerics.arrays import Array, Floats, Ints
from streamer.config.pipeline import model_settings

METHODS, TOPS = get_args(Method), np.array([1, 2, 3, 5, 10])
TABLE_15 = {
    "dense": {
        "modes": (1.0, 1.9, 2.7, 4.3, 7.9),
        "nearest": (21.4, 36.5, 47.0, 59.3, 69.0),
        "ssb": (27.4, 41.6, 50.6, 61.0, 69.7),
        "mrl": (26.4, 40.9, 49.6, 57.9, 61.9),
    },
    "sparse": {
        "modes": (4.5, 8.6, 12.4, 20.1, 37.7),
        "nearest": (36.9, 55.5, 65.0, 72.6, 78.8),
        "ssb": (40.8, 57.5, 65.8, 73.0, 79.6),
        "mrl": (39.8, 55.9, 62.0, 63.6, 64.9),
    },
    "pseudosparse": {
        "modes": (1.5, 2.8, 4.2, 6.7, 12.5),
        "nearest": (17.9, 31.4, 41.5, 54.7, 67.6),
        "ssb": (23.7, 36.8, 45.8, 57.0, 68.3),
        "mrl": (23.0, 36.2, 45.1, 54.9, 61.5),
    },
}
_MEMBERS, _DAYS, _RUNS, _HIDDEN = 22, 361, 40, 0.02
_BRANCHING, _DECAY = 0.5, 6.0


def hits(
    settings: dict[str, Any], events: dict[str, Array], rows: Ints, parties: Sequence[str]
) -> Floats:
    """`[method, top]`, in percent. Two hidden parties count as found in either order."""
    truths = [set(each) for each in zip(*(events[party][rows] for party in parties), strict=True)]
    events = {name: column.copy() for name, column in events.items()}
    for party in parties:
        events[party][rows] = ""
    events["time"] += np.arange(len(events["time"])) * 1e-6  # So that the order stays.
    history = history_of(
        filled_shard(blank := model_settings(settings), [events], events["time"][-1])
    )
    model, shares = blank.model().fit([history]), []
    for method in METHODS:
        asked = {"missing_parties": method, "top": 2 * int(TOPS[-1])}
        records = replace(model, settings=blank.model_copy(update=asked)).attribute(
            history.batch.events, rows, history.members
        )
        ranks = [*map(_rank, records, truths)]
        shares.append(100 * (np.c_[ranks] <= TOPS).mean(axis=0))
    return np.array(shares)


def toy_run(network: str, seed: int) -> Floats:
    rng, pairs = np.random.default_rng(seed), np.column_stack(np.triu_indices(_MEMBERS, 1))
    linked = np.isin(pairs[:, 1] - pairs[:, 0], [1, _MEMBERS // 2, _MEMBERS - 1])
    rates = np.where(linked & (network != "dense"), 0.1, 0.03 * (network != "sparse"))
    born = np.repeat(np.arange(len(pairs)), rng.poisson(rates * _DAYS))
    generations = [(rng.uniform(0, _DAYS, len(born)), born)]
    while len((last := generations[-1])[0]):
        parents = np.repeat(np.arange(len(last[0])), rng.poisson(_BRANCHING, len(last[0])))
        delays = rng.exponential(1 / _DECAY, len(parents))
        generations.append((last[0][parents] + delays, last[1][parents]))
    times, which = map(np.concatenate, zip(*generations, strict=True))
    order = np.argsort(times)[: (times < _DAYS).sum()]
    names = pairs[which[order]].astype(str).astype(object)
    events = {"time": times[order] * DAY, "key": names[:, 0], "peer": names[:, 1]}
    settings = {"excitation": ["self"], "kernel": "exponential", "timescales": ["10m", "30d"]}
    hidden = np.flatnonzero(rng.random(len(order)) < _HIDDEN)
    return hits(MESSAGES | settings, events, hidden, ("key", "peer"))


def toys(pool: Executor) -> Iterator[Row]:
    for network, paper in TABLE_15.items():
        found = np.mean(list(pool.map(toy_run, [network] * _RUNS, range(_RUNS))), axis=0)
        for method, ours in zip(METHODS, found, strict=True):
            row = Row(f"Zipkin 15, {network}", f"`{method}`, top 1 / 2 / 3 / 5 / 10", _listed(ours))
            if theirs := paper.get(method):
                met = bool((np.abs(ours - theirs) <= 4).all())
                row = replace(row, beside=f"paper {_listed(theirs)}", target="within 4", met=met)
            yield row


def college_run(data: Path, share: float) -> Floats:
    events = messages(read_log(data, "college_messages"))
    hidden = np.flatnonzero(np.random.default_rng(0).random(len(events["time"])) < share)
    return hits(MESSAGES, events, hidden, ("key",))[:, np.isin(TOPS, [1, 5])]


def college(pool: Executor, data: Path) -> Iterator[Row]:
    shares = 0.05, 0.1, 0.2
    for share, found in zip(shares, pool.map(college_run, [data] * 3, shares), strict=True):
        others = dict(zip(METHODS, found, strict=True))
        ours = others.pop("posterior")
        yield Row(
            f"college_messages, {share:.0%} of senders hidden",
            "top 1 / 5",
            _listed(ours),
            ", ".join(f"`{method}` {_listed(its)}" for method, its in others.items()),
            "`nearest`",
            bool((ours >= others["nearest"]).all()),
        )


def _rank(record: dict[str, Any], truth: set[str]) -> float:
    named = (
        frozenset(v for v in each.values() if isinstance(v, str)) for each in record["candidates"]
    )
    ranked = list(dict.fromkeys(named))
    return ranked.index(truth) + 1 if truth in ranked else np.inf


def _listed(values: Sequence[float]) -> str:
    return " / ".join(f"{value:.1f}" for value in values)
