"""What all shards have observed, gathered in one place and laid out by delay."""

from collections.abc import Sequence
from functools import partial
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from models.core.events import Linked
from models.core.parts import Parts, mapped
from models.kinds.conversion.totals.cohorts import largest_slots
from models.kinds.conversion.totals.evidence import Evidence
from models.kinds.conversion.totals.histogram import Histogram
from models.kinds.conversion.totals.population import EARLY_SHARE
from models.kinds.conversion.totals.shard import ShardTotals
from models.kinds.conversion.totals.tallies import Reading
from models.numerics.arrays import Bools, Floats, Ints, sum_by, sum_rows
from models.numerics.intmap import Rows

PROFILED_KEYS = 2_048
_STEPS = 6


class Conversions(NamedTuple):
    """Sampled conversions and refunds that name their click."""

    keys: Ints
    times: Floats
    delays_s: Floats
    weights: Floats
    is_refund: Bools


def gathered(shards: Parts[Linked], window_s: float) -> tuple[Reading, Conversions]:
    """The cells of each shard's larger keys and of its rest, and the conversions of all."""
    readings, conversions = zip(*mapped(shards, partial(_of_one, window_s)), strict=True)
    return _joined(readings), Conversions(*map(np.concatenate, zip(*conversions, strict=True)))


def _of_one(window_s: float, linked: Linked) -> tuple[Reading, Conversions]:
    totals = ShardTotals(linked.state.copy(), window_s)
    slots = largest_slots(linked.keys, PROFILED_KEYS)
    reading = totals.read_all(linked.keys, slots, linked.now, linked.unreported)
    events, weights = linked.conversions
    delays_s, is_refund = (events["time"] - events["linked_time"]).clip(0), events["amount"] == 0
    return reading, Conversions(events["key"], events["time"], delays_s, weights, is_refund)


def _joined(readings: Sequence[Reading]) -> Reading:
    """Shards are at about the same time, and what the slowest lacks counts as unreported."""
    slowest = min(readings, key=lambda each: each.now - each.unreported.seconds)
    return slowest._replace(
        cells=slowest.cells.joined([each.cells for each in readings]),
        keys=np.concatenate([each.keys for each in readings]),
        members=np.concatenate([each.members for each in readings]),
        ages_s=np.concatenate([each.ages_s for each in readings]),
        linked_from=max(each.linked_from for each in readings),
    )


def histogram_of(evidence: Evidence, sampled: Conversions, *, refunds: bool = False) -> Histogram:
    """Of the conversions or the refunds that came in the window. Newer ones count for more."""
    reading, population = evidence.reading, evidence.population
    end = reading.now - reading.unreported.seconds
    start = min(reading.now - min(evidence.window_s, reading.ages_s.max() + 1), end)
    steps = np.linspace(start, end, _STEPS + 1)
    exposures = np.array([_exposures(evidence, *span) for span in pairwise(steps)])

    clicked = sampled.times - sampled.delays_s
    used = (sampled.is_refund == refunds) & (sampled.delays_s < population.longest_s)
    used &= (start < sampled.times) & (sampled.times <= end) & (clicked >= reading.linked_from)
    for first, last in population.ignored:
        used &= (clicked < first) | (clicked >= last)
    # A key that has expired and come back has left its earlier clicks to the rest.
    own = Rows(np.where(reading.keys, reading.keys, 1))(sampled.keys)
    is_own = clicked >= reading.now - np.append(reading.ages_s, 0.0)[own] - 1
    places = (
        np.searchsorted(steps, sampled.times[used]) - 1,
        population.profiles.rows((sampled.keys * is_own)[used]),
        np.searchsorted(population.edges, sampled.delays_s[used], "right") - 1,
    )
    cells = np.ravel_multi_index(places, exposures.shape)
    counts = sum_by(cells, sampled.weights[used], exposures.size).reshape(exposures.shape)
    unit = sampled.weights.min() if len(sampled.weights) else 1.0
    return Histogram(counts / unit, exposures / unit, np.exp((steps[1:] - end) / evidence.window_s))


def _exposures(evidence: Evidence, start: float, end: float) -> Floats:
    """`[profile, bin]`"""
    delays, cells = evidence.population.delays, evidence.reading.cells
    eventual = evidence.clicks_of_cell * evidence.rate_of_cell
    eventual *= evidence.named_share_of_key[evidence.key_of_cell]
    exposures = delays.exposures(cells, eventual, start, end)
    if evidence.population.drift:
        late = delays.exposures(cells, eventual * evidence.late_factor_of_cell, start, end)
        exposures = np.where(delays.shares[evidence.rows, :-1] < EARLY_SHARE, exposures, late)
    return sum_rows(evidence.rows, exposures, len(delays.shares))
