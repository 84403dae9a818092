"""Splits a window's events into blocks that a pass can go over apart, and sums their exposure.

A block that starts within a life is given that life's traces. They do not depend on the weights, so
sums over blocks are exact.
"""

from collections.abc import Iterator
from itertools import pairwise

import numpy as np

from models.core.events import History, aged_arrivals, aged_seconds
from models.kinds.hawkes.latest import EVENTS, FIRST_TIME, Latest, counted
from models.kinds.hawkes.parameters import Parameters
from models.kinds.hawkes.passes import Carried, Lives
from models.kinds.hawkes.update import Exposure
from models.numerics.arrays import Bools, Floats, Ints, floats, ints, sum_rows
from models.numerics.cores import cores
from models.numerics.kernels import kernel
from models.numerics.simd import fill_decays
from models.process.traces import Traces

_LEAST_EVENTS = 20_000
_EVENTS_PER_TYPE = 10
"""A block has sums of its own for every type, which must be worth adding up."""

Block = tuple[Lives, Carried]


def prepare(p: Parameters, history: History) -> tuple[list[Block], Exposure]:
    batch, rows = history.batch, p.rows(history.types)
    times, local_types = floats(batch.events["time"]), ints(batch.events["type"])
    origin = history.origin.copy()
    traces, latest = Traces(origin, p.rates), Latest(origin)

    def state_by_type(lives: Ints, at: Floats) -> Floats:
        bounds, found = traces.of(lives)
        counts = traces.counts(found, np.repeat(at[lives], np.diff(bounds)))
        return sum_rows(rows[traces.types(found)], counts, len(p.types))

    everyone, departed = np.arange(len(history.life_end)), np.flatnonzero(history.departed)
    before, types = state_by_type(everyone, history.life_start), rows[local_types]
    brought_in = counted(latest.of(everyone)[:, EVENTS])
    paces = latest.add(batch.slot, local_types, times, p.pace_offset_s)

    opens, since = np.diff(batch.slot, prepend=-1) != 0, np.roll(times, 1)
    since[opens] = history.life_start[batch.slot[opens]]
    later, blocks = opens | (times > since), []
    for span in _spans(later, len(p.types)):
        slots = batch.slot[span]
        firsts = np.flatnonzero(np.diff(slots, prepend=-1))
        bounds, brought = traces.of(slots[firsts])
        counts = traces.counts(brought, np.repeat(since[span][firsts], np.diff(bounds)))
        decay = _decays(p.rates, times[span] - since[span])
        found = traces.add(slots, local_types[span], times[span])
        edges, arrivals = np.append(firsts, len(slots)), batch.arrival[span]
        lives = Lives(edges, types[span], arrivals, later[span], decay, found, paces[span])
        blocks.append((lives, Carried(bounds, rows[traces.types(brought)], counts)))

    events, arrived = floats(np.bincount(types, minlength=len(p.types))), types[batch.arrival]
    return blocks, Exposure(
        state=(before + events[:, None] - state_by_type(everyone, history.life_end)).clip(0),
        key_seconds=history.key_seconds,
        seconds=history.end - history.start,
        events=events,
        arrivals=floats(np.bincount(arrived, minlength=len(p.types))),
        aged_arrivals=aged_arrivals(times[batch.arrival][p.real[arrived] > 0], history.began),
        aged_seconds=aged_seconds(history.start, history.end, history.began) * history.share,
        departures=len(departed),
        lost=state_by_type(departed, history.life_end).sum(axis=0),
        paced=_pace_integral(history, brought_in, latest.of(everyone), p.pace_offset_s),
    )


def _spans(later: Bools, types: int) -> Iterator[slice]:
    """Cut the events into about equal spans, never between events of one time."""
    size = len(later)
    count = int(np.clip(size // max(_LEAST_EVENTS, _EVENTS_PER_TYPE * types), 1, cores()))
    aims = (size * number // count for number in range(1, count))
    cuts = {0} | {at + int(later[at:].argmax()) for at in aims if later[at:].any()}
    return (slice(*ends) for ends in pairwise([*sorted(cuts), size]))


@kernel
def _decays(rates: Floats, gaps_s: Floats) -> Floats:
    """`[gap, rate]`: the share of a count that is left after each gap."""
    decays = np.empty((len(gaps_s), len(rates)))
    for i in range(len(gaps_s)):
        fill_decays(decays, i, rates, max(gaps_s[i], 0.0))
    return decays


def _pace_integral(history: History, brought_in: Floats, ended: Floats, offset_s: float) -> float:
    """Integrate all keys' paces. An event adds its count over age plus offset from then on."""
    lives, first, in_all = history.batch.slot, ended[:, FIRST_TIME], counted(ended[:, EVENTS])

    def log_age(times: Floats, of: Ints | slice = slice(None)) -> Floats:
        return np.log1p((times - first[of]).clip(0) / offset_s)

    # First events have an age of zero, so here it does not matter what they count for.
    joined = log_age(history.batch.events["time"], lives).sum()
    at_ends = in_all @ log_age(history.life_end) - brought_in @ log_age(history.life_start)
    return max(float(at_ends - joined), 0.0)
