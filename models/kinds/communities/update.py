"""One round of mean-field updates (Tran 3.3.1 to 3.3.7), and the bound that it raises."""

from dataclasses import replace

import numpy as np
from scipy.special import digamma, gammaln

from models.kinds.communities.posterior import PRIOR_SHAPE, Weights
from models.kinds.hawkes.parameters import Parameters
from models.kinds.hawkes.update import Counts, Exposure, Gradients
from models.numerics.arrays import Floats, Ints, floats, ratio
from models.numerics.kernels import kernel

_PRIOR_EVENTS = 1.0
"""How strongly a member's other weights are drawn to those of the average member."""
_FLOOR = 1e-6
"""A floor under each kind of cause as a whole, so that none falls to zero."""


def counts_between(
    p: Parameters, gradients: Gradients, rows: Ints | slice, by_source: Floats | None = None
) -> Counts:
    """Share events among causes, with all that a member did to itself under `own`."""
    counts, own = Counts.of(p, gradients, rows), p.rates * gradients.own
    loops, kernels = p.source[rows] * p.target[rows], np.einsum("kgg->kg", p.mixing)
    looped = loops * (own @ kernels)
    return replace(
        counts,
        own=(counts.own + own * (loops @ kernels.T)).clip(0),
        target=(counts.target - looped).clip(0),
        mixing=(counts.mixing - (kernels * (own.T @ loops))[:, None] * np.eye(p.rank)).clip(0),
        source=None if by_source is None else (p.source * by_source - looped).clip(0),
    )


def update(w: Weights, counts: Counts, exposure: Exposure) -> Weights:
    assert counts.source is not None
    exposed = exposure.state @ w.kernel
    shape, means = PRIOR_SHAPE + counts.target + counts.source, w.means
    rate = _rates(shape, means, floats(w.celebrity * exposed), PRIOR_SHAPE / means.mean(axis=0))
    reach = (means * (means.sum(axis=0) - means)).sum(axis=1)
    celebrity = (counts.source.sum(axis=1) + _PRIOR_EVENTS) / (exposed * reach + _PRIOR_EVENTS)
    kernel = ratio(counts.mixing.sum(axis=(1, 2)), (celebrity * reach) @ exposure.state)
    kernel = kernel + _FLOOR * w.kernel

    own_kernel = w.own.mean(axis=0)
    sizes = ratio(w.own.sum(axis=1), own_kernel.sum())
    sizes = _shrunk(sizes, counts.own.sum(axis=1), exposure.state @ own_kernel)
    own = np.outer(sizes, ratio(counts.own.sum(axis=0), sizes @ exposure.state))
    habit = w.habit
    if exposure.paced and counts.habit is not None:
        habit = _shrunk(w.habit, counts.habit, exposure.paced)
    seconds = exposure.key_seconds + exposure.prior_seconds
    baseline = _shrunk(w.baseline, counts.baseline + _FLOOR, seconds)
    # The kernel's sum goes into the participations, whose prior has no scale.
    rate = rate / np.sqrt(np.clip(kernel.sum(), 0.1, 10.0))
    return Weights(baseline, habit, own, shape, rate, celebrity, kernel / kernel.sum())


def log_prior(w: Weights) -> float:
    """Return the expected log-prior plus the posteriors' entropy, up to a constant."""
    logs = digamma(w.shape) - np.log(w.rate)
    total = PRIOR_SHAPE * (logs - np.log(w.means.mean(axis=0))).sum()
    total += (w.shape + gammaln(w.shape) - w.shape * digamma(w.shape)).sum()
    total += _PRIOR_EVENTS * (np.log(w.celebrity) - w.celebrity).sum()
    for sizes in w.baseline, w.habit, w.own.sum(axis=1):
        total += _PRIOR_EVENTS * np.log(ratio(sizes, sizes.mean(), 1.0).clip(1e-300)).sum()
    return float(total)


def _shrunk(sizes: Floats, counts: Floats, exposure: Floats | float) -> Floats:
    """Take the MM step, shrinking each member's size towards the mean."""
    mean = sizes.mean()
    drawn = mean * (counts + _PRIOR_EVENTS) / (mean * exposure + _PRIOR_EVENTS)
    # The prior has no scale, so the overall level can go straight to its best.
    return drawn * ratio(counts.sum(), (drawn * exposure).sum(), 1.0).clip(_FLOOR)


@kernel
def _rates(shape: Floats, means: Floats, weight: Floats, prior: Floats) -> Floats:
    """Update each member in turn from the others' newest `means`. All at once would oscillate.

    `weight` is a member's celebrity times the exposure to its posts.
    """
    members, groups = shape.shape
    rate = np.empty((members, groups))
    for g in range(groups):
        weighted, total = 0.0, 0.0
        for i in range(members):
            weighted, total = weighted + weight[i] * means[i, g], total + means[i, g]
        for i in range(members):
            weighted, total = weighted - weight[i] * means[i, g], total - means[i, g]
            rate[i, g] = prior[g] + max(weighted, 0.0) + weight[i] * max(total, 0.0)
            means[i, g] = shape[i, g] / rate[i, g]
            weighted, total = weighted + weight[i] * means[i, g], total + means[i, g]
    return rate
