"""Measures of how well a model fits."""

import numpy as np

from models.numerics.arrays import Floats

_LEAST_PROBABILITY = 1e-6
"""One type that was never seen before would otherwise make the loss infinite."""


def log_loss(probabilities: Floats) -> float:
    return float(-np.log(probabilities.clip(_LEAST_PROBABILITY)).mean())


def distance_from_uniform(rescaled: Floats) -> float:
    """Kolmogorov and Smirnov's. Under the true model, rescaled gaps are uniform."""
    ordered, steps = np.sort(rescaled), np.arange(len(rescaled) + 1) / len(rescaled)
    return float(max((steps[1:] - ordered).max(), (ordered - steps[:-1]).max()))
