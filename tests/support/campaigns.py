"""Advertising campaigns with a known truth. Their delays are not of the model's family."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy.stats import lognorm, weibull_min

from models.durations import DAY
from tests.support.worlds import START

FEATURES = {"device": 3, "country": 20, "ad": 200, "site": 5_000}
DEVICE_LIFTS = np.array([0.5, 1.0, 1.5])
MODEL = {
    "kind": "conversion",
    "clicks": {"source": "clicks", "key": "campaign", "id": "id", "features": list(FEATURES)},
    "conversions": {"source": "orders", "click_id": "id", "value": "paid"},
}
MINUTES_TO_DAYS = (0.4, lognorm(1.0, scale=600)), (0.6, weibull_min(0.9, scale=1.5 * DAY))
"""Pairs of a share and a distribution."""


def texts(prefix, numbers):
    return np.char.add(prefix, numbers.astype(str)).astype(object)


@dataclass
class Campaigns:
    """Campaigns of Zipf sizes and rates of 1-10%, with more clicks by day than by night.

    Every tenth from the third on halves its rate four days before the end, and every tenth from
    the sixth on starts two days before it.
    """

    clicks: int = 200_000
    days: int = 12
    count: int = 20
    seed: int = 0
    delays: Any = MINUTES_TO_DAYS
    paces: float = 0.0
    """The standard deviation of the logarithm of campaigns' own time scales."""

    def __post_init__(self):
        rng, places = np.random.default_rng(self.seed), np.arange(self.count)
        self.first_rates = np.exp(rng.uniform(np.log(0.01), np.log(0.1), self.count))
        self.scales = rng.lognormal(0, self.paces, self.count)
        self.halved, self.new = places % 10 == 2, places % 10 == 5
        self.rates = self.first_rates / (1 + self.halved)
        self.names, self.end = texts("c", places), START + self.days * DAY

    def day(self, number):
        """That day's clicks, as numbers. Those that never convert have an infinite delay."""
        rng, size = np.random.default_rng([self.seed, number]), self.clicks // self.days
        shares = rng.random(size)
        times = np.sort(shares + 0.07 * np.sin(2 * np.pi * shares)) * DAY + START + number * DAY
        sizes = ~(self.new & (number < self.days - 2)) / np.arange(1, self.count + 1)
        keys = rng.choice(self.count, size, p=sizes / sizes.sum())
        features = rng.integers(list(FEATURES.values()), size=(size, len(FEATURES)))
        rates = self.rates if number >= self.days - 4 else self.first_rates
        chances = rates[keys] * DEVICE_LIFTS[features[:, 0]]
        delays_s, converts = np.full(size, np.inf), np.flatnonzero(rng.random(size) < chances)
        parts = rng.choice(len(self.delays), len(converts), p=[share for share, _ in self.delays])
        drawn = np.array([each.rvs(len(converts), random_state=rng) for _, each in self.delays])
        delays_s[converts] = drawn[parts, np.arange(len(converts))] * self.scales[keys[converts]]
        numbers = {"time": times.round(3), "id": number * size + np.arange(size), "key": keys}
        return numbers | {"features": features, "chance": chances, "delay": delays_s}

    def click_columns(self, number):
        day = self.day(number)
        features = {f"feature{n}": texts("v", each) for n, each in enumerate(day["features"].T)}
        return {
            "time": day["time"],
            "key": self.names[day["key"]],
            "id": texts("", day["id"]),
        } | features

    @cached_property
    def converted(self):
        """All conversions in time order, those after the end too."""
        parts = []
        for day in map(self.day, range(self.days)):
            rows = np.isfinite(day["delay"])
            parts.append(((day["time"] + day["delay"])[rows], day["id"][rows], day["key"][rows]))
        times, ids, keys = map(np.concatenate, zip(*parts, strict=True))
        order = np.argsort(times)
        values = np.random.default_rng(self.seed).exponential(50, len(times)).round(2)
        return {
            "time": times[order].round(3),
            "id": ids[order],
            "key": keys[order],
            "value": values,
        }

    def conversion_columns(self):
        seen = {
            name: its[self.converted["time"] < self.end] for name, its in self.converted.items()
        }
        return {"time": seen["time"], "link": texts("", seen["id"]), "value": seen["value"]}

    def inputs(self):
        days = [self.click_columns(number) for number in range(self.days)]
        clicks = {name: np.concatenate([day[name] for day in days]) for name in days[0]}
        return [clicks, self.conversion_columns()]

    def by_key(self, chosen):
        """How many of the `chosen` conversions each campaign has."""
        return np.bincount(self.converted["key"][chosen], minlength=self.count)

    @property
    def pending(self):
        return self.by_key(self.converted["time"] >= self.end)

    @cached_property
    def expected_pending(self):
        """The same without the luck of single clicks."""
        total = np.zeros(self.count)
        for day in map(self.day, range(self.days)):
            ages_s = (self.end - day["time"]) / self.scales[day["key"]]
            left = sum(share * each.sf(ages_s) for share, each in self.delays)
            total += np.bincount(day["key"], day["chance"] * left, self.count)
        return total
