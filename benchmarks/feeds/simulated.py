"""Simulated feeds by key sizes, age, volume and change, for every kind."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from concurrent.futures import Executor
from dataclasses import replace
from itertools import product

import numpy as np

from benchmarks.feeds.running import caught_up
from benchmarks.rows import Row
from models.durations import DAY, HOUR
from tests.support.feeds import MODELS, by_night_and_day, poisson, with_offspring, zipf
from tests.support.scenarios import CHANGES, SIZES, Check, Habits, Scenario

SEEDS = range(3)
_AGES_S = 900.0, 2 * HOUR, DAY, 10 * DAY
_QUIET, _BUSY = 5_000, 60_000
_CAP, _TIMES_THE_CAP, _MOST_APART = 20_000, 30, 0.08

World = Scenario | Habits


def judged(kind: str, world: World) -> list[Check]:
    with caught_up({"kind": kind} | MODELS[kind], world.feed().columns(kind)) as made:
        return list(world.checks(made.prediction("m"), made.predictions("m")))


def grid(pool: Executor) -> Iterator[Row]:
    """`hawkes` gets every combination. A row has all key sizes and seeds."""
    steady = [Scenario("", *each) for each in product(_AGES_S, (_QUIET, _BUSY))]
    changed = [Scenario("", age, _BUSY, c) for age, c in product((2 * DAY, 10 * DAY), CHANGES[1:])]
    for world in *steady, *changed:
        runs = [replace(world, sizes=sizes, seed=seed) for sizes, seed in product(SIZES, SEEDS)]
        yield _row(pool, "hawkes", str(world).removeprefix(", "), runs)
    yield _row(pool, "hawkes", str(Habits(4 * DAY)), [Habits(4 * DAY, seed) for seed in SEEDS])


def kinds(pool: Executor) -> Iterator[Row]:
    """The other kinds share those mechanisms, and get each age and change once or twice."""
    for kind in (kind for kind in MODELS if kind != "hawkes"):
        ages = zip(SIZES * 2, _AGES_S + _AGES_S[:2], strict=True)
        steady = [Scenario(*each, _BUSY // 3, seed=seed) for seed, each in enumerate(ages)]
        changes = zip((*SIZES[::-1], SIZES[1]), CHANGES[1:], strict=True)
        changed = [Scenario(sizes, 10 * DAY, _BUSY, change) for sizes, change in changes]
        yield _row(pool, kind, "steady, 15m to 10d", steady)
        yield _row(pool, kind, "changed, 10d", changed)
        yield _row(pool, kind, str(Habits(4 * DAY)), [Habits(4 * DAY)])


def _row(pool: Executor, kind: str, title: str, worlds: Sequence[World]) -> Row:
    by_subject, failed = defaultdict(list), []
    runs = pool.map(judged, [kind] * len(worlds), worlds)
    for world, checks in zip(worlds, runs, strict=True):
        for check in checks:
            by_subject[check.subject].append(check.value)
            failed += [f"{check} ({world}, seed {world.seed})"] * (not check.passed)
    ranges = {name: f"{min(values):.2f}-{max(values):.2f}" for name, values in by_subject.items()}
    others = (f"{name} {ranges[name]}" for name in ranges if name not in ("feed", ""))
    return Row(f"`{kind}`", title, ranges["feed"], ", ".join(others), "; ".join(failed), not failed)


def branching_ratio(kind: str, keys: int, seed: int, cap: int) -> float:
    """Of a feed whose events each set off 0.2 others by night and 0.8 by day."""
    rng, end_s = np.random.default_rng(seed), 6 * DAY
    first = poisson(rng, zipf(keys, _CAP * _TIMES_THE_CAP / 3.1 / end_s), end_s)
    columns = with_offspring(rng, first, by_night_and_day, 4.0).columns(kind)
    with caught_up({"kind": kind, "max_window_events": cap} | MODELS[kind], columns) as made:
        found = made.parameters("m")
        return float(found.get("clicks", found)["branching_ratio"])


def past_the_cap(pool: Executor) -> Iterator[Row]:
    cases = [("hawkes", keys) for keys in (1, 50, 20_000)]
    cases += [(kind, 50) for kind in MODELS if kind != "hawkes"]
    for kind, keys in cases:
        seeds = SEEDS if kind == "hawkes" else SEEDS[:1]
        runs = [
            pool.submit(branching_ratio, kind, keys, seed, cap)
            for seed, cap in product(seeds, (_CAP, 2 * _CAP * _TIMES_THE_CAP))
        ]
        capped, whole = np.reshape([run.result() for run in runs], (-1, 2)).T
        ours, theirs = (" / ".join(f"{ratio:.2f}" for ratio in each) for each in (capped, whole))
        title = f"branching ratio at {_TIMES_THE_CAP} times the cap, keys: {keys:,}"
        met = bool(np.abs(capped - whole).max() <= _MOST_APART)
        yield Row(f"`{kind}`", title, ours, f"uncapped {theirs}", f"within {_MOST_APART}", met)
