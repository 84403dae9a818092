"""Shares each message among its possible causes: the E step."""

from typing import NamedTuple

import numpy as np

from models.kinds.pairs.parameters import Parameters
from models.numerics.arrays import Array, Floats
from models.numerics.kernels import kernel

BASELINE, BY_SENDER, BY_RECEIVER = range(3)


class Causes(NamedTuple):
    """What the messages are expected to have been caused by."""

    logs: float
    """The sum of the log-intensities."""
    shared: Floats
    """`[message, 3]`: the chances of the three causes that scale with the pair's baseline."""
    counts: Floats
    """`[route, rate]`: how many messages each weight is expected to have caused."""


def causes(p: Parameters, found: Array, baselines: Floats) -> Causes:
    """Attribute messages, given `found` from `Ties.add` and `baselines` from `Blocks.of_pairs`."""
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
