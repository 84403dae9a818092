"""Real logs that are read as a backlog and stopped early, beside what came next."""

import csv
import gzip
from collections.abc import Iterator
from concurrent.futures import Executor
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks.feeds.running import Columns, caught_up
from benchmarks.rows import Row
from models.durations import DAY, WEEK

_NEWS_DAYS = 1.5, 2.5, 4, 6, 9, 12
_SIGN_UP_DAYS = 1_200, 1_400, 1_600


def _columns(file: Path, *names: str) -> Columns:
    with gzip.open(file, "rt") as lines:
        rows = [[row[name] for name in ("time", *names)] for row in csv.DictReader(lines)]
    times, *others = np.array(rows, object).T
    return {"time": times.astype(float), **dict(zip(names, others, strict=True))}


def _until(columns: Columns, end: float) -> Columns:
    return {name: column[columns["time"] < end] for name, column in columns.items()}


def _count(columns: Columns, start: float, span_s: float) -> int:
    return int(((columns["time"] > start) & (columns["time"] <= start + span_s)).sum())


def news_after(data: Path, days: float) -> tuple[dict[str, Any], int, int]:
    """The feed's document, and the clicks in the day after it and in the day before."""
    clicks = _columns(data / "globo_clicks.csv.gz", "user")
    model = {"kind": "hawkes", "events": {"source": "clicks", "key": "user"}}
    with caught_up(model, [_until(clicks, clicks["time"][0] + days * DAY)]) as made:
        whole = made.prediction("m")
    return whole, *(_count(clicks, whole["as_of"] - back_s, DAY) for back_s in (0, DAY))


def sign_ups_after(data: Path, days: float) -> tuple[dict[str, Any], int, int]:
    """The same for a week of bookings."""
    sign_ups = _columns(data / "airbnb_signups.csv.gz", "user", "channel", "conversion_time")
    booked = sign_ups["conversion_time"] != ""
    bookings = {name: sign_ups[name][booked] for name in ("user", "channel")}
    bookings["time"] = sign_ups.pop("conversion_time")[booked].astype(float)
    bookings = {name: column[np.argsort(bookings["time"])] for name, column in bookings.items()}
    model = {"kind": "conversion", "window": "365d", "horizons": ["24h", "7d"]}
    model |= {"clicks": {"source": "sign_ups", "key": "channel", "id": "user"}}
    model |= {"conversions": {"source": "bookings", "key": "channel", "click_id": "user"}}
    end = (sign_ups["time"][0] // DAY + days) * DAY
    with caught_up(model, [_until(sign_ups, end), _until(bookings, end)]) as made:
        whole = made.prediction("m")
    return whole, *(_count(bookings, whole["as_of"] - back_s, WEEK) for back_s in (0, WEEK))


def rows(pool: Executor, data: Path) -> Iterator[Row]:
    for name, run, stops, target, horizon in (
        ("globo_clicks", news_after, _NEWS_DAYS, "events", "24h"),
        ("airbnb_signups", sign_ups_after, _SIGN_UP_DAYS, "conversions", "7d"),
    ):
        errors = []
        for days, (whole, came, before) in zip(
            stops, pool.map(run, [data] * len(stops), stops), strict=True
        ):
            mean, low, high = (whole[target][horizon][each] for each in ("mean", "low", "high"))
            errors.append(np.abs(np.array([mean, before]) / came - 1))
            yield Row(
                name,
                f"{target} in {horizon}, after {days:,g} days",
                f"{mean:,.0f} ({low:,} to {high:,})",
                f"came {came:,}, the {horizon} before {before:,}",
                "inside, not supercritical",
                low <= came <= high and not whole["supercritical"],
            )
        ours, rule = np.mean(errors, axis=0)
        yield Row(name, "mean error", f"{ours:.1%}", f"persistence {rule:.1%}", "", ours <= rule)
