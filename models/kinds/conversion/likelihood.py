"""The log-likelihood of a window's conversions given its clicks (Tran ch. 5).

With `f` and `F` the Erlang density and distribution function of order `s + 1` at `rates[k]`:

    g[n](t)        = sum_{s, k} lifts[n, k] * delay[s, k] * f(t - time[n])
    intensity(t)   = attributed * g[n](t), for a first conversion that names the click n, or else
                     calendar(t) * (organic + (1 - attributed) * sum_{n of its key} g[n](t))
    compensator    = organic * key_seconds + sum_{n, s, k} lifts[n, k] * delay[s, k] * F(ages_s[n])
    log-likelihood = sum over conversions of log(intensity(t)) - compensator

These are eq. 5.2.4, 5.3.3 and the conversion half of 5.3.1, with `organic` for mu and the sum of
`lifts * delay` for alpha p(x). Unlike there, the delay is a mixture and not one exponential
(5.2.2), a conversion may name its click, and there may be a calendar.

Named and unnamed conversions are independent streams, so each can be taken from its own sample of
the window: `Named` from single clicks, and `Unnamed` from spans of keys' histories.
"""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from models.core.events import NO_ID, NO_KEY, NO_VALUE_BIN, TOTALS, Batch, Events, History, joined
from models.kinds.conversion import chains
from models.kinds.conversion.chains import MAX_AGE_S, ORDERS, Gaps
from models.kinds.conversion.effects import Features
from models.kinds.conversion.parameters import Parameters
from models.kinds.conversion.roles import CLICK, CONVERSION
from models.kinds.conversion.totals.cohorts import Cohorts
from models.kinds.conversion.update import Densities, Exposure
from models.numerics.arrays import Bools, Floats, Ints, floats, ints, sum_rows
from models.numerics.intmap import MISSING, IntMap


class Form(NamedTuple):
    """What all parts of a window's likelihood have in common."""

    rates: Floats
    keyed: bool
    reach_s: float
    unknown_from: float
    """As in `Population`."""


class Likelihood(ABC):
    """Some clicks, with one stream of their conversions."""

    def __init__(self, form: Form, clicks: Events, weights: Floats, ages_s: Floats) -> None:
        self.features = Features.of(clicks, form.keyed)
        self.weights, self._rates, self._ages_s = weights, form.rates, floats(ages_s.clip(0))
        self.streams = np.ones(2)
        """The streams whose compensator it has: its own, and another that has no conversions."""
        self.conversions = self.key_seconds = 0.0
        self._older = np.zeros((0, ORDERS, len(form.rates)))
        """The last rows may each stand for a key's older clicks. These came through each delay."""

    @abstractmethod
    def densities(self, lifts: Floats) -> Densities: ...

    def exposure(self, lifts: Floats) -> Exposure:
        through = chains.matured(self._rates, self._ages_s, lifts * self.weights[:, None])
        through += (self._older * lifts[len(lifts) - len(self._older) :, None]).sum(axis=0)
        matured = self.streams[:, None, None] * through
        return Exposure(matured, self.streams * self.weights.sum(), self.key_seconds)

    def expected(self, p: Parameters) -> Floats:
        """Return `[click, rate]`: the conversions expected so far, at a lift of one."""
        expected = chains.converted(self._rates, self._ages_s, p.delay) * self.weights[:, None]
        expected[len(expected) - len(self._older) :] = (self._older * p.delay).sum(axis=1)
        return expected * (self.streams @ p.stream_shares)

    def by_lifts(self, p: Parameters, lifts: Floats, expected: Floats) -> tuple[float, Floats]:
        """Return the terms that depend on `lifts`, and their gradient by `log(lifts)`."""
        gradient = -expected * lifts
        return float(gradient.sum()) + self._add_conversions(p, lifts, gradient), gradient

    @abstractmethod
    def _add_conversions(self, p: Parameters, lifts: Floats, gradient: Floats) -> float:
        """Return the sum of their log-intensities, and add its gradient."""

    def by_calendar(self, p: Parameters) -> float:
        return 0.0


