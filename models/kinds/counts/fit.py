"""A refit: Monte-Carlo EM on imputed times (Tran, Algorithm 4.1), or the binned fit."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Literal

import numpy as np

from models.core.errors import NothingToLearnError
from models.fitting.outline import Outline
from models.kinds.counts.binned import VISIBLE, fit_binned
from models.kinds.counts.cells import Cells, grouped
from models.kinds.counts.samplers import Imputation
from models.kinds.hawkes.fit import covering, pace_offset_s
from models.kinds.hawkes.fit import fit as fit_exact
from models.kinds.hawkes.form import Form
from models.kinds.hawkes.likelihood import Likelihood
from models.kinds.hawkes.parameters import Parameters
from models.kinds.hawkes.update import update

Method = Literal["auto", "gibbs", "binned", "midpoint", "equal", "random", "intensity"]

_MOST_IMPUTED, _MOST_TYPES = 2_000_000, 64
_AUTO_EVENTS, _AUTO_NEIGHBOURS = 30_000, 10
_ROUNDS, _BURN_IN, _STEPS = 80, 10, 2
_AVERAGED = "baseline", "habit", "own", "mixing"
_FASTEST = 32.0
"""Per interval. The counts cannot tell any faster rate from this."""
_LOOSENING = 0.1


def fit(last: Parameters, form: Form, method: Method, parts: Sequence[Cells]) -> Parameters:
    if not any(len(cells.counts) for cells in parts):
        raise NothingToLearnError
    outline = Outline.of([cells.history for cells in parts])
    types = covering(last, outline).types
    mean_gap_s = outline.key_seconds / (sum(c.counts.sum() for c in parts) + 1)
    offset_s = max(min(pace_offset_s(outline), float(mean_gap_s)), 1e-6)
    blank = replace(Parameters.without_groups(types, last.rates), pace_offset_s=offset_s)
    if (method := _affordable(method, len(types), parts)) == "binned":
        return fit_binned(blank, parts, form.habits)

    imputations = [Imputation(cells, np.random.default_rng(0)) for cells in parts]
    if method in ("gibbs", "intensity") and any(each.events.spans_s.any() for each in imputations):
        start = _loosened(fit_binned(blank, parts, form.habits), parts[0].interval_s)
        return _monte_carlo(start, imputations, informed=method == "gibbs")
    for each in imputations:
        if method == "midpoint":
            each.to_midpoints()
        elif method == "equal":
            each.space_equally()
    return fit_exact(blank, form, [each.history() for each in imputations], np.inf)


def _affordable(method: Method, types: int, parts: Sequence[Cells]) -> Method:
    """A move costs as much as its interval has events."""
    sizes = np.concatenate([np.bincount(grouped(c.lives, c.starts)[1], c.counts) for c in parts])
    if types > _MOST_TYPES or not 0 < sizes.sum() <= _MOST_IMPUTED:
        return "binned"
    few = sizes.sum() <= _AUTO_EVENTS and sizes @ sizes <= _AUTO_NEIGHBOURS * sizes.sum()
    return method if method != "auto" else "gibbs" if few else "binned"


def _loosened(p: Parameters, interval_s: float) -> Parameters:
    """With what lies within an interval shared among rates and types, as MM moves no zero."""
    fast = (p.rates * interval_s > VISIBLE) & (p.rates * interval_s <= _FASTEST)
    own = p.own.copy()
    if fast.any() and fast[0] == 0:
        own[:, fast], own[:, 0] = own[:, :1] / fast.sum(), 0.0
    by_rate = own.mean(axis=0) + p.mixing.sum(axis=(1, 2)) / len(own)
    by_rate[np.abs(np.log(p.rates * interval_s / VISIBLE)).argmin()] += 0.1
    flat = _LOOSENING * by_rate / (1 + (p.rank > 0))
    mixing = (1 - _LOOSENING) * p.mixing + flat[:, None, None] * (1 - np.eye(p.rank)) / max(
        p.rank, 1
    )
    return replace(p, own=(1 - _LOOSENING) * own + flat, mixing=mixing)


def _monte_carlo(p: Parameters, imputations: list[Imputation], *, informed: bool) -> Parameters:
    """One sample for each round. The result is the mean of the later half of them."""
    grid, used, rounds = p.rates, np.flatnonzero(p.offspring().any(axis=0)), []
    for number in range(-_BURN_IN, _ROUNDS):
        for each in imputations:
            each.sweep(p, informed=informed)
        if number >= 0:
            likelihood = Likelihood(p, [each.history() for each in imputations])
            likelihood.narrow(used)
            p = p.on_rates(grid[used])
            for _ in range(_STEPS):
                p = update(p, likelihood.evaluate(p)[1], likelihood.exposure)
            rounds.append(p := p.on_rates(grid))
    later = rounds[_ROUNDS // 2 :]
    return p.with_weights({n: np.mean([getattr(q, n) for q in later], axis=0) for n in _AVERAGED})
