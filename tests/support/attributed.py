"""Clicks and conversions from a simulation whose truth is known."""

from typing import NamedTuple

import numpy as np

from models.core.events import hashed
from models.durations import DAY, HOUR
from state.conversions.links import Links
from streamer.config.pipeline import Config
from tests.support.logs import MONDAY, write_csv

MODEL = {
    "kind": "conversion",
    "clicks": {"source": "clicks", "key": "campaign", "id": "id", "features": ["device"]},
    "conversions": {"source": "orders", "click_id": "id"},
    "window": "1d",
    "refit_every": "1d",
    "horizons": ["3h"],
    "timescales": ["1m", "1h"],
}


class Campaigns(NamedTuple):
    time: np.ndarray
    key: np.ndarray
    device: np.ndarray
    chance: np.ndarray
    """By click, in time order."""
    click: np.ndarray
    converted_at: np.ndarray
    """By conversion, in the order of the clicks."""

    @property
    def ids(self):
        return np.arange(len(self.time)).astype(str).astype(object)

    @property
    def links(self):
        click, times = self.click, self.time[self.click]
        is_first = np.diff(click, prepend=-1) > 0
        keys, ids = hashed(self.key[click]), hashed(self.ids[click])
        return Links(keys, ids, times, self.converted_at.clip(times), is_first)

    @property
    def inputs(self):
        """As `Shard.advance` takes them."""
        clicks = {"time": self.time, "key": self.key, "id": self.ids, "feature0": self.device}
        return [clicks, {"time": self.converted_at, "link": self.ids[self.click]}]

    def config(self, folder, clicks_days, orders_days, named=1.0, **changes):
        """A backtest's configuration, for files that end after so many days."""
        clicks = {"time": self.time, "campaign": self.key, "id": self.ids, "device": self.device}
        is_named = np.random.default_rng(0).random(len(self.click)) < named
        orders = {"time": self.converted_at, "id": np.where(is_named, self.ids[self.click], "")}
        sources = {}
        for name, rows, days in ("clicks", clicks, clicks_days), ("orders", orders, orders_days):
            shown = {n: column[rows["time"] < MONDAY + days * DAY] for n, column in rows.items()}
            sources[name] = {"file": write_csv(folder / f"{name}.csv", shown), "time": "time"}
        return Config(sources=sources, models={"m": MODEL | changes})


def campaigns(days, per_day, *, repeat=0.0, delay_s=3 * HOUR, grid_s=1.0, seed=0):
    """Four campaigns and two devices with their own chances, and exponential delays."""
    rng, count = np.random.default_rng(seed), int(days * per_day)
    time = MONDAY + np.sort(rng.uniform(0, days * DAY, count)) // grid_s * grid_s
    key, device = rng.integers(4, size=count), rng.integers(2, size=count)
    chance = 1 / (1 + np.exp(2.5 - 0.4 * key - 1.2 * device))
    conversions = (rng.random(count) < chance) * rng.geometric(1 - repeat, count)
    click = np.repeat(np.arange(count), conversions)
    delays_s = rng.exponential(delay_s, len(click)).clip(max=7 * delay_s) // grid_s * grid_s
    converted_at = time[click] + delays_s[np.lexsort((delays_s, click))]
    keys, devices = np.array(["k0", "k1", "k2", "k3"], object), np.array(["a", "b"], object)
    return Campaigns(time, keys[key], devices[device], chance, click, converted_at)
