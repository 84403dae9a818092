"""Refits a Hawkes model: chooses the rank, then runs accelerated MM and shapes the kernels."""

from dataclasses import replace

import numpy as np

from models.core.errors import NothingToLearnError
from models.core.events import Histories
from models.fitting.outline import Outline
from models.fitting.shapes import first_shapes
from models.kinds.hawkes.ascent import Ascent
from models.kinds.hawkes.barrier import BARRIERS, inside_barrier, rates_around, reshaped
from models.kinds.hawkes.form import Form, Rank
from models.kinds.hawkes.likelihood import Likelihood
from models.kinds.hawkes.parameters import Parameters
from models.kinds.hawkes.rank import choose_rank
from models.kinds.hawkes.start import is_outgrown, starting_point

_OPEN_ROUNDS = 3
"""The first rounds, in which no timescale is dropped."""
_ROUNDS = 12
_ROUGH_ROUNDS = 2
_PACE_OFFSET = 0.01
"""As a share of the time for which the average key is observed."""


def covering(p: Parameters, outline: Outline) -> Parameters:
    """Extend `p` to have a row for every type of the window."""
    return p.extended(outline.types_beyond(p.types))


def pace_offset_s(outline: Outline) -> float:
    return max(_PACE_OFFSET * outline.key_seconds / max(outline.lives, 1), 1.0)


def fit(last: Parameters, form: Form, histories: Histories, window_s: float) -> Parameters:
    outline = Outline.of(histories)
    if not outline.events:
        raise NothingToLearnError
    last = replace(covering(last, outline), pace_offset_s=pace_offset_s(outline))
    if form.rank == "auto" and form.graph is None:
        rank, last = _automatic_rank(last, form, histories, outline, window_s)
        form = replace(form, rank=rank)
    p = _fit(last, form, histories, _ROUNDS)
    return _signed(p, histories) if form.kernel == "signed" else p


def _automatic_rank(
    last: Parameters, form: Form, histories: Histories, outline: Outline, window_s: float
) -> tuple[Rank, Parameters]:
    """Keep the rank until events or types have multiplied, or the window has turned over."""
    events, now = outline.events, outline.end
    current: Rank = last.groups or "full"
    grown = is_outgrown(last, events) or last.recipe != form.recipe
    if last.rank_chosen and not grown:
        types, chosen_at = last.rank_chosen
        if len(last.types) <= 2 * types and now - chosen_at < window_s:
            return current, last

    def rough_fit(start: Parameters, rank: Rank, older: Histories) -> Parameters:
        return _fit(start, replace(form, rank=rank), older, _ROUGH_ROUNDS)

    rank, start = choose_rank(replace(last, founded_on=0), histories, rough_fit)
    if rank == current and (rank == "full" or not grown) and last.founded_on:
        start = replace(last, founded_on=events) if grown else last
    return rank, replace(start, rank_chosen=(len(last.types), now))


def _fit(last: Parameters, form: Form, histories: Histories, rounds: int) -> Parameters:
    likelihood = Likelihood(last, histories)
    start = starting_point(last, form, likelihood.exposure)
    if form.kernel in ("exponential", "power-law"):
        return _with_formula(start, form, likelihood, rounds)
    ascent = Ascent(likelihood, start)
    for number in range(rounds):
        value = ascent.value
        ascent.iterate()
        if number < _OPEN_ROUNDS:
            ascent.rebalance()
        elif not ascent.prune() and ascent.has_settled(value):
            break
    return ascent.p.on_rates(last.rates)


def _with_formula(start: Parameters, form: Form, likelihood: Likelihood, rounds: int) -> Parameters:
    """Fit a formula's shape on the whole likelihood, which Tran's step 2.2.17 can lower."""
    scales_s = [form.offset_s] if form.offset_s else (1 / start.rates[1::2]).tolist()
    shapes = first_shapes(form.kernel, scales_s) + ([start.shape] if start.shape else [])
    tried = (Ascent(likelihood, start.shaped(shape)).stepped() for shape in shapes)
    ascent = max(tried, key=lambda ascent: ascent.value)
    for _ in range(rounds):
        value = ascent.value
        ascent.iterate()
        ascent.search_shape(learn_scale=form.offset_s is None)
        if ascent.has_settled(value):
            break
    return ascent.stepped().p


def _signed(p: Parameters, histories: Histories) -> Parameters:
    """Let a fitted mixture go negative. Newton steps shape the kernels, and MM moves the rest."""
    grid, kept = p.rates, p.rates[p.offspring().any(axis=0)]
    if not len(kept):
        return replace(p, tied=True)
    around = np.flatnonzero(rates_around(kept, grid))
    likelihood = Likelihood(p, histories)
    likelihood.narrow(around)
    p = inside_barrier(p.on_rates(grid[around]))
    for barrier in BARRIERS:
        ascent = Ascent(likelihood, p)
        ascent = Ascent(likelihood, reshaped(p, likelihood, barrier, ascent.tolerance))
        ascent.iterate()
        p = ascent.p
    return p.on_rates(grid)
