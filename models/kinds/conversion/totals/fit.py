"""The part of a refit that works on the exact totals: the delay, and how rates vary."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from models.core.events import Linked
from models.core.parts import Parts, mapped
from models.kinds.conversion.totals.cohorts import (
    CLICKS,
    NAMED,
    REFUNDS,
    REPEATS,
    UNKNOWN,
    UNNAMED,
    largest_slots,
)
from models.kinds.conversion.totals.evidence import Evidence, Reading
from models.kinds.conversion.totals.histogram import (
    Histogram,
    has_long_tail,
    with_bends,
    with_delay,
    with_errors,
)
from models.kinds.conversion.totals.outlook import Outlook
from models.kinds.conversion.totals.population import Population
from models.kinds.conversion.totals.shard import ShardTotals
from models.kinds.conversion.totals.spread import bounded_organic, with_spread
from models.numerics.arrays import Bools, Floats, Ints, ratio, sum_by, sum_rows

PROFILED_KEYS = 2_048
_ROUNDS = 4
_LEAST_NAMED, _ENOUGH_NAMED = 10, 300
"""Between these, named conversions decide the delay if they are the greater part."""
_UNNAMED_ERRORS = 0.05, 0.3
_MOST_UNKNOWN = 0.2
_MOST_REFUND_GROWTH = 3.0
_STEPS = 6


class Shards(NamedTuple):
    """The cells of each shard's larger keys, and the sampled conversions of all."""

    reading: Reading
    keys: Ints
    times: Floats
    delays_s: Floats
    weights: Floats
    is_refund: Bools

    @classmethod
    def of(cls, shards: Parts[Linked], window_s: float) -> "Shards":
        readings, *columns = zip(*mapped(shards, partial(_of_one, window_s)), strict=True)
        return cls(_joined(readings), *map(np.concatenate, columns))


class Fitted(NamedTuple):
    population: Population
    outlook: Outlook
    doubts: tuple[str, ...]


def fit_totals(start: Population, shards: Shards, window_s: float) -> Fitted:
    """Improve a population that has the profiles, and the delay of the fit to single clicks."""
    reading, cells = shards.reading, shards.reading.cells
    totals = cells.counts.clip(0).sum(axis=0)
    named, conversions = totals[NAMED], totals[[NAMED, UNNAMED, UNKNOWN]].sum()
    population = replace(
        start,
        organic=bounded_organic(reading, start.organic),
        repeat_share=float(totals[REPEATS] / (named + 1)),
        refund_share=float(totals[REFUNDS] / max(conversions, 1)),
    )
    has_names = named >= np.clip(conversions / 2, _LEAST_NAMED, _ENOUGH_NAMED)
    if has_names:
        lifts = np.ones((len(start.profiles.lifts), 1))
        population = replace(population, profiles=replace(start.profiles, lifts=lifts))
    for improve in (with_delay, with_bends) * _ROUNDS * bool(has_names):
        population = with_spread(Evidence(reading, population, window_s))
        evidence = Evidence(reading, population, window_s)
        population = improve(population, _histogram(evidence, shards, window_s, False))
    population = with_spread(Evidence(reading, population, window_s))
    evidence = Evidence(reading, population, window_s)
    histogram = _histogram(evidence, shards, window_s, False)
    population = with_errors(population, histogram)
    if not has_names:
        errors = np.hypot([population.rate_error, population.pending_error], _UNNAMED_ERRORS)
        population = replace(population, rate_error=errors[0], pending_error=errors[1])
    refunds = _histogram(evidence, shards, window_s, True)
    clicks = evidence.by_period(cells.counts[:, CLICKS] * (cells.lasts > reading.now - window_s))
    population = replace(
        population,
        mean_rate=float(ratio(clicks @ evidence.rates.means, clicks.sum(), population.rate)),
        refund_growth=_refund_growth(histogram, refunds),
    )
    recent = cells.counts[cells.starts >= np.median(cells.starts)].clip(0).sum(axis=0)
    holds = {
        "long_delay": has_long_tail(population, population.edges[histogram.reached]),
        "unlinked_conversions": recent[UNKNOWN]
        > _MOST_UNKNOWN * recent[[NAMED, UNKNOWN]].sum() + 2,
    }
    return Fitted(population, Outlook(evidence), tuple(code for code in holds if holds[code]))


def _of_one(window_s: float, linked: Linked) -> tuple[Reading, Ints, Floats, Floats, Floats, Bools]:
    totals = ShardTotals(linked.state.copy(), window_s)
    slots = largest_slots(linked.keys, PROFILED_KEYS)
    reading = totals.read_all(linked.keys, slots, linked.now, linked.unreported)
    events, weights = linked.conversions
    delays_s = (events["time"] - events["linked_time"]).clip(0)
    return reading, events["key"], events["time"], delays_s, weights, events["amount"] == 0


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


def _histogram(evidence: Evidence, shards: Shards, window_s: float, refunds: bool) -> Histogram:
    """Of the conversions or the refunds that came in the window. Newer ones count for more."""
    reading, population, key = evidence.reading, evidence.population, evidence.key_of_cell
    end, edges = reading.now - reading.unreported.seconds, population.edges
    start = min(reading.now - min(window_s, reading.ages_s.max() + 1), end)
    steps, profiles = np.linspace(start, end, _STEPS + 1), len(population.delays.shares)
    eventual = evidence.clicks_of_cell * evidence.rates.means[evidence.period_of_cell]
    eventual *= evidence.named_share_of_key[key]
    exposures = np.array(
        [
            sum_rows(
                evidence.rows, population.delays.exposures(reading.cells, eventual, *span), profiles
            )
            for span in pairwise(steps)
        ]
    )

    clicked = shards.times - shards.delays_s
    used = (shards.is_refund == refunds) & (shards.delays_s < edges[-1])
    used &= (start < shards.times) & (shards.times <= end) & (clicked >= reading.linked_from)
    for first, last in population.ignored:
        used &= (clicked < first) | (clicked >= last)
    places = (
        np.searchsorted(steps, shards.times[used]) - 1,
        population.profiles.rows(shards.keys[used]),
        np.searchsorted(edges, shards.delays_s[used], "right") - 1,
    )
    counts = sum_by(
        np.ravel_multi_index(places, exposures.shape), shards.weights[used], exposures.size
    )
    unit = shards.weights.min() if len(shards.weights) else 1.0
    weights = np.exp((steps[1:] - end) / window_s)
    return Histogram(counts.reshape(exposures.shape) / unit, exposures / unit, weights)


def _refund_growth(conversions: Histogram, refunds: Histogram) -> float:
    """Refunds come later than conversions, so fewer of them have been seen."""
    exposures = conversions.exposures.sum(axis=(0, 1))
    factors = ratio(exposures.max(), exposures).clip(max=10)
    growths = [
        (each.counts.sum(axis=(0, 1)) @ factors + 5) / (each.counts.sum() + 5)
        for each in (refunds, conversions)
    ]
    return float(np.clip(growths[0] / growths[1], 1.0, _MOST_REFUND_GROWTH))
