"""Imputes times for the events that a count stands for (Tran §4.4)."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from models.core.events import BASIC_FIELDS, EXACT, Batch, History
from models.kinds.counts.cells import Cells, grouped
from models.kinds.hawkes.latest import Latest
from models.kinds.hawkes.parameters import Parameters
from models.numerics.arrays import Bools, Floats, Ints, floats, ints
from models.numerics.kernels import decayed, inlined, kernel

_TAIL = 24
"""A move is judged on this many events after its interval. For later ones it changes little."""


class _Events(NamedTuple):
    """Events ordered by life and then by their interval's start, wherever in it they are."""

    lives: Ints
    starts: Floats
    spans_s: Floats
    types: Ints
    arrivals: Bools
    times: Floats


class Imputation:
    """Holds a time for each counted event, at first uniformly random within its interval."""

    def __init__(self, cells: Cells, rng: np.random.Generator) -> None:
        self._history, self._interval_s, self._rng = cells.history, cells.interval_s, rng
        of = np.repeat(np.arange(len(cells.counts)), cells.counts)
        lives, starts = ints(cells.lives[of]), floats(cells.starts[of])
        self._exact = cells.forms[of] == EXACT
        # A guess starts a little late, and so may reach beyond its key's last count.
        left_s = cells.history.life_end[lives] - starts
        spans_s = np.minimum(cells.interval_s * ~self._exact, left_s)
        times = starts + spans_s * rng.random(len(starts))
        types, arrivals = ints(cells.types[of]), cells.arrivals[of]
        self.events = _Events(lives, starts, spans_s, types, arrivals, times)

    def history(self) -> History:
        e = self.events
        order, events = np.lexsort((e.times, e.lives)), np.zeros(len(e.times), BASIC_FIELDS)
        events["time"], events["type"] = e.times[order], e.types[order]
        return replace(self._history, batch=Batch(events, e.lives[order], e.arrivals[order]))

    def to_midpoints(self) -> None:
        self.events.times[:] = self.events.starts + self.events.spans_s / 2

    def space_equally(self) -> None:
        """Space each interval's events equally, in a random order of the types."""
        e = self.events
        which = grouped(e.lives, e.starts, self._exact)[1]
        order, sizes = np.lexsort((e.times, which)), np.bincount(which)
        places = np.empty(len(order))
        places[order] = np.arange(len(order)) - (np.cumsum(sizes) - sizes)[which[order]]
        e.times[:] = e.starts + e.spans_s * (places + 0.5) / sizes[which]

    def sweep(self, p: Parameters, *, informed: bool) -> None:
        """Offer each event a new time. Unless `informed`, only earlier intervals decide."""
        e, history, rows = self.events, self._history, p.rows(self._history.types)
        used = p.offspring().any(axis=0)
        peaks = np.einsum("vj,kji,ui->vuk", p.source, p.mixing[used], p.target, optimize=True)
        peaks += np.eye(len(p.types))[:, :, None] * p.own[:, None, used]
        paces = Latest(history.origin.copy()).add(e.lives, e.types, e.starts, p.pace_offset_s)
        steady = p.baseline[rows[e.types]] + p.habit[rows[e.types]] * paces
        rates = p.rates[used]
        process = _Process(rates, floats(peaks * rates), floats(peaks.sum(axis=1)), steady)
        bounds = np.searchsorted(e.lives, np.arange(len(history.life_end) + 1))
        events = e._replace(types=rows[e.types])
        _sweep(events, bounds, history.life_end, process, self._interval_s, informed, self._rng)


class _Process(NamedTuple):
    """The parameters as the sampler reads them, at full rank."""

    rates: Floats
    peak_intensity: Floats
    """`[from, to, rate]`: the intensity that one unit of state adds."""
    offspring: Floats
    steady: Floats
    """Each event's intensity without excitation."""


@inlined
def _kernel_at(process: _Process, cause: int, effect: int, lag_s: float) -> float:
    value = 0.0
    for k in range(len(process.rates) if lag_s > 0 else 0):
        value += process.peak_intensity[cause, effect, k] * decayed(process.rates[k] * lag_s)
    return value


@kernel
def _sweep(
    events: _Events,
    bounds: Ints,
    ends: Floats,
    process: _Process,
    interval_s: float,
    informed: bool,
    rng: np.random.Generator,
) -> None:
    """Make Metropolis moves, accepted by the ratio of the likelihoods (Algorithm 4.2).

    Events that are surely earlier than the one at hand are held as `state`. Those from `near` to
    `far` may be on either side of it. The first turn only finds every event's intensity.
    """
    _, starts, spans_s, types, arrivals, times = events
    rates, peak_intensity, offspring, steady = process
    intensities, changes = np.empty(len(times)), np.empty(len(times))
    for turn in range(2):
        for life in range(len(ends)):
            state, stop = np.zeros(offspring.shape), bounds[life + 1]
            near = far = bounds[life]
            for j in range(bounds[life], stop):
                for k in range(len(rates) if j > bounds[life] and starts[j] > starts[j - 1] else 0):
                    state[:, k] *= decayed(rates[k] * (starts[j] - starts[j - 1]))
                while starts[near] + interval_s <= starts[j] + 1e-6:
                    age_s = max(starts[j] - times[near], 0.0)
                    for k in range(len(rates)):
                        state[types[near], k] += decayed(rates[k] * age_s)
                    near += 1
                while far < stop and starts[far] + 1e-6 < starts[j] + interval_s:
                    far += 1
                if turn and not spans_s[j]:
                    continue

                u, old = types[j], times[j]
                new = starts[j] + spans_s[j] * rng.random() if turn else old
                intensity = steady[j]
                for k in range(len(rates)):
                    left = decayed(rates[k] * (new - starts[j]))
                    for v in range(len(state)):
                        intensity += peak_intensity[v, u, k] * state[v, k] * left
                for i in range(near, far if informed else near):
                    intensity += _kernel_at(process, types[i], u, (new - times[i]) * (i != j))
                if not turn:
                    intensities[j] = intensity
                    continue

                tail = min(far + _TAIL, stop) if informed else near
                until = ends[life] if tail == stop else starts[tail]
                odds = intensity / intensities[j]
                for i in range(near, tail):
                    changes[i] = _kernel_at(process, u, types[i], (times[i] - new) * (i != j))
                    changes[i] -= _kernel_at(process, u, types[i], (times[i] - old) * (i != j))
                    changes[i] = max(changes[i], steady[i] - intensities[i])
                    odds *= 1.0 if arrivals[i] else 1 + changes[i] / intensities[i]
                for k in range(len(rates) if informed else 0):
                    spared = decayed(rates[k] * max(until - new, 0.0))
                    spared -= decayed(rates[k] * max(until - old, 0.0))
                    odds *= np.exp(offspring[u, k] * spared)
                if rng.random() < odds:
                    times[j], intensities[j] = new, intensity
                    for i in range(near, tail):
                        intensities[i] += changes[i] * (i != j)
