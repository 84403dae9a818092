"""`pending` on real logs that are stopped at several dates, beside Kaplan-Meier's."""

from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor
from datetime import UTC, datetime
from functools import partial
from multiprocessing import get_context
from pathlib import Path

import numpy as np

from benchmarks.accuracy.fitting import read_log
from benchmarks.feeds.running import caught_up
from benchmarks.rows import Row
from models.durations import DAY
from models.numerics.arrays import Array, Floats

_YEAR_S = 366 * DAY
_CASES = {
    "airbnb_signups": ("400d", "2012-01-01", 91, 11),
    "leads": ("400d", "2018-01-15", 15, 10),
    "loans": ("120d", "2011-11-01", 10, 9),
}
"""The window, the first date, the days between dates, and their number."""


def _log(data: Path, name: str) -> tuple[Floats, Floats, Array]:
    """Each click's time, its conversion's time or infinity, and its key."""
    if name == "loans":
        clicks, loans = read_log(data, "loan_applications"), read_log(data, "loan_activations")
        times = dict(zip(loans["application"], loans["time"], strict=True))
        converted = np.array([times.get(each, np.inf) for each in clicks["id"]])
        return clicks["time"], converted, np.full(len(converted), "all")
    rows = read_log(data, name)
    converted = np.where(rows["conversion_time"] == "", "inf", rows["conversion_time"])
    return rows["time"], converted.astype(float), rows["campaign" if name == "leads" else "channel"]


def kaplan_meier(clicked: Floats, converted: Floats, now: float) -> float:
    """The conversions to come, by the hazard of the last year's exposure."""
    is_seen, ages_s = converted < now, now - clicked
    entries_s, exits_s = ages_s - _YEAR_S, np.where(is_seen, (converted - clicked).clip(0), ages_s)
    watched = exits_s >= entries_s
    delays_s, counts = np.unique(
        exits_s[is_seen & watched & (exits_s <= _YEAR_S)], return_counts=True
    )
    at_risk = np.searchsorted(np.sort(entries_s[watched]), delays_s, "right")
    at_risk -= np.searchsorted(np.sort(exits_s[watched]), delays_s)
    left = np.append(1.0, np.cumprod(1 - counts / at_risk))
    return float((1 - left[-1] / left[np.searchsorted(delays_s, ages_s[~is_seen], "right")]).sum())


def _at(data: Path, name: str, now: float) -> tuple[float, float, bool]:
    """Our relative error, Kaplan-Meier's, and whether our interval holds."""
    clicked, converted, keys = _log(data, name)
    clicked, converted, keys = (each[clicked < now] for each in (clicked, converted, keys))
    seen = np.flatnonzero(converted < now)
    model = {"kind": "conversion", "window": _CASES[name][0], "refit_every": "1d"}
    model |= {"clicks": {"source": "clicks", "key": "key", "id": "id"}}
    model |= {"conversions": {"source": "orders", "click_id": "id"}}
    clicks = {"time": clicked, "key": keys, "id": np.arange(len(keys))}
    with caught_up(model, [clicks, {"time": converted[seen], "id": seen}]) as made:
        whole = made.prediction("m")
    came, bounds = np.isfinite(converted).sum() - len(seen), whole["pending_interval"]
    rule = kaplan_meier(clicked, converted, now)
    return whole["pending"] / came - 1, rule / came - 1, bounds["low"] <= came <= bounds["high"]


def rows(data: Path) -> Iterator[Row]:
    with ProcessPoolExecutor(mp_context=get_context("spawn")) as pool:
        for name, (_, first, days, count) in _CASES.items():
            start = datetime.fromisoformat(first).replace(tzinfo=UTC).timestamp()
            dates = start + days * DAY * np.arange(count)
            ours, rule, holds = np.abs([*pool.map(partial(_at, data, name), dates)]).mean(axis=0)
            measure, beside = f"mean error of `pending`, {count} dates", f"Kaplan-Meier {rule:.1%}"
            yield Row(name, measure, f"{ours:.1%}", beside, "no more", bool(ours <= rule))
            yield Row(name, "`pending_interval` holds", f"{holds:.0%}")
