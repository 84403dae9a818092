"""Ports for servers that are started later, or again."""

import os
import random
from itertools import cycle

from state.store.embedded import free_port

_FIRST, _EACH, _RANGES = 12_000, 4_000, 5
"""Below those that the system hands out, with a range for each process of a test run."""

_worker = int(os.environ.get("PYTEST_XDIST_WORKER", "gw4").removeprefix("gw")) % _RANGES
_ports = cycle(random.SystemRandom().sample(range(_EACH), _EACH))


def unused_port():
    """None comes twice, as the system's own choice may while the first is yet to be bound."""
    candidates = (_FIRST + _worker * _EACH + port for port in _ports)
    return next(port for port in candidates if free_port(port) == port)
