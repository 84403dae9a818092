"""Where a fit starts: the last parameters, reshaped for the window's types and loosened."""

from dataclasses import replace
from typing import Literal

import numpy as np

from models.arrays import Floats, Ints, ratio
from models.hawkes.parameters import Parameters
from models.hawkes.update import Exposure

Rank = Literal["auto", "full"] | int

AUTO_FULL_TYPES = 32
AUTO_RANK = 8
MAX_FULL_TYPES = 1_024

_LOOSENING = 0.05
_OUTGROWN = 4
"""Groups are found anew once the window has this many times the events that they came from."""


def starting_point(last: Parameters, rank: Rank, exposure: Exposure) -> Parameters:
    """MM cannot move a zero, so a warm start gets a little of the cold one mixed in."""
    events = exposure.events
    present = np.flatnonzero(events)
    if rank == "full" or (rank == "auto" and len(present) <= AUTO_FULL_TYPES):
        members = np.sort(present[np.argsort(-events[present], kind="stable")[:MAX_FULL_TYPES]])
        cold = _full_rank(last, members if len(members) > 1 else members[:0])
        warm = _regrouped(last, cold) if last.full_rank and last.founded_on else None
    else:
        cold = _low_rank(last, min(AUTO_RANK if rank == "auto" else rank, len(present)), events)
        outgrown = events.sum() > _OUTGROWN * last.founded_on
        warm = None if last.full_rank or last.rank != cold.rank or outgrown else last
    cold = _explaining(cold, exposure)
    if warm is None:
        return replace(cold, founded_on=int(events.sum()))
    blended = {
        name: (1 - _LOOSENING) * getattr(warm, name) + _LOOSENING * getattr(cold, name)
        for name in ("baseline", "own", "mixing", *(() if cold.full_rank else ("source", "target")))
    }
    return replace(warm, **blended)


def _full_rank(last: Parameters, members: Ints) -> Parameters:
    groups = np.zeros((len(last.types), len(members)))
    groups[members, np.arange(len(members))] = 1.0
    mixing = np.tile(1 - np.eye(len(members)), (len(last.rates), 1, 1))
    return replace(last, source=groups, mixing=mixing, target=groups, full_rank=True)


def _regrouped(last: Parameters, cold: Parameters) -> Parameters:
    same = cold.source.T @ last.source
    return replace(last, source=cold.source, target=cold.target, mixing=same @ last.mixing @ same.T)


def _low_rank(last: Parameters, rank: int, events: Floats) -> Parameters:
    rng = np.random.default_rng(0)
    source, target = rng.gamma(4.0, 0.25, (2, len(events), rank))
    target *= events[:, None] + 0.1
    mixing = np.tile(np.eye(rank) + 0.1 / rank, (len(last.rates), 1, 1))
    return replace(
        last, source=source, mixing=mixing, target=target / target.sum(axis=0), full_rank=False
    )


def _explaining(p: Parameters, exposure: Exposure) -> Parameters:
    """Scaled so that the baseline, `own` and the groups each account for a third of the events."""
    caused = exposure.events - exposure.arrivals + 0.1
    share = caused.sum() / exposure.events.sum().clip(caused.sum()) / 3 / len(p.rates)
    mixing = p.mixing * (caused @ p.target if p.full_rank else 1.0)
    children = np.tensordot(exposure.events @ p.source, mixing.sum(axis=2), (0, 1))
    return replace(
        p,
        baseline=caused / 3 / (exposure.key_seconds + 1),
        own=np.full_like(p.own, share),
        mixing=mixing * ratio(share * exposure.events.sum(), children)[:, None, None],
    )
