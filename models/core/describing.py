"""Parts of the JSON data that several kinds describe their parameters with."""

import numpy as np

from models.numerics.arrays import Floats, ratio


def timescales(rates: Floats, weights: Floats) -> list[dict[str, float]]:
    pairs = np.column_stack([1 / rates, ratio(weights, weights.sum())]).tolist()
    return [{"seconds": seconds, "share": share} for seconds, share in pairs if abs(share) > 1e-6]


def rounded(number: float) -> float:
    """As a prediction's other numbers are."""
    return float(f"{number:.6g}")
