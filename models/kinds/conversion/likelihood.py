"""The log-likelihood of a window's conversions given its clicks (Tran ch. 5).

With `f` and `F` the Erlang density and distribution function of order `s + 1` at `rates[k]`:

    g[n](t)        = sum_{s, k} lifts[n, k] * shown_delay[s, k] * f(t - time[n])
    intensity(t)   = attributed * g[n](t), for a conversion that names the held click n, or else
                     organic + (1 - attributed) * sum_{held n} g[n](t) + sum_{older n} g[n](t)
    compensator    = organic * key_seconds + sum_{n, s, k} lifts[n, k] * delay[s, k] * F(ages_s[n])
    log-likelihood = sum over conversions of log(calendar(t) * intensity(t)) - compensator

Held clicks are the key's clicks in the window. Older ones have a lift of one, and only the part of
their `F` within the window counts. `update.py` adds up the terms that are prepared here.

These are eq. 5.2.4, 5.3.3 and the conversion half of 5.3.1, with `organic` for mu and the sum of
`lifts * delay` for alpha p(x). Unlike there, the delay is a mixture and not one exponential
(5.2.2), a conversion may name its click, and there may be a calendar.
"""

from collections.abc import Sequence

import numpy as np

from models.core.events import Batch, History, joined
from models.kinds.conversion import chains
from models.kinds.conversion.chains import MAX_AGE_S, ORDERS, ROWS, Gaps
from models.kinds.conversion.effects import Features
from models.kinds.conversion.funnels import open_chains
from models.kinds.conversion.parameters import CLICK, CONVERSION, Parameters
from models.kinds.conversion.update import Evidence, Exposure, unnamed_intensity
from models.numerics.arrays import Bools, Floats, Ints, floats, ints
from models.numerics.intmap import IntMap


class Likelihood:
    """A window's events, prepared once so that each pass is cheap. `lifts` has a row per click."""

    def __init__(self, rates: Floats, keyed: bool, histories: Sequence[History]) -> None:
        self._rates = rates
        # Lives of different shards never meet, so the shards can be laid end to end.
        starts = np.cumsum([0, *(len(history.life_end) for history in histories)])
        clicks, conversions = (_of_role(histories, starts, role) for role in (CLICK, CONVERSION))
        life_end = np.concatenate([history.life_end for history in histories])
        self.clicks, self.conversions = len(clicks.slot), len(conversions.slot)
        self.features, self.values = Features.of(clicks.events, keyed), conversions.events["value"]
        self._ages_s = (life_end[clicks.slot] - clicks.events["time"]).clip(0)

        named, self._parents = _parents(clicks, conversions)
        self.times = times = conversions.events["time"]
        delays_s = floats(times[named] - clicks.events["time"][self._parents])
        self._named = chains.densities(rates, delays_s)
        lives, times = conversions.slot[~named], times[~named]
        self._gaps, self._followed = _gaps(clicks, lives, times)

        older = _Older(rates, histories, starts)
        self._older = rates * older.at(lives, times)[:, :ORDERS]
        life_start = np.concatenate([history.life_start for history in histories])
        before, after = (older.at(older.lives, at[older.lives]) for at in (life_start, life_end))
        self._older_matured = (chains.waiting(before) - chains.waiting(after)).sum(axis=0)
        self._key_seconds = sum(history.key_seconds for history in histories)
        self.plain_exposure = self.exposure(np.ones((self.clicks, 1)))

    def evidence(self, lifts: Floats) -> Evidence:
        named = self._named * lifts[self._parents, None]
        return Evidence(named, self._held(lifts), self._older)

    def exposure(self, lifts: Floats) -> Exposure:
        through = chains.matured(self._rates, self._ages_s, lifts)
        return Exposure((through + self._older_matured).clip(0), self._key_seconds)

    def expected(self, p: Parameters) -> Floats:
        """Return `[click, rate]`: the conversions expected so far, at a lift of one."""
        return chains.converted(self._rates, self._ages_s, p.delay)

    def by_lifts(self, p: Parameters, lifts: Floats, expected: Floats) -> tuple[float, Floats]:
        """Return the terms that depend on `lifts`, and their gradient by `log(lifts)`."""
        unnamed = unnamed_intensity(p, self._held(lifts), self._older)
        parts = (self._named * p.shown_delay).sum(axis=1) * lifts[self._parents]
        named = parts.sum(axis=1, keepdims=True).clip(1e-300)
        gradient = -expected
        value = np.log(named).sum() + np.log(unnamed).sum() + np.vdot(lifts, gradient)
        shares, width = (1 - p.attributed) / unnamed, lifts.shape[1]
        by_unnamed = chains.scatter(self._rates, self._gaps, p.shown_delay, shares, width)
        gradient[self._followed] += by_unnamed
        gradient *= lifts
        np.add.at(gradient, self._parents, parts / named if width > 1 else 1.0)
        return float(value), gradient

    def _held(self, lifts: Floats) -> Floats:
        return chains.gather(self._rates, self._gaps, lifts[self._followed])


