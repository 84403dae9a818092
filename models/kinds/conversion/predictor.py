"""Weights that turn a key's chain into predictions, worked out once per set of parameters."""

import numpy as np
from scipy.special import gammainc

from models.core.contract import FinalVolumes, Predictions
from models.core.settings import ModelSettings
from models.kinds.conversion.chains import FRESH, ORDERS
from models.kinds.conversion.parameters import Parameters
from models.kinds.hawkes.predictor import Predictor as ClickPredictor
from models.numerics.arrays import Floats, ratio

_MEMORIES_PER_WINDOW = 4
_SIGNIFICANT = 2.5
"""How many standard errors a key must stray from the fit before its own record counts."""


class Predictor:
    """Linear weights on a key's chain, `[stage, rate]` unless stated otherwise."""

    def __init__(self, p: Parameters, settings: ModelSettings) -> None:
        horizons_s = settings.horizon_seconds
        self.future_clicks = ClickPredictor.of(p.clicks, horizons_s, settings.key_ttl, p.transform)
        """Forecasts the conversions of clicks that are yet to come."""
        self.pending = np.zeros((FRESH, len(p.rates)))
        self.due = np.zeros((*self.pending.shape, len(horizons_s)))
        """Gives the conversions due within each horizon, which is a last axis."""
        spans, orders = np.outer(p.rates, horizons_s), np.arange(1, ORDERS + 1)[:, None, None]
        for order in range(ORDERS):
            for stage in range(order + 1):
                self.pending[stage] += p.delay[order]
                self.due[stage] += p.delay[order, :, None] * gammainc(order - stage + 1, spans)
        shares = gammainc(orders, spans) - orders / spans * gammainc(orders + 1, spans)
        in_time = np.einsum("sk,skh->kh", p.delay, shares.clip(1e-100))
        self.in_time = ratio(in_time, in_time.sum(axis=0))
        """`[rate, horizon]`: how the conversions of a horizon's clicks share out over rates."""
        self.recent, self.recent_by_lift = _lately(p, recent_rate_index(settings))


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


def value_forecasts(p: Parameters, means: Floats, volumes: FinalVolumes) -> Predictions:
    # A key whose values are larger has a spread to match.
    sizes = ratio(means, p.mean_value * (not p.signed_values), 1.0).clip(0.1, 10)
    moments = means, p.value_variance * sizes**2, p.signed_values
    return {"value": {h: each.total_value(*moments) for h, each in volumes["conversions"].items()}}


def _lately(p: Parameters, memory: int) -> tuple[Floats, Floats]:
    """Weigh a chain, and recent lifts `[rate]`, into the expected decayed count of conversions."""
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
