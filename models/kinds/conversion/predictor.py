"""Weights that turn a key's chain into predictions, worked out once per set of parameters."""

from dataclasses import dataclass

import numpy as np
from scipy.special import gammainc

from models.core.settings import ModelSettings
from models.kinds.conversion.chains import FRESH, ORDERS
from models.kinds.conversion.parameters import Parameters
from models.kinds.hawkes.predictor import Predictor as ClickPredictor
from models.numerics.arrays import Floats, ratio

_MEMORIES_PER_WINDOW = 4
_SIGNIFICANT = 2.5
"""How many standard errors a key must stray from the fit before its own record counts."""


@dataclass(frozen=True)
class Predictor:
    """Linear weights on a key's chain, `[stage, rate]` unless stated otherwise."""

    future_clicks: ClickPredictor
    """Forecasts the conversions of clicks that are yet to come."""
    pending: Floats
    due: Floats
    """Gives the conversions due within each horizon, which is a last axis."""
    in_time: Floats
    """`[rate, horizon]`: how the conversions of clicks within a horizon share out over rates."""
    recent: Floats
    """Gives the expected decayed count of past conversions."""
    recent_by_lift: Floats
    """`[rate]`: gives the rest of that count from the lifts of recent clicks."""

    @classmethod
    def of(cls, p: Parameters, settings: ModelSettings) -> "Predictor":
        horizons_s = settings.horizon_seconds
        pending = np.zeros((FRESH, len(p.rates)))
        due = np.zeros((*pending.shape, len(horizons_s)))
        for order in range(ORDERS):
            for stage in range(order + 1):
                pending[stage] += p.delay[order]
                through = gammainc(order - stage + 1, np.outer(p.rates, horizons_s))
                due[stage] += p.delay[order, :, None] * through
        spans, orders = np.outer(p.rates, horizons_s), np.arange(1, ORDERS + 1)[:, None, None]
        shares = gammainc(orders, spans) - orders / spans * gammainc(orders + 1, spans)
        in_time = np.einsum("sk,skh->kh", p.delay, shares.clip(1e-100))
        future_clicks = ClickPredictor.of(p.clicks, horizons_s, settings.key_ttl, p.transform)
        recent = _lately(p, recent_rate_index(settings))
        return cls(future_clicks, pending, due, ratio(in_time, in_time.sum(axis=0)), *recent)


def recent_rate_index(settings: ModelSettings) -> int:
    """Return the index of the rate at which counts of recent events decay."""
    return int(np.abs(np.log(settings.rates * settings.window / _MEMORIES_PER_WINDOW)).argmin())


def own_factor(observed: Floats, expected: Floats) -> Floats:
    """Return how much better than the fit each key has been converting, from decayed counts.

    It is one unless the gap is beyond chance, as for a key that is newer than the fit.
    """
    gap = observed - expected
    # Decay halves the variance of a Poisson count.
    shrinkage = 1 - ratio(_SIGNIFICANT**2 * (np.maximum(observed, expected) + 1) / 2, gap**2, 1.0)
    return 1 + shrinkage.clip(0) * gap / (expected + 1)


def _lately(p: Parameters, memory: int) -> tuple[Floats, Floats]:
    weights, by_lift = np.zeros((FRESH, len(p.rates))), np.zeros(len(p.rates))
    for k, rate in enumerate(p.rates):
        if k == memory:
            weights[1:, k] += p.delay[:, k]
            continue
        # Decay is one more exponential stage, so partial fractions give it in the chain's terms.
        chain, decayed, gain = np.zeros(FRESH), 1.0, rate / (rate - p.rates[memory])
        for order in range(ORDERS):
            chain[order] -= 1.0
            chain, decayed = chain * gain, decayed * gain
            weights[:, k] += p.delay[order, k] * chain
            by_lift[k] += p.delay[order, k] * decayed
    return weights, by_lift
