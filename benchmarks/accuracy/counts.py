"""Tran §4.5: fits from counts beside those from exact times. Then real counts, an hour ahead."""

from collections.abc import Iterator
from concurrent.futures import Executor
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks.accuracy.fitting import WHOLE, fitted
from benchmarks.accuracy.logs import Case, against_rules, coverage
from benchmarks.accuracy.measures import auc
from benchmarks.rows import Row
from models.durations import HOUR
from models.kinds.hawkes.parameters import Parameters
from models.kinds.hawkes.simulate import Sample, simulate
from models.numerics.arrays import Array, Floats
from models.volume.basis import RULES
from streamer.config.pipeline import model_settings

METHODS = "gibbs", "intensity", "random", "equal", "midpoint", "binned"
TYPES, CASCADES, SECONDS, RUNS = 10, 100, 100.0, 2
CENSORED = (1.0, 1.0), (2.0, 1.0), (5.0, 1.0), (10.0, 1.0), (20.0, 1.0), (10.0, 0.3), (10.0, 0.7)
"""The interval, and the share of intervals whose times are hidden."""


def censored(
    sample: Sample, shape: tuple[int, ...], interval_s: float, share: float
) -> dict[str, Array]:
    """`shape` is in intervals, keys and types. The first and last interval are always counts."""
    hidden = np.random.default_rng(0).random(shape[:2]) < share
    hidden[[0, -1]] |= share > 0
    cells, counts = (
        ((sample.time // interval_s).astype(int), sample.key, sample.type),
        np.zeros(shape),
    )
    np.add.at(counts, cells, 1)
    intervals, keys, types = np.nonzero(hidden[:, :, None] & (counts >= 0))
    exact = sample.take(~hidden[cells[:2]])
    return {
        "time": np.append(intervals * interval_s, exact.time),
        "key": np.append(keys, exact.key).astype(str).astype(object),
        "type": np.append(types, exact.type).astype(str).astype(object),
        "value": np.append(counts[intervals, keys, types], np.nan * exact.time),
    }


def estimated(
    truth: tuple[Floats, Floats],
    keys: int,
    seconds: float,
    case: tuple[float, float],
    method: str,
    seed: int,
) -> Floats:
    """The excitation. The decay is known, as in the paper."""
    (baseline, matrix), (interval_s, share) = truth, case
    names = [*map(str, range(len(matrix)))]
    p = Parameters.from_matrix(names, np.ones(1), baseline, matrix[None])
    sample = simulate(p, np.random.default_rng(seed), keys, seconds)
    records = censored(sample, (round(seconds / interval_s), keys, len(names)), interval_s, share)
    fields = {"source": "log", "type": "t", "count": "n"} | ({"key": "k"} if keys > 1 else {})
    settings = {"kind": "counts", "events": fields, "interval": f"{interval_s}s", "method": method}
    settings |= WHOLE | {"timescales": ["1s", "1s"], "missing_intervals": "zero"}
    records = {name: column for name, column in records.items() if name != "key" or keys > 1}
    found = fitted(model_settings(settings), records, seconds).describe()["excitation"]
    return np.array([[found[cause][effect] for effect in names] for cause in names])


def relative_error(case: tuple[float, float], method: str, seed: int) -> float:
    rng = np.random.default_rng(seed)
    matrix = rng.random((TYPES, TYPES)) * (rng.random((TYPES, TYPES)) < 0.5)
    matrix *= 0.8 / np.abs(np.linalg.eigvals(matrix)).max()
    found = estimated(
        (rng.uniform(0, 1 / TYPES, TYPES), matrix), CASCADES, SECONDS, case, method, seed
    )
    return float(np.abs(found - matrix).sum() / matrix.sum())


def karate_auc(case: tuple[float, float], method: str, seed: int) -> float:
    import networkx

    edges = networkx.to_numpy_array(networkx.karate_club_graph(), weight=None)
    matrix, apart = 0.8 * edges / edges.sum(axis=0), ~np.eye(len(edges), dtype=bool)
    found = estimated((np.full(len(edges), 0.02), matrix), 1, 1_000.0, case, method, seed)
    return auc((found + found.T)[apart], edges[apart] > 0)


def simulated(pool: Executor) -> Iterator[Row]:
    def mean(run: Any, case: tuple[float, float], methods: tuple[str, ...]) -> Floats:
        runs = [pool.submit(run, case, method, seed) for method in methods for seed in range(RUNS)]
        return np.reshape([each.result() for each in runs], (len(methods), RUNS)).mean(axis=1)

    def row(name: str, measure: str, ours: Floats, exact: float, best: int) -> Row:
        shown = " / ".join(f"{value:.2f}" for value in ours)
        return Row(name, measure, shown, f"exact times {exact:.2f}", "Gibbs is best", best == 0)

    (exact,) = mean(relative_error, (1.0, 0.0), ("random",))
    for case in CENSORED:
        errors = mean(relative_error, case, METHODS)
        name = f"Tran 4.5.1, interval {case[0]:g}" + f", {case[1]:.0%} censored" * (case[1] < 1)
        yield row(name, "error of the excitation", errors, exact, errors[:-1].argmin())
    areas, (exact,) = (
        mean(karate_auc, (20.0, 1.0), METHODS),
        mean(karate_auc, (1.0, 0.0), ("random",)),
    )
    yield row("Tran 4.5.2, karate club", "area under the ROC", areas, exact, areas[:-1].argmax())


def tweets(pool: Executor, data: Path) -> Iterator[Row]:
    events = {"source": "tweet_counts", "key": "ticker", "count": "count"}
    model = {"kind": "counts", "events": events, "interval": "5m", "horizons": ["1h"]}
    scores = Case(model | {"window": "28d", "refit_every": "1d"}, options={"every_s": HOUR}).scores(
        data
    )
    for section, whose in ("volumes", ""), ("key_volumes", "keys: "):
        ours, blend, best = against_rules(scores[section]["events"]["1h"])
        maes = {n: its["mae"] for n, its in scores[section]["events"]["1h"]["by_predictor"].items()}
        mae = maes.pop("model") / min(maes[rule] for rule in RULES)
        yield Row(
            "tweet_counts",
            f"{whose}RMSE / MAE 1h, relative",
            f"{ours:.2f} / {mae:.2f}",
            f"{best.replace('_', ' ')} 1, blend {blend:.2f}",
            "below 1",
            max(ours, mae) < 1,
        )
        yield coverage("tweet_counts", scores[section]["events"], whose)
