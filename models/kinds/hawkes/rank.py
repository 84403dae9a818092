"""Chooses the rank: fits the window's older part at several, and scores each on the rest."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from models.core.events import Histories
from models.fitting.outline import before, held_out_split
from models.kinds.hawkes.form import Rank
from models.kinds.hawkes.likelihood import Likelihood, events_by_type
from models.kinds.hawkes.parameters import Parameters
from models.kinds.hawkes.start import split_groups

_ALWAYS_FULL = 6
"""With so few types, groups would save nothing."""
_MOST_FULL = 128
_RANKS = (2, 4, 8, 16, 32, 64)
_LEAST_GAIN = 0.005
"""Log-likelihood per held-out event, to double the rank or to give up the full one."""
_LEAST_EVENTS = 500

RoughFit = Callable[[Parameters, Rank, Histories], Parameters]


def choose_rank(blank: Parameters, histories: Histories, fit: RoughFit) -> tuple[Rank, Parameters]:
    """Return a rank, and parameters of it to start from. `blank` has a row for every type."""
    by_type = events_by_type(blank, histories)
    events, types = int(by_type.sum()), np.count_nonzero(by_type)
    split, held_out = held_out_split(histories)
    older = before(histories, split)
    if types <= _ALWAYS_FULL or events - held_out < _LEAST_EVENTS:
        return "full" if types <= _MOST_FULL else _RANKS[0], blank

    def tried(start: Parameters, rank: Rank) -> tuple[float, Parameters]:
        p = fit(start, rank, older)
        whole, known = (Likelihood(p, part).value(p) for part in (histories, older))
        return (whole - known) / held_out, p

    best: Rank = _RANKS[0]
    score, chosen = tried(blank, best)
    for rank in _RANKS[1:]:
        if 2 * rank > types:
            break
        wider_score, wider = tried(split_groups(chosen), rank)
        if wider_score < score + _LEAST_GAIN:
            break
        best, score, chosen = rank, wider_score, wider
    if types <= _MOST_FULL:
        full_score, full = tried(blank, "full")
        if full_score > score - _LEAST_GAIN:
            best, chosen = "full", full
    return best, replace(chosen, founded_on=events)