class _Older:
    """The chains of the clicks that came before the window."""

    def __init__(self, rates: Floats, histories: Sequence[History], starts: Ints) -> None:
        stored = [open_chains(history.origin.copy(), rates).rows[1:] for history in histories]
        self._rates, self._rows = rates, np.concatenate(stored)
        self.lives = np.concatenate([starts[n] + np.arange(len(s)) for n, s in enumerate(stored)])

    def at(self, lives: Ints, times: Floats) -> Floats:
        found, elapsed_s = np.zeros((len(lives), 1, ROWS, len(self._rates))), np.zeros(len(lives))
        old = np.isin(lives, self.lives)
        rows = self._rows[np.searchsorted(self.lives, lives[old])]
        found[old, 0], elapsed_s[old] = rows["chain"], times[old] - rows["time"]
        return chains.aged(found, self._rates, elapsed_s)[:, 0]


def _of_role(histories: Sequence[History], starts: Ints, role: int) -> Batch:
    parts = [history.batch.only(role) for history in histories]
    if len(parts) == 1:
        return parts[0]
    slots = np.concatenate([part.slot + starts[n] for n, part in enumerate(parts)])
    arrivals = np.concatenate([part.arrival for part in parts])
    return Batch(joined([part.events for part in parts]), slots, arrivals)


def _parents(clicks: Batch, conversions: Batch) -> tuple[Bools, Ints]:
    """Return which conversions name an earlier click of their own life, and those clicks."""
    index, with_id = IntMap(), np.flatnonzero(clicks.events["id"])
    index.put(clicks.events["id"][with_id], with_id)
    parents = index.get(conversions.events["link"])
    named = parents >= 0
    same_life = clicks.slot[parents[named]] == conversions.slot[named]
    earlier = clicks.events["time"][parents[named]] <= conversions.events["time"][named]
    named[named] = same_life & earlier
    return named, parents[named]


def _gaps(clicks: Batch, lives: Ints, times: Floats) -> tuple[Gaps, Ints]:
    """Return the `Gaps` of conversions of `lives` at `times`, and the clicks that are in them."""
    click_times = clicks.events["time"]
    # Complex numbers sort by one part and then the other: here by life, then time.
    following = np.searchsorted(lives + 1j * times, clicks.slot + 1j * click_times, "right")
    followed = np.flatnonzero(np.append(lives, -1)[following] == clicks.slot)
    since_last_s = np.where(np.diff(lives, prepend=-1) == 0, np.diff(times, prepend=0), MAX_AGE_S)
    bounds = ints(np.searchsorted(following[followed], np.arange(len(times) + 1)))
    return Gaps(since_last_s, bounds, times[following[followed]] - click_times[followed]), followed