class Named(Likelihood):
    """The sampled clicks of some histories' spans, with their first conversions in the same span.

    Each converted click stands for itself, or for few others. The rest stand for many.
    """

    def __init__(self, form: Form, histories: Sequence[History]) -> None:
        converted, others = zip(*map(_sampled, histories), strict=True)
        events, weights, ends = zip(*converted, *others, strict=True)
        clicks, count = joined(events), sum(map(len, events[: len(converted)]))
        times = np.where(np.isnan(clicks["linked_time"]), clicks["time"], clicks["linked_time"])
        ages_s = (np.concatenate(ends) - times).clip(max=form.reach_s)
        super().__init__(form, clicks, np.concatenate(weights), ages_s)
        self.conversions = float(self.weights[:count].sum())
        self._of_delays = chains.densities(form.rates, (clicks["time"] - times)[:count].clip(0))
        self._by_rate: tuple[Floats, Floats] | None = None

    def densities(self, lifts: Floats) -> Densities:
        count = len(self._of_delays)
        return Densities(self._of_delays * lifts[:count, None], self.weights[:count], True)

    def _add_conversions(self, p: Parameters, lifts: Floats, gradient: Floats) -> float:
        if not self._by_rate or self._by_rate[0] is not p.delay:  # It stays for a whole search.
            self._by_rate = p.delay, np.einsum("isk,sk->ik", self._of_delays, p.delay)
        count = len(self._of_delays)
        parts, weights = self._by_rate[1] * lifts[:count], self.weights[:count, None]
        totals = parts.sum(axis=1, keepdims=True).clip(1e-300)
        gradient[:count] += weights * (parts / totals if lifts.shape[1] > 1 else 1.0)
        return float(np.vdot(weights, np.log(totals)))


class Unnamed(Likelihood):
    """The clicks and the unnamed conversions of any number of histories.

    Clicks from before a life's start count from then on, and have no features but their key.
    """

    def __init__(self, form: Form, histories: Sequence[History]) -> None:
        histories = [history.before(_complete_until(history)) for history in histories]
        # Lives of different shards never meet, so the shards can be laid end to end.
        starts = np.cumsum([0, *(len(history.life_end) for history in histories)])
        clicks, conversions = (_of_role(histories, starts, role) for role in (CLICK, CONVERSION))
        life_start = np.concatenate([history.life_start for history in histories])
        life_end = np.concatenate([history.life_end for history in histories])
        old, before = _older_chains(form.rates, histories, starts, life_start)
        older = np.zeros(len(old), clicks.events.dtype)
        older["key"] = np.concatenate([history.life_keys for history in histories])[old]
        older["features"], older["numbers"] = NO_VALUE_BIN, np.nan
        ages_s = np.pad(life_end[clicks.slot] - clicks.events["time"], (0, len(old)))
        weights = np.pad(np.ones(len(clicks.slot)), (0, len(old)))
        super().__init__(form, joined([clicks.events, older]), weights, ages_s)
        self.key_seconds = sum(history.key_seconds for history in histories)
        after = chains.aged(before, form.rates, (life_end - life_start)[old])
        self._older = (before - after).cumsum(axis=1).clip(0)

        conversions = conversions.take(np.flatnonzero(are_unnamed(conversions.events, form)))
        lives, self._times = conversions.slot, conversions.events["time"]
        self.conversions = float(len(lives))
        self._gaps, self._followed = _gaps(clicks, lives, self._times)
        self._with_older = np.flatnonzero(np.isin(lives, old))
        """The conversions whose life had older clicks."""
        places, ages_s = (
            np.searchsorted(old, lives[self._with_older]),
            self._times - life_start[lives],
        )
        self._of_older = form.rates * chains.aged(
            before[places], form.rates, ages_s[self._with_older]
        )
        self._older_rows = len(clicks.slot) + places

    def densities(self, lifts: Floats) -> Densities:
        found = chains.gather(self._rates, self._gaps, lifts[self._followed])
        found[self._with_older] += self._of_older * lifts[self._older_rows, None]
        return Densities(found, np.ones(len(found)), False)

    def by_calendar(self, p: Parameters) -> float:
        return float(np.log(p.calendar.at(self._times)).sum()) if p.calendar else 0.0

    def _add_conversions(self, p: Parameters, lifts: Floats, gradient: Floats) -> float:
        densities = self.densities(lifts)
        intensities, delay = densities.intensities(p), densities.weights_of_delays(p)
        pulls = chains.scatter(self._rates, self._gaps, delay, 1 / intensities, lifts.shape[1])
        gradient[self._followed] += pulls * lifts[self._followed]
        pulls = np.einsum("isk,sk->ik", self._of_older, delay) / intensities[self._with_older, None]
        pulls = pulls if lifts.shape[1] > 1 else pulls.sum(axis=1, keepdims=True)
        gradient += sum_rows(self._older_rows, pulls, len(lifts)) * lifts
        return float(np.log(intensities).sum())


