"""Small logs as files, with configurations that read them."""

import csv

import numpy as np

from models.durations import DAY
from streamer.config.pipeline import Config

MONDAY = 1_709_510_400.0
"""2024-03-04, six days before American clocks go forward."""


def write_csv(path, columns):
    with path.open("w", newline="") as file:
        csv.writer(file).writerows([list(columns), *zip(*columns.values(), strict=True)])
    return path


def visits(days, per_day=300, seed=0):
    """Users who mostly go on from one page to the next."""
    rng = np.random.default_rng(seed)
    starts = rng.uniform(0, days * DAY, int(days * per_day / 3))
    steps = np.tile(np.arange(3), len(starts))
    times = np.repeat(starts, 3) + rng.exponential(60, (len(starts), 3)).cumsum(axis=1).ravel()
    pages = np.where(rng.random(len(steps)) < 0.8, steps, rng.integers(4, size=len(steps)))
    users, order = np.repeat(rng.integers(40, size=len(starts)), 3), np.argsort(times)
    names = np.array(["home", "item", "cart", "help"], object)
    return {
        "time": (times[order] + MONDAY).round(3),
        "user": users[order],
        "page": names[pages[order]],
    }


def hawkes_config(path, timezone="UTC", fields=(("key", "user"), ("type", "page")), **model):
    model = {"kind": "hawkes", "events": {"source": "log", **dict(fields)}, **model}
    return Config(
        timezone=timezone, sources={"log": {"file": path, "time": "time"}}, models={"m": model}
    )
