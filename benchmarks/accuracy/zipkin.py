"""Table 2 of Zipkin et al. (2015): mean estimates from histories of about 36 events."""

from collections.abc import Iterator
from concurrent.futures import Executor

import numpy as np

from benchmarks.accuracy.fitting import fitted_shard
from benchmarks.rows import Row
from models.durations import DAY
from streamer.config.pipeline import model_settings

RUNS, DAYS, BASELINE, BRANCHING, DECAY, EXPONENT = 4_000, 361, 0.05, 0.5, 6.0, 3.0
PAPER = {"exponential": (0.05002, 0.4733, 6.753), "power-law": (0.05095, 0.4641, 3.590)}


def one_run(kernel: str, seed: int) -> tuple[float, float, float]:
    rng = np.random.default_rng(seed)
    generations = [rng.uniform(0, DAYS, rng.poisson(BASELINE * DAYS))]
    while len(generations[-1]):
        parents = np.repeat(generations[-1], rng.poisson(BRANCHING, len(generations[-1])))
        size = len(parents)
        delays = (
            rng.exponential(1 / DECAY, size)
            if kernel == "exponential"
            else rng.pareto(EXPONENT - 1, size)
        )
        generations.append((parents + delays)[parents + delays < DAYS])
    settings = {"kind": "hawkes", "events": {"source": "events"}, "kernel": kernel}
    settings |= {"window": "400d", "timescales": ["1m", "100d"]}
    settings |= {"kernel_offset": "1d"} if kernel == "power-law" else {}
    events = {"time": np.concatenate(generations) * DAY}
    found = fitted_shard(model_settings(settings), [events], DAYS * DAY).version.model.describe()
    shape = found["kernel"].get("exponent") or found["kernel"]["decay_per_second"] * DAY
    return found["baseline"]["event"] * DAY, found["branching_ratio"], shape


def rows(pool: Executor) -> Iterator[Row]:
    for kernel, paper in PAPER.items():
        ours = np.mean(list(pool.map(one_run, [kernel] * RUNS, range(RUNS), chunksize=50)), axis=0)
        yield Row(
            f"Zipkin, {kernel}",
            f"baseline / branching / {'decay' if kernel == 'exponential' else 'exponent'}",
            " / ".join(f"{value:.4g}" for value in ours),
            "paper " + " / ".join(map(str, paper)),
            "within 5%",
            bool((np.abs(ours / paper - 1) <= 0.05).all()),
        )