def are_unnamed(events: Events, form: Form) -> Bools:
    """Which are conversions that go to a key, and that no known click accounts for."""
    links, amounts = events["link"], events["amount"]
    is_trusted = (events["time"] >= form.unknown_from) & ~np.isin(links, links[amounts < 0])
    is_unlinked = (links == NO_ID) | (np.isnan(events["linked_time"]) & is_trusted)
    has_key = (events["key"] != NO_KEY) | (not form.keyed)
    return (events["role"] == CONVERSION) & (amounts > 0) & is_unlinked & has_key


def _complete_until(history: History) -> float:
    linked = history.linked
    return linked.now - linked.unreported.seconds if linked and linked.unreported.share else np.inf


_Clicks = tuple[Events, Floats, Floats]
"""With their weights, and the times until which they were watched."""


def _sampled(history: History) -> tuple[_Clicks, _Clicks]:
    """The first conversions of the clicks in a history's span, and the clicks that had none."""
    assert history.linked
    start, end = history.start, min(history.end, _complete_until(history))
    clicks, conversions = history.linked.clicks, history.linked.conversions
    # In units of sampled conversions, so that the likelihood is no surer than the sample.
    unit = conversions.weights.min() if len(conversions.weights) else 1.0
    events = conversions.events
    is_first = (events["amount"] > 0) & ~events["repeat"] & (events["time"] <= end)
    conversions = conversions.where(is_first & (events["linked_time"] >= start - 1e-3))
    converted = IntMap()
    converted.put(conversions.events["link"], conversions.events["link"] & 0)
    times = clicks.events["time"]
    is_open = converted.get(clicks.events["id"]) == MISSING
    clicks = clicks.where(is_open & (start <= times) & (times <= end))
    first, second = ((e, w / unit, np.full(len(w), end)) for e, w in (conversions, clicks))
    return first, second


def _older_chains(
    rates: Floats, histories: Sequence[History], starts: Ints, life_start: Floats
) -> tuple[Ints, Floats]:
    """The lives that had clicks before their start, and the chains of those as of then."""
    runs = [Cohorts(history.origin.within(TOTALS).copy(), np.inf).clicks() for history in histories]
    lives = np.concatenate([starts[n] + slots for n, (slots, *_) in enumerate(runs)])
    firsts, lasts, clicks = (np.concatenate([each[n] for each in runs]) for n in (1, 2, 3))
    old, rows = np.unique(lives, return_inverse=True)
    ages_s = (life_start[lives, None] - np.column_stack([lasts, firsts])).clip(0)
    return old, chains.of_runs(rates, ints(rows), floats(ages_s), floats(clicks), len(old))


def _of_role(histories: Sequence[History], starts: Ints, role: int) -> Batch:
    parts = [history.batch.only(role) for history in histories]
    if len(parts) == 1:
        return parts[0]
    slots = np.concatenate([part.slot + starts[n] for n, part in enumerate(parts)])
    arrivals = np.concatenate([part.arrival for part in parts])
    return Batch(joined([part.events for part in parts]), slots, arrivals)


def _gaps(clicks: Batch, lives: Ints, times: Floats) -> tuple[Gaps, Ints]:
    """Return the `Gaps` of conversions of `lives` at `times`, and the clicks that are in them."""
    click_times = clicks.events["time"]
    # Complex numbers sort by one part and then the other: here by life, then time.
    following = np.searchsorted(lives + 1j * times, clicks.slot + 1j * click_times, "right")
    followed = np.flatnonzero(np.append(lives, -1)[following] == clicks.slot)
    since_last_s = np.where(np.diff(lives, prepend=-1) == 0, np.diff(times, prepend=0), MAX_AGE_S)
    bounds = ints(np.searchsorted(following[followed], np.arange(len(times) + 1)))
    return Gaps(since_last_s, bounds, times[following[followed]] - click_times[followed]), followed
