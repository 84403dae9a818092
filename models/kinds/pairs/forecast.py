"""Forecasts the messages within each horizon, offspring included.

All messages together are a Hawkes process of one type. A member's are taken as two more, sent and
received, which draw on the whole feed in proportion to the member's baselines.
"""

import numpy as np

from models.kinds.pairs.blocks import Blocks
from models.kinds.pairs.parameters import Parameters
from models.numerics.arrays import Floats, Ints, ratio
from models.process.clusters import Clusters

_SENT, _RECEIVED, _FEED_FOR_SENT, _FEED_FOR_RECEIVED = range(4)


class Forecast:
    def __init__(self, p: Parameters, horizons_s: Floats) -> None:
        own, reciprocal, sender_sent, sender_received, receiver_sent, receiver_received = p.weights
        total, nothing = p.weights.sum(axis=0), 0 * own
        by_type = [
            [own + sender_sent, reciprocal + receiver_sent, nothing, nothing],
            [reciprocal + sender_received, own + receiver_received, nothing, nothing],
            [receiver_sent + receiver_received, nothing, total, nothing],
            [nothing, sender_sent + sender_received, nothing, total],
        ]
        self.excitation = np.array(by_type).transpose(2, 0, 1)
        """`[rate, from, to]`"""
        self.clusters = Clusters.of(self.excitation, p.rates, horizons_s)
        self.horizons_s = horizons_s

    def of_feed(self, baseline: float, counts: Floats) -> Floats:
        feed, clusters = _FEED_FOR_SENT, self.clusters
        children = counts * self.excitation[:, feed, feed]
        from_past = children @ clusters.per_child[feed, :, feed]
        return baseline * clusters.per_rate[feed, feed] + from_past

    def of_members(
        self, blocks: Blocks, rows: Ints, own: Floats, feed: Floats
    ) -> tuple[Floats, Floats, Floats]:
        """Return each sender's baseline, `[rate]` children to come, and `[horizon]` counts."""
        baselines = np.column_stack([blocks.sent[rows], blocks.received[rows]])
        baselines += blocks.loops[rows, None]
        counts = np.hstack([own, ratio(baselines, blocks.total)[:, :, None] * feed])
        children = np.einsum("nfk,kft->ntk", counts, self.excitation)
        means = self.clusters.expected(np.tile(baselines, 2), children)
        return baselines[:, 0], children[:, _SENT], means[:, _SENT]

    def dispersion(self, *, of_feed: bool) -> Floats:
        """Return the counts' variance over their mean: the square of a cluster's mean size."""
        kind = _FEED_FOR_SENT if of_feed else _SENT
        return (self.clusters.per_rate[kind, kind] / self.horizons_s) ** 2
