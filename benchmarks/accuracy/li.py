"""Li's simulations: whether the sampler finds the blocks, and its intervals hold the truth."""

from collections.abc import Iterator
from concurrent.futures import Executor
from dataclasses import dataclass

import numpy as np

from benchmarks.accuracy.fitting import WHOLE, fitted
from benchmarks.accuracy.measures import nmi
from benchmarks.rows import Row
from models.numerics.arrays import Floats, Ints
from streamer.config.pipeline import model_settings


@dataclass(frozen=True)
class Case:
    runs: int
    members: int
    blocks: int
    seconds: float
    mean_rate: float
    route: str | None = None
    children: float = 0.0
    decay: float = 1.0

    def messages(self, between: Floats, rng: np.random.Generator) -> tuple[Floats, Ints]:
        """Written apart from the model's own simulator."""
        block = np.arange(self.members) % self.blocks
        rates = between[block][:, block] * (1 - np.eye(self.members))
        ends = np.repeat(np.argwhere(rates >= 0), rng.poisson(rates * self.seconds).ravel(), axis=0)
        generations = [(rng.uniform(0, self.seconds, len(ends)), ends)]
        while len((last := generations[-1])[0]):
            born = rng.poisson(self.children, len(last[0]))
            times, ends = (np.repeat(column, born, axis=0) for column in last)
            times += rng.exponential(1 / self.decay, len(times))
            kept = times < self.seconds
            generations.append((times[kept], ends[kept, :: -1 if self.route != "self" else 1]))
        times, ends = map(np.concatenate, zip(*generations, strict=True))
        return times, ends

    def run(self, seed: int) -> dict[str, list[float]]:
        """For each kind of parameter: its relative errors, and whether the intervals held it."""
        rng = np.random.default_rng(seed)
        between = rng.exponential(self.mean_rate, (self.blocks, self.blocks))
        between = between if self.blocks > 1 else np.full((1, 1), self.mean_rate)
        times, ends = self.messages(between, rng)
        settings = {"kind": "pairs", "events": {"source": "log", "sender": "a", "receiver": "b"}}
        settings |= {"method": "bayes", "groups": self.blocks, "activity": False} | WHOLE
        settings |= {"excitation": [self.route] * bool(self.route), "timescales": ["100ms", "100s"]}
        names = ends.astype(str).astype(object)
        events = {"time": times, "key": names[:, 0], "peer": names[:, 1]}
        found = fitted(model_settings(settings), events, self.seconds).describe()

        groups = np.array([found["membership"][str(n)] for n in range(self.members)])
        block, posterior = np.arange(self.members) % self.blocks, found["posterior"]
        labels = [str(np.bincount(groups[block == b]).argmax()) for b in range(self.blocks)]
        cells = [posterior["between"][g][h] for g in labels for h in labels]
        checked = {"rates": list(zip(cells, between.ravel(), strict=True))}
        if self.route:
            checked["children"] = [(posterior[self.route], self.children)]
            checked["decay"] = [(posterior["decay_per_second"], self.decay)]
        scores = {"nmi": [nmi(block, groups)], "converged": [posterior["converged"]]}
        for name, pairs in checked.items():
            scores[f"{name} error"] = [abs(e["mean"] / true - 1) for e, true in pairs]
            scores[f"{name} held"] = [e["low"] <= true <= e["high"] for e, true in pairs]
        return scores


CASES = {
    "Li 3, two members": Case(100, 2, 1, 500.0, 0.5, "self", 0.5, 2.0),
    "Li 4.3, 100 members": Case(8, 100, 5, 9.8, 1.0),
    "Li 5.6, 50 members": Case(40, 50, 5, 4.0, 0.25, "reciprocal", 5.0, 0.2),
}


def rows(pool: Executor) -> Iterator[Row]:
    for name, case in CASES.items():
        runs = list(pool.map(case.run, range(case.runs)))
        scores = {part: np.concatenate([run[part] for run in runs]) for part in runs[0]}
        kinds = [part.removesuffix(" held") for part in scores if part.endswith(" held")]
        errors = " / ".join(f"{np.median(scores[f'{kind} error']):.1%}" for kind in kinds)
        agreement, listed = scores["nmi"].mean(), " / ".join(kinds)
        beside = f"NMI {agreement:.2f}; {scores['converged'].mean():.0%} of runs converged"
        yield Row(name, f"median error of {listed}", errors, beside, "NMI 0.9", agreement >= 0.9)
        held = [scores[f"{kind} held"] for kind in kinds]
        yield Row(
            name,
            f"coverage of {listed}",
            " / ".join(f"{each.mean():.0%}" for each in held),
            target="90%, within two standard errors",
            met=all(abs(each.mean() - 0.9) <= 0.6 / np.sqrt(len(each)) for each in held),
        )
