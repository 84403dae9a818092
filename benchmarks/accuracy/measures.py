"""Agreement with a known truth."""

import numpy as np
from scipy.stats import entropy, rankdata

from models.numerics.arrays import Array, Bools, Floats


def nmi(one: Array, other: Array) -> float:
    """The mutual information of two groupings, over the mean of their entropies."""
    rows, columns = (np.unique(labels, return_inverse=True)[1] for labels in (one, other))
    joint = np.bincount(rows * (columns.max() + 1) + columns)
    apart = entropy(np.bincount(rows)) + entropy(np.bincount(columns))
    return float(2 * (apart - entropy(joint)) / apart) if apart else 1.0


def auc(scores: Floats, positive: Bools) -> float:
    """The chance that a positive outranks a negative. Ties count half."""
    count = positive.sum()
    return float((rankdata(scores)[positive].mean() - (count + 1) / 2) / (len(scores) - count))
