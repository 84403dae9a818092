"""Campaigns that are cut off with a third of their conversions still to come."""

import contextlib
import importlib.util
import io
from collections.abc import Iterator
from concurrent.futures import Executor

import numpy as np

from benchmarks.accuracy.fitting import fitted_shard
from benchmarks.rows import Row
from models.durations import DAY
from streamer.config.pipeline import model_settings
from streamer.output.predictions import Feed

RATE, CLICKS, SPAN_S, RUNS = 0.2, 20_000, 28 * DAY, 20
MEAN_DELAY_S = 9.5 * DAY
DELAYS = {
    "Exponential": lambda rng: rng.exponential(MEAN_DELAY_S, CLICKS),
    "Gamma": lambda rng: rng.gamma(2.0, MEAN_DELAY_S / 2, CLICKS),
    "Weibull": lambda rng: rng.weibull(1.5, CLICKS) * MEAN_DELAY_S / 0.9027,
}
SETTINGS = {
    "kind": "conversion",
    "window": "120d",
    "clicks": {"source": "clicks", "key": "campaign", "id": "id"},
    "conversions": {"source": "orders", "key": "campaign", "click_id": "id"},
}


def one_run(delay: str, seed: int) -> tuple[float, float, float, float]:
    """The published rate, convoys' rate, the observed ratio, and the share still pending."""
    rng = np.random.default_rng(seed)
    times, delays_s = np.sort(rng.uniform(0, SPAN_S, CLICKS)), DELAYS[delay](rng)
    keys, ids = (
        x.astype(str).astype(object) for x in (rng.integers(5, size=CLICKS), np.arange(CLICKS))
    )
    converts = rng.random(CLICKS) < RATE
    seen = converts & (times + delays_s < SPAN_S)
    clicks = {"time": times, "key": keys, "id": ids}
    conversions = {"time": (times + delays_s)[seen], "key": keys[seen], "link": ids[seen]}
    shard = fitted_shard(model_settings(SETTINGS), [clicks, conversions], SPAN_S)
    ours = Feed.of_one(shard).predictions()["rate"][0]
    theirs = _convoys(delay, seen, np.where(seen, delays_s, SPAN_S - times) / DAY)
    return ours, theirs, seen.mean(), 1 - seen.sum() / converts.sum()


def _convoys(delay: str, converted: np.ndarray, days: np.ndarray) -> float:
    """It is told the true family of the delay."""
    if not importlib.util.find_spec("convoys"):
        return np.nan
    model = getattr(importlib.import_module("convoys.regression"), delay)()
    with contextlib.redirect_stderr(io.StringIO()), np.errstate(all="ignore"):
        model.fit(np.ones((len(days), 1)), converted, days)
    return float(model.predict(np.ones(1), np.array([1e6]))[0])


def rows(pool: Executor) -> Iterator[Row]:
    for delay in DELAYS:
        runs = np.array(list(pool.map(one_run, [delay] * RUNS, range(RUNS))))
        (ours, theirs, observed, pending), spread = runs.mean(axis=0), runs.std(axis=0) / RATE
        peer = (
            f"{theirs / RATE - 1:+.1%} ± {spread[1]:.1%}"
            if np.isfinite(theirs)
            else "not installed"
        )
        yield Row(
            f"{delay} delays, {pending:.0%} pending",
            "`rate`: bias ± spread",
            f"{ours / RATE - 1:+.1%} ± {spread[0]:.1%}",
            f"convoys {peer}, observed {observed / RATE - 1:+.0%}",
            "3%",
            bool(abs(ours / RATE - 1) <= 0.03),
        )
