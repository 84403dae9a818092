"""Continues a delay beyond the ages that clicks have reached.

While a feed is young this decides much of `pending`, and a smooth mixture would take a few late
conversions for the start of a second wave. So the last bins are fitted by the two usual kinds of
tail, a lognormal one and a Gamma one, and those are continued as far as each fits.
"""

import numpy as np
import scipy

from models.kinds.conversion.totals.delays import BINS_PER_DOUBLING
from models.numerics.arrays import Floats, ratio

_FITTED_BINS = 4 * BINS_PER_DOUBLING
_JOINING_BINS = BINS_PER_DOUBLING // 2
_FALLING = -0.3
"""The slope, of log mass by log delay, below which the last bins are taken to be in the tail."""
_CAUTION = 0.5
"""By how many standard errors the fall is taken to be steeper than it seems."""
_MOST_UNSEEN = 1.0
"""Over the part of the delay that has been seen."""
_SLOPE_SPREAD, _CURVE_SPREAD = 5.0, 10.0


def tail_factors(masses: Floats, counts: Floats, exposures: Floats, seen: int) -> Floats:
    """Factors for the `masses` of the bins from `seen` on. All arrays are by bin."""
    if not _FITTED_BINS < seen < len(masses):
        return np.ones(len(masses))
    logs = (np.arange(len(masses)) - seen) * np.log(2) / BINS_PER_DOUBLING
    used, joining = slice(seen - _FITTED_BINS, -1), slice(seen - _JOINING_BINS, seen)
    fits, tails, slopes = [], [], []
    for curve in logs**2 / 2, np.expm1(logs) - logs:
        value, slope, bending = _fitted(logs[used], curve[used], counts[used], exposures[used])
        tail = np.exp((slope * logs - bending * curve).clip(-200, 50))
        tails.append(tail * masses[joining].sum() / tail[joining].sum())
        fits.append(value)
        slopes.append(slope)
    weights = scipy.special.softmax(fits)
    factors = ratio(weights @ np.array(tails), masses, 1.0)
    if weights @ slopes > _FALLING:  # Before the peak there is no telling how far it will rise.
        factors = factors.clip(max=1)
    factors *= min(
        _MOST_UNSEEN * masses[:seen].sum() / (factors[seen:] @ masses[seen:] + 1e-300), 1
    )
    return np.where(logs < 0, 1.0, factors)


def _fitted(
    logs: Floats, curve: Floats, counts: Floats, exposures: Floats
) -> tuple[float, float, float]:
    """Fit `exp(slope * logs - bending * curve)`. Returns the log-likelihood, and those two."""
    basis, total = np.array([logs, -curve]), counts.sum()
    precision = np.array([_SLOPE_SPREAD, _CURVE_SPREAD]) ** -2.0
    log_exposures = np.log(exposures + 1e-300)

    def loss(point: Floats) -> tuple[float, Floats]:
        shares = scipy.special.log_softmax(point @ basis + log_exposures)
        gradient = basis @ (total * np.exp(shares) - counts) + precision * point
        return float(precision @ point**2 / 2 - counts @ shares), gradient

    bounds = [(None, None), (0, None)]
    found = scipy.optimize.minimize(loss, np.zeros(2), jac=True, bounds=bounds)
    shares = scipy.special.softmax(found.x @ basis + log_exposures)
    spread = np.cov(basis, aweights=shares, ddof=0)
    error = np.sqrt(np.linalg.inv(total * spread + np.diag(precision))[0, 0])
    return -found.fun, float(found.x[0] - _CAUTION * error), float(found.x[1])
