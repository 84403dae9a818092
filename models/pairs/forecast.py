"""Expected messages per horizon, offspring included.

All messages together are a Hawkes process of one type. A member's are taken as two more, sent and
received, which draw on the whole feed in proportion to the member's baselines.
"""

from dataclasses import dataclass

import numpy as np

from models.arrays import Floats, Ints, ratio
from models.laplace import inversion_rule
from models.pairs.blocks import Blocks
from models.pairs.parameters import Parameters

_SENT, _RECEIVED, _FEED_FOR_SENT, _FEED_FOR_RECEIVED = range(4)
_TAMED_BRANCHING = 0.99


@dataclass(frozen=True)
class Forecast:
    per_count: Floats
    """`[from, rate, to, horizon]`: from one unit of state."""
    per_rate: Floats
    """`[from, to, horizon]`: from a baseline of one."""
    excitation: Floats
    """`[rate, from, to]`"""
    horizons_s: Floats

    @classmethod
    def of(cls, p: Parameters, horizons_s: Floats) -> "Forecast":
        own, reciprocal, sender_sent, sender_received, receiver_sent, receiver_received = p.weights
        total, nothing = p.weights.sum(axis=0), 0 * own
        excitation = np.array(
            [
                [own + sender_sent, reciprocal + receiver_sent, nothing, nothing],
                [reciprocal + sender_received, own + receiver_received, nothing, nothing],
                [receiver_sent + receiver_received, nothing, total, nothing],
                [nothing, sender_sent + sender_received, nothing, total],
            ]
        ).transpose(2, 0, 1)
        parts = [_within(excitation, p.rates, total, horizon_s) for horizon_s in horizons_s]
        per_count, per_rate = (np.stack(each, axis=-1) for each in zip(*parts, strict=True))
        return cls(per_count, per_rate, excitation, horizons_s)

    def of_feed(self, baseline: float, counts: Floats) -> Floats:
        feed = _FEED_FOR_SENT
        return baseline * self.per_rate[feed, feed] + counts @ self.per_count[feed, :, feed]

    def of_members(
        self, blocks: Blocks, rows: Ints, own: Floats, feed: Floats
    ) -> tuple[Floats, Floats, Floats]:
        """For what they send: the baseline, `[rate]` children to come, and `[horizon]` counts."""
        baselines = np.column_stack([blocks.sent[rows], blocks.received[rows]]) + blocks.loops
        counts = np.hstack([own, ratio(baselines, blocks.total)[:, :, None] * feed])
        means = np.tile(baselines, 2) @ self.per_rate[:, _SENT]
        means += np.tensordot(counts, self.per_count[:, :, _SENT])
        children = np.einsum("nfk,kf->nk", counts, self.excitation[:, :, _SENT])
        return baselines[:, 0], children, means

    def dispersion(self, *, of_feed: bool) -> Floats:
        """The square of a cluster's mean size."""
        kind = _FEED_FOR_SENT if of_feed else _SENT
        return (self.per_rate[kind, kind] / self.horizons_s) ** 2


def _within(
    excitation: Floats, rates: Floats, total: Floats, horizon_s: float
) -> tuple[Floats, Floats]:
    if total.sum() >= 1:  # Weakened just enough to grow less than e-fold in the horizon.
        excitation = excitation / max(
            total @ (rates / (rates + 1 / horizon_s)) / _TAMED_BRANCHING, 1
        )
    s, rule = inversion_rule(horizon_s)
    kernels = rates / (rates + s[:, None])
    clusters = np.linalg.inv(np.eye(excitation.shape[1]) - np.tensordot(kernels, excitation, 1))
    per_count = np.einsum("n,nk,kfv,nvt->fkt", rule / s, kernels, excitation, clusters)
    return per_count.real, np.tensordot(rule / s**2, clusters, 1).real
