"""The log-likelihood of a window's messages. For a message from member `i` to another `j`:

    e[route]       = sum_k weights[route, k] * rates[k] * found[route, k]
    intensity      = baseline[i, j] + e[SELF] + e[RECIPROCAL]
                     + baseline[i, j] / sent[i] * (e[SENDER_SENT] + e[SENDER_RECEIVED])
                     + baseline[i, j] / received[j] * (e[RECEIVER_SENT] + e[RECEIVER_RECEIVED])
    log-likelihood = sum of log(intensity) - total * seconds - sum of weights * exposure

`found` counts the route's earlier messages, decayed at `rates[k]`, and `exposure[k]` is how much of
all messages' kernels at that rate falls in the window. `Blocks` has `sent`, `received` and `total`.

`SELF` alone is the process of Zipkin et al. (eq. 1.1, 2.2), and `RECIPROCAL` alone that of Li
(ch. 5, §5.2.4 and eq. 5.4.2). The other four routes, the members' activities, messages to oneself
and the mixture over rates are additions, and all pairs share the weights, unlike in Zipkin.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from models.core.events import History
from models.fitting.grouping import Graph, graph_of
from models.kinds.pairs.blocks import Blocks
from models.kinds.pairs.parameters import Parameters
from models.kinds.pairs.ties import Ties
from models.numerics.arrays import Array, Floats, Ints, floats, ints, ratio, sum_by, sum_rows
from models.numerics.intmap import numbered
from models.numerics.kernels import kernel
from models.process.totals import Totals

BASELINE, BY_SENDER, BY_RECEIVER = range(3)


class Causes(NamedTuple):
    """What the messages are expected to have been caused by."""

    logs: float
    """The sum of the log-intensities."""
    shared: Floats
    """`[message, 3]`: the chances of the three causes that scale with the pair's baseline."""
    counts: Floats
    """`[route, rate]`: how many messages each weight is expected to have caused."""


class Tallies(NamedTuple):
    """The messages whose causes scale with the baselines, as the data of a Poisson block model.

    A pair's exposure is `seconds + of_senders[i] + of_receivers[j]`. The last two come from
    linearising the members' own excitation in the baselines.
    """

    sent: Graph
    received: Graph
    looped: Floats
    seconds: float
    of_senders: Floats
    of_receivers: Floats


class Messages:
    """A window's messages, prepared once so that each pass over them is cheap.

    Members are numbered by their place in `keys`: first the `known` ones, then the others.
    """

    def __init__(
        self, rates: Floats, ttl_s: float, histories: Sequence[History], known: Ints
    ) -> None:
        events = [history.batch.events for history in histories]
        named = np.concatenate([known, *(each[f] for f in ("key", "peer") for each in events)])
        firsts, numbers = numbered(named)
        self.keys = named[firsts]
        self.senders, self.receivers = numbers[len(known) :].reshape(2, -1)
        firsts, self.pair = numbered((self.senders + 1) << 32 | self.receivers)
        self.ends = self.senders[firsts], self.receivers[firsts]
        self.times = floats(np.concatenate([each["time"] for each in events]))
        self.until = np.repeat([history.end for history in histories], [*map(len, events)])
        """For each message, the end of the history that it is in."""
        self.seconds = sum(history.end - history.start for history in histories)
        found, exposure = zip(*(_replayed(rates, ttl_s, h) for h in histories), strict=True)
        self._found = found[0] if len(found) == 1 else np.concatenate(found)
        self.exposure: Floats = np.sum(exposure, axis=0)

    def __len__(self) -> int:
        return len(self.pair)

    def baselines(self, blocks: Blocks) -> Floats:
        return blocks.of_pairs(*self.ends, self.ends[0] == self.ends[1]).take(self.pair, 0)

    def explained(self, p: Parameters) -> tuple[float, Causes]:
        """Return the log-likelihood, and the messages' expected causes."""
        found = causes(p, self._found, self.baselines(p.blocks))
        expected = p.blocks.total * self.seconds + p.weights.sum(axis=0) @ self.exposure
        return found.logs - float(expected), found

    def tallies(self, blocks: Blocks, shared: Floats) -> Tallies:
        (senders, receivers), size = self.ends, len(blocks.block)
        by_pair = sum_rows(self.pair, shared, len(senders))
        graph = graph_of(senders, receivers, by_pair.sum(axis=1), size)
        looped = sum_by(senders, by_pair.sum(axis=1) * (senders == receivers), size)
        seconds = max(self.seconds, 1) + 3_600 / (1 + len(self)) ** 2
        of_senders = ratio(np.bincount(senders, by_pair[:, BY_SENDER], size), blocks.sent)
        of_receivers = ratio(np.bincount(receivers, by_pair[:, BY_RECEIVER], size), blocks.received)
        return Tallies(graph, graph.T.tocsr(), looped, seconds, of_senders, of_receivers)


def _replayed(rates: Floats, ttl_s: float, history: History) -> tuple[Array, Floats]:
    """Return the decayed counts that each message found, and the exposure at each rate."""
    batch, origin, only = history.batch, history.origin.copy(), np.zeros(1, np.int64)
    times, totals = floats(batch.events["time"]), Totals(origin, rates)
    assert batch.peer is not None
    found = Ties(origin, rates, ttl_s).add(ints(batch.slot), ints(batch.peer), times, read=True)
    totals.age(totals.types, history.start)
    exposure = totals.add(only, np.zeros(len(times), np.int64), times)
    exposure += totals.age(only, history.end)
    return found, exposure[0].clip(0)


def causes(p: Parameters, found: Array, baselines: Floats) -> Causes:
    """Take the E step, given `found` from `Ties.add` and `baselines` from `Blocks.of_pairs`."""
    jumps = p.weights * p.rates
    logs, shared, sums = _causes(found, baselines, jumps)
    return Causes(logs, shared, jumps * sums)


@kernel
def _causes(found: Array, baselines: Floats, jumps: Floats) -> tuple[float, Floats, Floats]:
    count, routes, size = found.shape
    shared, sums, parts = np.empty((count, 3)), np.zeros((routes, size)), np.empty(3)
    rows = found.reshape(count, 3, 2 * size)
    weights, totals = jumps.reshape(3, -1), sums.reshape(3, -1)
    logs = 0.0
    for i in range(count):
        intensity = baselines[i, 0]
        for part in range(3):
            excited = 0.0
            for k in range(2 * size):
                excited += weights[part, k] * rows[i, part, k]
            parts[part] = max(excited, 0.0) * (baselines[i, part] if part else 1.0)
            intensity += parts[part]
        logs += np.log(intensity)
        for part in range(3):
            shared[i, part] = (parts[part] if part else baselines[i, 0]) / intensity
            scale = (baselines[i, part] if part else 1.0) / intensity
            for k in range(2 * size):
                totals[part, k] += scale * rows[i, part, k]
    return logs, shared, sums
