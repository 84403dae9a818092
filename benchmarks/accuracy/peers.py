"""Volume forecasts of real logs beside Chronos-2 and LightGBM, for the same hours and keys."""

import csv
import gzip
import json
import math
import tempfile
from collections.abc import Iterator
from concurrent.futures import Executor
from dataclasses import dataclass
from itertools import count, product
from pathlib import Path
from typing import Any

import numpy as np
from scipy.stats import gmean

from benchmarks.accuracy.logs import VOLUMES, Case, running
from benchmarks.environment import PeerEnvironment
from benchmarks.rows import Row
from models.durations import HOUR
from models.numerics.arrays import Floats, Ints
from models.volume.local_time import WEEK_HOURS, week_hours
from state.forecasts.outcomes import Outcomes
from streamer.evaluation.scores import pinball_loss

TWEETS = running("tweet_counts", "UTC", "5m", key="ticker", count="count")
SEEN = VOLUMES | {"tweet_counts": TWEETS}
"""The logs that the design was chosen on."""
UNSEEN = {
    "bay_bike_trips": running("bay_bike_trips", "America/Los_Angeles", key="station"),
    "uber_counts": running("uber_counts", "America/New_York", "1h", key="borough", count="count"),
    "globo_clicks": running("globo_clicks", "America/Sao_Paulo", key="region"),
    "meme_sites": running("meme_sites", "UTC", key="site"),
}
WITH_LASTING_KEYS = "company_email", "tweet_counts", "bay_bike_trips", "uber_counts", "meme_sites"
PEERS, HORIZONS = ("Chronos-2", "LightGBM"), ("1h", "24h")

_FEED_FORECASTS, _KEY_FORECASTS = 400, 150
_GOAL = 0.95

Asked = list[tuple[str | None, int]]
"""Pairs of a key, or None for the whole feed, and the hour at which its forecast starts."""
Errors = dict[tuple[bool, str], Floats]
"""By whether it is of keys and by peer: `[horizon, (RMSE, MAE, pinball)]`, ours over theirs."""


@dataclass(frozen=True)
class Hourly:
    """A log as counts by hour, from its first whole hour on."""

    start: float
    hours: Ints
    amounts: Floats
    keys: Any
    zone: str

    @classmethod
    def of(cls, case: Case, data: Path) -> "Hourly":
        source, key = (case.model["events"][name] for name in ("source", "key"))
        with gzip.open(data / f"{source}.csv.gz", "rt") as lines:
            rows = [(r["time"], r.get("count", 1), r[key]) for r in csv.DictReader(lines)]
        times, amounts, keys = zip(*rows, strict=True)
        start = math.ceil(float(times[0]) / HOUR) * HOUR
        hours = ((np.array(times, float) - start) // HOUR).astype(np.int64)
        return cls(start, hours, np.array(amounts, float), np.array(keys), case.zone)

    @property
    def length(self) -> int:
        return int(self.hours.max())

    @property
    def tested(self) -> Asked:
        """Hours of the last fifth with a day after them, spread over all hours of the week."""
        first, end = self.length * 4 // 5, self.length - 23
        least = (end - first) / _FEED_FORECASTS
        stride = next(n for n in count(1) if n >= least and math.gcd(n, WEEK_HOURS) == 1)
        return [(None, hour) for hour in range(first, end, stride)]

    def rows_of(self, outcomes: Outcomes) -> dict[tuple[str | None, int], int]:
        hours = np.rint((outcomes.columns["from"] - self.start) / HOUR).astype(int).tolist()
        return {pair: n for n, pair in enumerate(zip(outcomes.columns["key"], hours, strict=True))}

    def forecast_by(self, peers: PeerEnvironment, asked: Asked) -> dict[str, Any]:
        keys = list(dict.fromkeys(key for key, _ in asked))
        quarters = 4 * (int(self.start // HOUR) + np.arange(self.length))
        task = {
            "series": [self._series(key).tolist() for key in keys],
            "week_hours": week_hours(self.zone, quarters).tolist(),
            "asked": [(keys.index(key), hour) for key, hour in asked],
        }
        with tempfile.NamedTemporaryFile("w") as file:
            print(json.dumps(task), file=file, flush=True)
            return peers.run("volume_peers", file.name)

    def _series(self, key: str | None) -> Floats:
        rows = (self.hours >= 0) & (key is None or self.keys == key)
        return np.bincount(self.hours[rows], self.amounts[rows], self.length)[: self.length]


def compared(name: str, data: Path, peers: PeerEnvironment) -> Errors:
    case = (SEEN | UNSEEN)[name]
    log, errors = Hourly.of(case, data), {}
    series = case.results(data, log.start + log.tested[0][1] * HOUR).scorings["model"].series
    for of_keys in (False, True) if name in WITH_LASTING_KEYS else (False,):
        ours = [next(s for s in series if (s.of_keys, s.horizon) == (of_keys, h)) for h in HORIZONS]
        places = [log.rows_of(outcomes) for outcomes in ours]
        known = [pair for pair in places[0] if pair in places[1] and pair[1] < log.length - 23]
        asked = [pair for pair in log.tested if pair in places[1]]
        if of_keys:
            asked = [known[n] for n in np.random.default_rng(0).choice(len(known), _KEY_FORECASTS)]
        answer = log.forecast_by(peers, asked)
        for peer in PEERS:
            ratios = []
            for outcomes, rows in zip(ours, places, strict=True):
                names, chosen = ("actual", "mean", "median", "low", "high"), [*map(rows.get, asked)]
                actual, *own = (outcomes.columns[column][chosen] for column in names)
                theirs = np.transpose(answer[peer][outcomes.horizon])
                ratios.append(_errors(actual, *own) / _errors(actual, *theirs))
            errors[of_keys, peer] = np.array(ratios)
    return errors


def _errors(actual: Floats, mean: Floats, median: Floats, low: Floats, high: Floats) -> Floats:
    rmse, mae = np.sqrt(np.mean((mean - actual) ** 2)), np.abs(median - actual).mean()
    return np.array([rmse, mae, pinball_loss(actual, low, high)])


def rows(pool: Executor, data: Path, peers: PeerEnvironment) -> Iterator[Row]:
    """One log at a time, so that only one process sets up the peers' environment."""
    found: dict[str, Errors] = {}
    for name in SEEN | UNSEEN:
        found[name] = pool.submit(compared, name, data, peers).result()
        yield _row(name, [found[name]], of_keys=False)
    for (title, names), of_keys in product((("unseen", UNSEEN), ("all", found)), (False, True)):
        logs = [found[name] for name in names if (of_keys, PEERS[0]) in found[name]]
        has_goal = names is found and not of_keys
        yield _row(f"{title}, {len(logs)} logs", logs, of_keys=of_keys, has_goal=has_goal)


def _row(title: str, logs: list[Errors], *, of_keys: bool, has_goal: bool = False) -> Row:
    ratios = [gmean([log[of_keys, peer] for log in logs]) for peer in PEERS]
    chronos, trees = (
        ", ".join(" / ".join(f"{ratio:.2f}" for ratio in each) for each in by_horizon)
        for by_horizon in ratios
    )
    measure = "keys: " * of_keys + "RMSE / MAE / pinball at 1h, 24h, over Chronos-2's"
    goal = (f"{_GOAL}", bool(ratios[0][:, :2].max() <= _GOAL)) if has_goal else ("", None)
    return Row(title, measure, chronos, f"over LightGBM's {trees}", *goal)
