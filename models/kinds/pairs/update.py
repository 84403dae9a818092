"""The closed-form steps: each parameter becomes its expected count over its exposure."""

from dataclasses import replace

import numpy as np
import scipy

from models.core.statistics import Sums
from models.kinds.pairs.blocks import Blocks
from models.kinds.pairs.messages import BASELINE, BY_RECEIVER, BY_SENDER
from models.kinds.pairs.parameters import RECIPROCAL, ROUTES, SELF, Parameters
from models.numerics.arrays import Floats, floats, ints, ratio

_PRIOR_STRENGTH = 1.0
"""The prior's childless messages, so that a few close together do not make the fit explosive."""
_UNSEEN_PRIOR_STRENGTH = 8.0
"""Up to this many more are added for a kernel whose children have had no time to come."""
_MOST_BRANCHING = 0.99
_LEAST_COUNT = 1e-9
_PRIOR_MESSAGES = 0.5
_GUESSED_BRANCHING = 0.25


def with_weights(p: Parameters, counts: Floats, exposure: Floats) -> Parameters:
    used = floats(p.weights.any(axis=1)) * _LEAST_COUNT
    if not p.shape:
        return replace(p, weights=stable(counts + used[:, None], exposure, exposure[0]))
    habitual = float(ratio(p.habit * counts[SELF, -1], p.weights[SELF, -1]).clip(0))
    caused = counts.sum(axis=1) - habitual * (np.arange(len(ROUTES)) == SELF)
    exposed = max(float(p.shape.weights(p.rates) @ exposure), 0.0)
    caused = np.append(caused.clip(0) + used, habitual + _LEAST_COUNT * (p.habit > 0))
    sizes = stable(caused, np.append(np.full(len(ROUTES), exposed), exposure[-1]), exposure[0])
    return p.shaped(p.shape, sizes[:-1], float(sizes[-1]))


def stable(counts: Floats, exposure: Floats | float, messages: float) -> Floats:
    """Return the likeliest weights whose sum, the branching ratio, stays below one.

    In a young feed, a slow kernel can pose as baseline on the strength of children yet to come.
    The constraint's multiplier adds to every exposure, so it holds back those kernels most.
    """
    unseen = (1 - ratio(np.asarray(exposure), messages, 1.0)).clip(0, 1)
    exposed = exposure + _PRIOR_STRENGTH + _UNSEEN_PRIOR_STRENGTH * unseen

    def excess(multiplier: float) -> float:
        return float((counts / (exposed + multiplier)).sum()) - _MOST_BRANCHING

    if excess(0.0) <= 0:
        return counts / exposed
    return counts / (exposed + scipy.optimize.brentq(excess, 0.0, 2 * float(counts.sum())))


def update(p: Parameters, sums: Sums) -> Parameters:
    """Update rates and weights from running sums. Blocks and activities move only in a refit."""
    blocks, shared, seconds = p.blocks, sums.total("shared"), float(sums.total("seconds"))
    mass = blocks.between * blocks.pair_mass()
    expected = seconds * mass
    for cause, axis in (BY_SENDER, 1), (BY_RECEIVER, 0):
        caused = shared[..., cause].sum(axis, keepdims=True)
        expected += mass * ratio(caused, mass.sum(axis, keepdims=True))
    between = blocks.between * (shared.sum(-1) + _PRIOR_MESSAGES) / (expected + _PRIOR_MESSAGES)
    exposure = seconds * (between * blocks.pair_mass()).sum()
    level = (shared[..., BASELINE].sum() + _PRIOR_MESSAGES) / (exposure + _PRIOR_MESSAGES)
    looped = (sums.total("looped") + 1e-3) / (seconds + 1)
    loops = blocks.loops * ratio(looped, blocks.sizes @ blocks.loops)
    p = replace(p, blocks=replace(blocks, between=between * level, loops=loops))
    return with_weights(p, sums.total("caused"), sums.total("exposure").clip(0))


def guess(rates: Floats, routes: list[int], sums: Sums) -> Parameters:
    """Estimate from counts alone: match the observed rate, and favour a member's own ties."""
    events, seconds = float(sums.total("events")), float(sums.total("seconds"))
    weights, used = np.zeros((len(ROUTES), len(rates))), rates >= min(4 / (seconds + 1), rates[0])
    weights[[r for r in routes if r in (SELF, RECIPROCAL)]] = _GUESSED_BRANCHING * used / used.sum()
    left = max(events - weights.sum(axis=0) @ sums.total("exposure"), events / 4)
    members = max(float(sums.total("key_seconds")) / (seconds + 1e-9), 2.0)
    rate = left / (seconds + 1 + 3_600 / (1 + events) ** 2) / members / (members - 1)
    return Parameters(ints([]), (), Blocks.alike(0, rate, members), rates, weights)
