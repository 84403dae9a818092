"""Feeds whose true future is known, and the checks that their published forecasts must pass."""

from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy.stats import poisson as poisson_counts

from models.durations import DAY, HOUR, format_duration
from tests.support.feeds import (
    CONVERSION_RATE,
    VISIT_EVENTS,
    VISIT_GAPS,
    Feed,
    one_off,
    poisson,
    visits,
    zipf,
)

SIZES = "Zipf", "one large", "one-off"
CHANGES = "steady", "halved", "doubled", "largest stops", "large begins"
HORIZONS = {"1h": HOUR, "24h": DAY}

_KEYS = 1_000
_LARGE_SHARE, _ONE_OFF_SHARE = 0.4, 0.8
_CHANGED_FOR_S = 12 * HOUR
_SIZE_CLASSES = 3, 10, 100, np.inf
"""By the events seen. The smallest keys say too little of themselves for a close bound."""
_SILENCES = {"active": (0, 600), "recent": (600, 6 * HOUR), "silent": (6 * HOUR, np.inf)}
_ENOUGH_EVENTS = 500
"""Keys are judged if they have had so many together, so that chance alone fails none."""


class Check(NamedTuple):
    """A published figure, mostly over its truth. Those of one `subject` are reported together."""

    subject: str
    name: str
    value: float
    least: float
    most: float

    def __str__(self):
        return f"{self.subject} {self.name} {self.value:.2f}".strip()

    @property
    def passed(self):
        return self.least <= self.value <= self.most


def within(subject, name, value, truth, share):
    return Check(subject, name, value / truth, 1 - share, 1 + share)


@dataclass(frozen=True)
class Scenario:
    """Poisson keys, of unequal sizes that no model is told of. A `change` came half a day ago."""

    sizes: str
    age_s: float
    events: int
    change: str = "steady"
    seed: int = 0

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

    def feed(self):
        rng, (before, after) = np.random.default_rng(self.seed), self.rates()
        changed = max(self.age_s - _CHANGED_FOR_S, 0.0)
        feed = poisson(rng, before[:-1], changed) + poisson(rng, after[:-1], self.age_s, changed)
        most = max(before[-1], after[-1], 1e-12)
        once = one_off(rng, most, self.age_s)
        rates = np.where(once.times < changed, before[-1], after[-1])
        return feed + once.where(rng.random(len(rates)) < rates / most)

    def checks(self, whole, keys):
        """Judge the `whole` feed's document, and those of the `keys` by name."""
        before, after = self.rates()
        share = 0.13 if self.change == "steady" else 0.25
        yield Check("", "supercritical", whole["supercritical"], 0, 0)
        shares = {"clicks": 1, "conversions": CONVERSION_RATE} if "clicks" in whole else {}
        for name, part in (shares or {"events": 1}).items():
            for horizon, seconds in HORIZONS.items():
                volume, truth = whole[name][horizon], part * after.sum() * seconds
                yield within("feed", f"{name} {horizon}", volume["mean"], truth, share)
                yield Check("", "truth inside", volume["low"] <= truth <= volume["high"], 1, 1)
                total = sum(document[name][horizon]["mean"] for document in keys.values())
                total += volume["new_keys"]
                yield within("sum", f"{name} {horizon}", total, volume["mean"], 0.05)
        for horizon, seconds in HORIZONS.items():
            yield from self._key_checks(keys, "clicks" if shares else "events", horizon, share)
            if shares and self.change == "largest stops":
                left = keys["k0"]["conversions"][horizon]["mean"] / CONVERSION_RATE / seconds
                yield Check("stopped key", f"conversions {horizon}", left / before[0], 0, 0.1)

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
            yield Check("stopped key", horizon, largest / before[0], 0, 0.1)
        elif after[0] / HORIZONS[horizon] * min(self.age_s, _CHANGED_FOR_S) >= _ENOUGH_EVENTS:
            yield within("largest key", horizon, largest, after[0], share)
        for least, end in pairwise(_SIZE_CLASSES):
            alike = (least <= seen) & (seen < end) & (numbers > 0)
            if seen[alike].sum() >= _ENOUGH_EVENTS:
                bias = mean[alike].sum() / truth[alike].sum()
                allowed = 2.5 if end <= _SIZE_CLASSES[1] else 1 + 2 * share
                yield Check(
                    "keys" if least > _SIZE_CLASSES[0] else "smallest keys",
                    horizon,
                    bias,
                    1 / allowed,
                    allowed,
                )
        held = poisson_counts.cdf(high, truth) - poisson_counts.cdf(low - 1, truth)
        yield Check("coverage", horizon, held[seen >= _SIZE_CLASSES[1]].mean(), 0.8, 1.0)


@dataclass(frozen=True)
class Habits:
    """Users who come for visits, beside a timer and a campaign that was paused six hours ago."""

    age_s: float
    seed: int = 0

    USERS, TIMER, PAUSED = 6_000, 7_000, 8_000
    PAUSED_PER_S = 500 / DAY

    def __str__(self):
        return f"visits, a timer and a paused key, {format_duration(self.age_s)}"

    @cached_property
    def visit_rates(self):
        return np.random.default_rng([self.seed, 1]).gamma(1.0, 1 / DAY, self.USERS)

    def feed(self):
        rng, ticks = np.random.default_rng(self.seed), np.arange(30.0, self.age_s, 60.0)
        paused = poisson(rng, [self.PAUSED_PER_S], self.age_s - 6 * HOUR, first_key=self.PAUSED)
        timer = Feed.of(ticks, np.full(len(ticks), self.TIMER))
        return visits(rng, self.visit_rates, self.age_s) + timer + paused

    def checks(self, whole, keys):
        feed, last = self.feed(), np.full(self.PAUSED + 1, -np.inf)
        last[feed.keys] = feed.times
        silences_s = self.age_s - last[: self.USERS]
        going_on = (VISIT_EVENTS - 1) * VISIT_GAPS.sf(silences_s)
        name = "clicks" if "clicks" in whole else "events"
        for horizon, seconds in HORIZONS.items():
            means = {int(key[1:]): each[name][horizon]["mean"] for key, each in keys.items()}
            truth = VISIT_EVENTS * (going_on / (going_on + 1) + self.visit_rates * seconds)
            total = VISIT_EVENTS * self.visit_rates.sum() * seconds + seconds / 60
            yield within("feed", horizon, whole[name][horizon]["mean"], total, 0.13)
            yield within("timer", horizon, means[self.TIMER], seconds / 60, 0.05)
            stopped = means[self.PAUSED] / (self.PAUSED_PER_S * seconds)
            yield Check("stopped key", horizon, stopped, 0, 0.1)
            for title, (least, end) in _SILENCES.items():
                users = np.flatnonzero((least <= silences_s) & (silences_s < end))
                bias = sum(means[user] for user in users) / truth[users].sum()
                yield Check("users", f"{title} {horizon}", bias, 1 / 1.5, 1.5)
