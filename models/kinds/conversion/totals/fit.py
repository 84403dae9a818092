"""The part of a refit that works on the exact totals: the delay, and how rates vary."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from models.kinds.conversion.totals.cohorts import CLICKS, NAMED, REFUNDS, REPEATS, UNKNOWN, UNNAMED
from models.kinds.conversion.totals.evidence import Evidence
from models.kinds.conversion.totals.histogram import (
    Histogram,
    has_long_tail,
    with_bends,
    with_delay,
    with_drift,
    with_errors,
)
from models.kinds.conversion.totals.observed import Conversions, histogram_of
from models.kinds.conversion.totals.outlook import Outlook
from models.kinds.conversion.totals.population import Population
from models.kinds.conversion.totals.spread import bounded_organic, with_spread
from models.kinds.conversion.totals.tallies import Reading
from models.numerics.arrays import ratio

_ROUNDS = 4
_LEAST_NAMED, _ENOUGH_NAMED = 10, 300
"""Between these, named conversions decide the delay if they are the greater part."""
_UNNAMED_ERRORS = 0.05, 0.3
"""What is added to the errors of rates and of `pending` if they do not."""
_RECENT_DAYS, _MOST_UNKNOWN = 2, 0.2
_MOST_REFUND_GROWTH = 3.0


class Fitted(NamedTuple):
    population: Population
    outlook: Outlook
    doubts: tuple[str, ...]


def fit_totals(
    start: Population, reading: Reading, sampled: Conversions, window_s: float
) -> Fitted:
    """Improve a population that has the profiles, and the delay of the fit to single clicks."""

    def under(population: Population) -> Evidence:
        return Evidence(reading, population, window_s)

    totals = reading.cells.counts.clip(0).sum(axis=0)
    named, conversions = totals[NAMED], totals[[NAMED, UNNAMED, UNKNOWN]].sum()
    found = replace(
        start,
        organic=bounded_organic(reading, start.organic),
        repeat_share=float(totals[REPEATS] / (named + 1)),
        refund_share=float(totals[REFUNDS] / max(conversions, 1)),
    )
    has_names = named >= np.clip(conversions / 2, _LEAST_NAMED, _ENOUGH_NAMED)
    if has_names:
        found = replace(
            found, profiles=replace(found.profiles, lifts=found.profiles.lifts[:, :1] ** 0)
        )
    found = with_spread(under(found))
    for _ in range(_ROUNDS if has_names else 0):
        for improve in with_delay, with_bends, with_drift:
            found = improve(found, histogram_of(under(found), sampled))
        found = with_spread(under(found))

    evidence = under(found)
    histogram = histogram_of(evidence, sampled)
    found = with_errors(found, histogram)
    if not has_names:
        errors = np.hypot([found.rate_error, found.pending_error], _UNNAMED_ERRORS).tolist()
        found = replace(found, rate_error=errors[0], pending_error=errors[1])
    if totals[REFUNDS]:
        refunds = histogram_of(evidence, sampled, refunds=True)
        found = replace(found, refund_growth=_refund_growth(histogram, refunds))
    found = replace(found, mean_rate=_mean_rate(evidence))
    return Fitted(found, Outlook(evidence), _doubts(evidence, sampled, histogram))


def _mean_rate(evidence: Evidence) -> float:
    cells, start = evidence.reading.cells, evidence.reading.now - evidence.window_s
    clicks = cells.counts[:, CLICKS] * (cells.lasts > start)
    return float(ratio(clicks @ evidence.rate_of_cell, clicks.sum(), evidence.population.rate))


def _refund_growth(conversions: Histogram, refunds: Histogram) -> float:
    """Refunds come later than conversions, so fewer of them have been seen."""
    exposures = conversions.exposures.sum(axis=(0, 1))
    factors = ratio(exposures.max(), exposures).clip(max=10)
    growths = [
        (each.counts.sum(axis=(0, 1)) @ factors + 5) / (each.counts.sum() + 5)
        for each in (refunds, conversions)
    ]
    return float(np.clip(growths[0] / growths[1], 1.0, _MOST_REFUND_GROWTH))


def _doubts(evidence: Evidence, sampled: Conversions, histogram: Histogram) -> tuple[str, ...]:
    cells, population = evidence.reading.cells, evidence.population
    is_recent = cells.starts > evidence.reading.now - _RECENT_DAYS * evidence.day_s
    unknown = cells.counts[is_recent, UNKNOWN].sum()
    named = sampled.weights @ (sampled.times >= cells.starts[is_recent].min(initial=np.inf))
    holds = {
        "long_delay": has_long_tail(population, histogram),
        "unlinked_conversions": unknown > _MOST_UNKNOWN * (unknown + named) + 2,
    }
    return tuple(code for code, found in holds.items() if found)
