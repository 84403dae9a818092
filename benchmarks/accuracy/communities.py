"""Tran §3.4: groups from who posted when, beside a full-rank fit with spectral clustering."""

from collections.abc import Iterable, Iterator
from concurrent.futures import Executor
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np
import scipy

from benchmarks.accuracy.fitting import WHOLE, chosen, fitted, held_out, read_log
from benchmarks.accuracy.measures import nmi
from benchmarks.rows import Row
from models.core.contract import Model
from models.fitting.grouping import spectral_groups
from models.kinds.hawkes.parameters import Parameters
from models.kinds.hawkes.simulate import simulate
from models.numerics.arrays import Floats, Ints
from streamer.config.pipeline import model_settings

MEMBERS, GROUPS, RUNS = 500, 10, 2
SCENARIOS = ("cross-group", "core group")
SPANS_S = (1e4, 1e5, 1e6)
EVENTS_PER_SECOND, BRANCHING = 0.3, 0.7
NAMES = np.array([f"m{number}" for number in range(MEMBERS)], object)
POSTS = {"events": {"source": "posts", "type": "member"}} | WHOLE
OURS, RIVAL = POSTS | {"kind": "communities"}, POSTS | {"kind": "hawkes", "rank": "full"}


def network(scenario: str, rng: np.random.Generator) -> tuple[Ints, Floats, Floats]:
    """Each member's group and celebrity, and the influence `[from, to]`."""
    group, celebrity = np.arange(MEMBERS) % GROUPS, rng.uniform(0.2, 1.8, MEMBERS)
    participation = np.eye(GROUPS)[group] * rng.uniform(0.5, 1.5, (MEMBERS, 1))
    others = rng.integers(GROUPS, size=MEMBERS) if scenario == "cross-group" else 0
    participation[np.arange(MEMBERS), others] += rng.uniform(0, 0.3, MEMBERS)
    influence = celebrity[:, None] * participation @ participation.T * (1 - np.eye(MEMBERS))
    return group, celebrity, influence * BRANCHING / np.abs(np.linalg.eigvals(influence)).max()


def influence_of(model: Model) -> Floats:
    p = getattr(model, "process", model).parameters
    rows = p.rows(NAMES)
    return p.extended(["unseen"]).matrix(rows) * (1 - np.eye(MEMBERS))


def one_run(scenario: str, span_s: float, seed: int) -> list[float]:
    """NMI, rank correlation and held-out likelihood: ours and the rival's. Then two of our own."""
    group, celebrity, influence = network(scenario, rng := np.random.default_rng(seed))
    baseline = rng.uniform(0.5, 1.5, MEMBERS)
    baseline *= EVENTS_PER_SECOND / np.linalg.solve(np.eye(MEMBERS) - influence.T, baseline).sum()
    truth = Parameters.from_matrix(NAMES, np.ones(1), baseline, influence[None])
    sample = simulate(truth, rng, 1, 2 * span_s)
    events = {"time": sample.time, "type": NAMES[sample.type]}
    seen = chosen(events, sample.time < span_s)
    ours, rival = (fitted(model_settings(each), seen, span_s) for each in (OURS, RIVAL))

    described, matrices = ours.describe(), [influence_of(ours), influence_of(rival)]
    clusters = spectral_groups(scipy.sparse.csr_array(matrices[1] + matrices[1].T), GROUPS)
    found = [described["membership"].get(name, -1) for name in NAMES]
    celebrities = [described["celebrity"].get(name, 1.0) for name in NAMES]
    return [
        nmi(group, found),
        nmi(group, clusters),
        *(np.mean([*map(_kendall, influence, matrix)]) for matrix in matrices),
        *(held_out(model, events, span_s, 2 * span_s) for model in (ours, rival)),
        _kendall(celebrity, celebrities),
        len(described["groups"]),
    ]


def simulated(pool: Executor) -> Iterator[Row]:
    cases = list(product(SCENARIOS, SPANS_S))
    runs = pool.map(
        one_run, *zip(*((*c, seed) for c in cases for seed in range(RUNS)), strict=True)
    )
    for scenario, span_s in cases:
        *compared, celebrity, count = np.mean([next(runs) for _ in range(RUNS)], axis=0)
        ours, theirs = np.reshape(compared, (3, 2)).T
        enough = span_s == SPANS_S[-1]
        yield Row(
            f"Tran 3.4.2, {scenario}, {span_s * EVENTS_PER_SECOND:,.0f} events",
            "NMI / rank correlation / held out",
            f"{_figures(ours)}; celebrity {celebrity:.2f}; {count:g} groups",
            f"`hawkes` {_figures(theirs)}",
            "NMI 0.9" if enough else "level or ahead",
            ours[0] >= 0.9 if enough else bool((ours.round(2) >= theirs.round(2)).all()),
        )


def real(pool: Executor, data: Path) -> Iterator[Row]:
    yield from pool.map(_real_run, ["meme_sites", "earthquakes"], [data] * 2)


def _real_run(name: str, data: Path) -> Row:
    log = read_log(data, name)
    if name == "earthquakes":
        cells = np.floor(np.array([log["latitude"], log["longitude"]], float).T / 2).astype(int) * 2
        log["site"] = np.array([f"{north} {east}" for north, east in cells], object)
    events = chosen({"time": log["time"], "type": log["site"]}, slice(-500_000, None))
    split, end = np.quantile(events["time"], [0.8, 1.0])
    seen = chosen(events, events["time"] < split)
    ours, rival = (fitted(model_settings(each), seen, split) for each in (OURS, RIVAL))
    scores, described = [held_out(m, events, split, end) for m in (ours, rival)], ours.describe()
    facts = f"{scores[0]:.3f}; members {described['members']}, groups {len(described['groups'])}"
    if name == "earthquakes":
        facts += _closeness(described)
    return Row(name, "held out", facts, f"full-rank `hawkes` {scores[1]:.3f}")


def _closeness(described: dict[str, Any]) -> str:
    def apart(cells: Iterable[str]) -> Floats:
        return scipy.spatial.distance.pdist(np.array([cell.split() for cell in cells], float))

    foremost = [apart(each["member"] for each in group["members"]) for group in described["groups"]]
    near, usual = np.concatenate(foremost).mean(), apart(described["membership"]).mean()
    return f"; a group's first ten cells {near:.1f}° apart, any two {usual:.1f}°"


def _kendall(one: Floats, other: Floats) -> float:
    return float(np.nan_to_num(scipy.stats.kendalltau(one, other).statistic))


def _figures(values: Floats) -> str:
    return "{:.2f} / {:.2f} / {:.3f}".format(*values)
