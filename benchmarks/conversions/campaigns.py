"""120 campaigns over 12 days, from Kafka to Redis with default settings."""

import time
from collections.abc import Iterator
from typing import Any

import numpy as np
from scipy.stats import lognorm

from benchmarks.rows import Row
from benchmarks.speed.bench import Bench, caught_up, peak_mb
from benchmarks.speed.loads import Load, Record
from models.durations import DAY, HOUR
from tests.support.campaigns import FEATURES, MINUTES_TO_DAYS, MODEL, Campaigns
from tests.support.pipeline import Pipeline

DELAYS = (
    MINUTES_TO_DAYS,
    [(1.0, lognorm(1.5, scale=7 * HOUR))],
    [(0.3, lognorm(1.0, scale=300)), (0.7, lognorm(1.2, scale=DAY))],
)
"""The seeds take them in turn."""
_CLICK = '{"timestamp":%.3f,"campaign":"c%d","id":"%d"' + "".join(f',"{f}":"v%d"' for f in FEATURES)
_MOST = {
    "feed's `pending`": 0.06,
    "median campaign's `pending`": 0.12,
    "median campaign's `rate`": 0.1,
    "`rate`, 4 days after it halved": 0.22,
    "`rate` of a campaign 2 days old": 0.24,
    "conversions that lost their key": 0.001,
}


def rows(bench: Bench, clicks: int, seeds: int) -> Iterator[Row]:
    runs = [_run(bench, clicks, seed) for seed in range(seeds)]
    for measure in runs[0] if runs else ():
        values, most = [run[measure] for run in runs], _MOST.get(measure)
        shown = " / ".join(each if isinstance(each, str) else f"{each:.1%}" for each in values)
        target = (f"{most:.1%}", max(values) <= most) if most else ()
        yield Row(f"{clicks:,} clicks", measure, shown, "", *target)


def _run(bench: Bench, clicks: int, seed: int) -> dict[str, Any]:
    world = Campaigns(clicks, count=120, seed=seed, delays=DELAYS[seed % len(DELAYS)])
    seen = world.by_key(world.converted["time"] < world.end)
    events = clicks // world.days * world.days + int(seen.sum())
    with bench.pipeline(MODEL, bench.filled(_load(world))) as made:
        daemon, usage = caught_up(made, events)
        daemon.stop()
        started = time.monotonic()
        last = made.start("--until-idle")
        peak = 0.0
        while last.process.poll() is None:  # It takes the state over, and makes the last refit.
            peak = max(peak, _peak_or_zero(last.process.pid))
            time.sleep(0.2)
        costs = {
            "seconds to catch up; CPU of the worker": f"{usage.wall_s:.0f}; {usage.worker_s:.0f}",
            "peak MB of the worker; of refits": f"{usage.worker_mb:,.0f}; {usage.refit_mb:,.0f}",
            "restart and refit: seconds; peak MB": f"{time.monotonic() - started:.0f}; {peak:,.0f}",
        }
        return _errors(world, made, seen) | costs | _redis_sizes(made, clicks)


def _peak_or_zero(pid: int) -> float:
    try:
        return peak_mb(pid)
    except (OSError, IndexError):  # It has just ended.
        return 0.0


def _load(world: Campaigns) -> Load:
    def clicks() -> Iterator[Record]:
        for day in map(world.day, range(world.days)):
            columns = day["time"], day["key"], day["id"], *day["features"].T
            for row in zip(*(column.tolist() for column in columns), strict=True):
                yield f"c{row[1]}", (_CLICK % row + "}").encode()

    orders = zip(*world.conversion_columns().values(), strict=True)
    order = '{{"timestamp":{:.3f},"id":"{}","paid":{}}}'
    return {"clicks": clicks(), "orders": ((row[1], order.format(*row).encode()) for row in orders)}


def _errors(world: Campaigns, made: Pipeline, seen: Any) -> dict[str, Any]:
    whole, by_name = made.prediction("m"), made.predictions("m")
    keys = [by_name[name] for name in world.names]

    def column(name: str) -> Any:
        return np.array([key[name] for key in keys])

    def covered(name: str, truth: Any) -> float:
        bounds = column(f"{name}_interval")
        return float(
            np.mean([b["low"] <= x <= b["high"] for b, x in zip(bounds, truth, strict=True)])
        )

    rates, came = np.abs(column("rate") / world.rates - 1), world.pending
    return {
        "feed's `pending`": abs(whole["pending"] / came.sum() - 1),
        "median campaign's `pending`": np.median(
            np.abs(column("pending") / world.expected_pending - 1)
        ),
        "the same, against what came": np.median(np.abs(column("pending") - came) / came.clip(1)),
        "the true expectation, against what came": np.median(
            np.abs(world.expected_pending - came) / came.clip(1)
        ),
        "median campaign's `rate`": np.median(rates),
        "`rate`, 4 days after it halved": rates[world.halved].mean(),
        "the same, median": np.median(rates[world.halved]),
        "`rate` of a campaign 2 days old": rates[world.new].mean(),
        "conversions that lost their key": 1 - column("conversions_seen").sum() / seen.sum(),
        "`pending_interval` holds": covered("pending", came),
        "`rate_interval` holds": covered("rate", world.rates),
        "the feed's warnings": ", ".join(whole["warnings"]) or "none",
    }


def _redis_sizes(made: Pipeline, clicks: int) -> dict[str, str]:
    client = made.redis.client
    index = sum(
        client.memory_usage(key, 0) for key in client.scan_iter("*attribution.clicks.*", 9_999)
    )
    total_mb = client.info("memory")["used_memory"] / 1e6
    return {"Redis: MB; bytes a click in the index": f"{total_mb:,.0f}; {index / clicks:.1f}"}
