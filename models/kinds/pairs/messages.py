"""A window's messages, prepared once so that each pass over them is cheap."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from models.core.events import History
from models.fitting.grouping import Graph, graph_of
from models.kinds.pairs.blocks import Blocks
from models.kinds.pairs.causes import BY_RECEIVER, BY_SENDER, Causes, causes
from models.kinds.pairs.parameters import Parameters
from models.kinds.pairs.ties import Ties
from models.numerics.arrays import Array, Floats, Ints, floats, ints, ratio, sum_rows
from models.numerics.intmap import numbered
from models.process.totals import Totals


class Tallies(NamedTuple):
    """The messages that go by the baselines, which are then a Poisson block model.

    A pair's exposure is `seconds + of_senders[i] + of_receivers[j]`. The last two are tangents
    to what the members' own excitation asks of the baselines.
    """

    sent: Graph
    received: Graph
    looped: Floats
    seconds: float
    of_senders: Floats
    of_receivers: Floats


class Messages:
    """Members are numbered by their place in `keys`: first the `known` ones, then the others."""

    def __init__(
        self, rates: Floats, ttl_s: float, histories: Sequence[History], known: Ints
    ) -> None:
        events = [history.batch.events for history in histories]
        named = np.concatenate([known, *(each[f] for f in ("key", "peer") for each in events)])
        firsts, numbers = numbered(named)
        self.keys, (self.senders, self.receivers) = (
            named[firsts],
            numbers[len(known) :].reshape(2, -1),
        )
        firsts, self.pair = numbered((self.senders + 1) << 32 | self.receivers)
        self.ends = self.senders[firsts], self.receivers[firsts]
        self.times = floats(np.concatenate([each["time"] for each in events]))
        self.until = np.repeat([history.end for history in histories], [*map(len, events)])
        """By message: the end of the stretch that it is in."""
        self.seconds = sum(history.end - history.start for history in histories)
        found, exposure = zip(*(_replayed(rates, ttl_s, h) for h in histories), strict=True)
        self._found = found[0] if len(found) == 1 else np.concatenate(found)
        self.exposure: Floats = np.sum(exposure, axis=0)

    def __len__(self) -> int:
        return len(self.pair)

    def baselines(self, blocks: Blocks) -> Floats:
        return blocks.of_pairs(*self.ends, self.ends[0] == self.ends[1]).take(self.pair, 0)

    def explained(self, p: Parameters) -> tuple[float, Causes]:
        """With the log-likelihood."""
        found = causes(p, self._found, self.baselines(p.blocks))
        expected = p.blocks.total * self.seconds + p.weights.sum(axis=0) @ self.exposure
        return found.logs - float(expected), found

    def tallies(self, blocks: Blocks, shared: Floats) -> Tallies:
        (senders, receivers), size = self.ends, len(blocks.block)
        by_pair = sum_rows(self.pair, shared, len(senders))
        graph = graph_of(senders, receivers, by_pair.sum(axis=1), size)
        return Tallies(
            graph,
            graph.T.tocsr(),
            floats(np.bincount(senders, by_pair.sum(axis=1) * (senders == receivers), size)),
            max(self.seconds, 1) + 3_600 / (1 + len(self)) ** 2,
            ratio(np.bincount(senders, by_pair[:, BY_SENDER], size), blocks.sent),
            ratio(np.bincount(receivers, by_pair[:, BY_RECEIVER], size), blocks.received),
        )


def _replayed(rates: Floats, ttl_s: float, history: History) -> tuple[Array, Floats]:
    """What each message found, and the exposure at each rate."""
    batch, origin, only = history.batch, history.origin.copy(), np.zeros(1, np.int64)
    times, totals = floats(batch.events["time"]), Totals(origin, rates)
    assert batch.peer is not None
    found = Ties(origin, rates, ttl_s).add(ints(batch.slot), ints(batch.peer), times, read=True)
    totals.age(totals.types, history.start)
    exposure = totals.add(only, np.zeros(len(times), np.int64), times) + totals.age(
        only, history.end
    )
    return found, exposure[0].clip(0)
