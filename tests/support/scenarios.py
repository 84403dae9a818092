"""Feeds whose true future is known, and the checks that their published forecasts must pass."""

from dataclasses import dataclass
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy.stats import poisson as poisson_counts

from models.durations import DAY, HOUR, format_duration
from tests.support.feeds import CONVERSION_RATE, one_off, poisson, zipf

SIZES = "Zipf", "one large", "one-off"
CHANGES = "steady", "halved", "doubled", "largest stops", "large begins"
HORIZONS = {"1h": HOUR, "24h": DAY}

_KEYS = 1_000
_LARGE_SHARE, _ONE_OFF_SHARE = 0.4, 0.8
_CHANGED_FOR_S = 12 * HOUR
_SIZE_CLASSES = 3, 10, 100, np.inf
"""By the events seen. The smallest keys say too little of themselves for a close bound."""
_ENOUGH_EVENTS = 500
"""Keys are judged if they have had so many together, so that chance alone fails none."""


class Check(NamedTuple):
    name: str
    value: float
    least: float
    most: float

    @property
    def passed(self):
        return self.least <= self.value <= self.most


def within(name, value, truth, share):
    return Check(name, value / truth, 1 - share, 1 + share)


@dataclass(frozen=True)
class Scenario:
    """Poisson keys, of unequal sizes that no model is told of. A `change` came half a day ago."""

    sizes: str
    age_s: float
    events: int
    change: str = "steady"

    def __str__(self):
        return f"{self.sizes}, {format_duration(self.age_s)}, {self.events:,} events, {self.change}"

    def rates(self):
        """Before the change and after it: each key's rate, and last that of all one-off keys."""
        per_s = self.events / self.age_s
        large = _LARGE_SHARE * (self.sizes == "one large")
        once = _ONE_OFF_SHARE * (self.sizes == "one-off")
        before = per_s * np.append(zipf(_KEYS, 1 - large - once), once)
        before[0] += large * per_s
        after = before * {"halved": 0.5, "doubled": 2.0}.get(self.change, 1.0)
        if self.change == "largest stops":
            after[0] = 0.0
        if self.change == "large begins":
            before[0], after[0] = 0.0, _LARGE_SHARE * per_s
        return before, after

    def feed(self, seed):
        rng, (before, after) = np.random.default_rng(seed), self.rates()
        changed = max(self.age_s - _CHANGED_FOR_S, 0.0)
        feed = poisson(rng, before[:-1], changed) + poisson(rng, after[:-1], self.age_s, changed)
        most = max(before[-1], after[-1], 1e-12)
        once = one_off(rng, most, self.age_s)
        rates = np.where(once.times < changed, before[-1], after[-1])
        return feed + once.where(rng.random(len(rates)) < rates / most)

    def checks(self, whole, keys):
        """Judge the `whole` feed's document, and those of the `keys` by name."""
        _, after = self.rates()
        share = 0.13 if self.change == "steady" else 0.25
        yield Check("supercritical", whole["supercritical"], 0, 0)
        shares = {"clicks": 1, "conversions": CONVERSION_RATE} if "clicks" in whole else {}
        for name, part in (shares or {"events": 1}).items():
            for horizon, seconds in HORIZONS.items():
                volume, truth = whole[name][horizon], part * after.sum() * seconds
                yield within(f"feed {name} {horizon}", volume["mean"], truth, share)
                yield Check("truth inside", volume["low"] <= truth <= volume["high"], 1, 1)
                total = sum(document[name][horizon]["mean"] for document in keys.values())
                total += whole["new_keys"][name][horizon]
                yield within(f"sum {name} {horizon}", total, volume["mean"], 0.05)
        for horizon in HORIZONS:
            yield from self._key_checks(keys, "clicks" if shares else "events", horizon, share)

    def _key_checks(self, keys, name, horizon, share):
        """Keys are grouped by what is known of them, and never by their hidden rates."""
        before, after = (rates[:-1] * HORIZONS[horizon] for rates in self.rates())
        numbers = np.array([int(key[1:]) for key in keys])
        truth = np.append(after, 0.0)[numbers.clip(max=_KEYS)]
        seen = np.array(
            [document.get("clicks_seen", document["events_seen"]) for document in keys.values()]
        )
        volumes = [document[name][horizon] for document in keys.values()]
        mean, low, high = (np.array([v[e] for v in volumes]) for e in ("mean", "low", "high"))
        largest = keys["k0"][name][horizon]["mean"]
        if self.change == "largest stops":
            yield Check(f"stopped key {horizon}", largest / before[0], 0, 0.1)
        elif after[0] / HORIZONS[horizon] * min(self.age_s, _CHANGED_FOR_S) >= _ENOUGH_EVENTS:
            yield within(f"largest key {horizon}", largest, after[0], share)
        for least, end in pairwise(_SIZE_CLASSES):
            alike = (least <= seen) & (seen < end) & (numbers > 0)
            if seen[alike].sum() >= _ENOUGH_EVENTS:
                bias = mean[alike].sum() / truth[alike].sum()
                allowed = 2.5 if end <= _SIZE_CLASSES[1] else 1 + 2 * share
                yield Check(f"keys of {least} or more {horizon}", bias, 1 / allowed, allowed)
        held = poisson_counts.cdf(high, truth) - poisson_counts.cdf(low - 1, truth)
        yield Check(f"keys' coverage {horizon}", held[seen >= _SIZE_CLASSES[1]].mean(), 0.8, 1.0)
