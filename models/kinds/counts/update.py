"""Moves the baselines with the window's totals between refits. Excitation takes a refit."""

from dataclasses import replace

import numpy as np

from models.kinds.hawkes.parameters import Parameters
from models.kinds.hawkes.update import Exposure


def update(p: Parameters, exposure: Exposure) -> Parameters:
    """Take the MM step as if each type's intensity had been at its mean throughout."""
    state = exposure.state
    excited = (p.own * state).sum(axis=1) + p.target @ np.tensordot(state.T @ p.source, p.mixing)
    expected = excited + p.mean_baseline * exposure.key_seconds
    level = (exposure.events.clip(0) + 1) / (expected + 1)
    # The engine counts a key's time a little differently from a fit, which must not add up.
    noise = 2 / np.sqrt(expected + 1) + 0.02
    return replace(p, baseline=p.baseline * np.where(np.abs(np.log(level)) > noise, level, 1.0))
