"""Numerical inversion of Laplace transforms, by Euler summation (Abate and Whitt 2006).

Expected counts obey stiff linear equations, with rates from seconds to weeks. Their transforms
have closed forms, and 21 values of a transform give a count to about six digits.
"""

import numpy as np
from scipy.special import binom

from models.numerics.arrays import Complexes, Floats

_TERMS = 10
_INDEX = np.arange(2 * _TERMS + 1)
_TAPER = np.cumsum(binom(_TERMS, np.arange(_TERMS)))[::-1] / 2**_TERMS
_NODES = _TERMS * np.log(10) / 3 + 1j * np.pi * _INDEX
_WEIGHTS = np.concatenate([[0.5], np.ones(_TERMS), _TAPER]) * (-1.0) ** _INDEX * 10 ** (_TERMS / 3)


def inversion_rule(time: float) -> tuple[Complexes, Floats]:
    """`(nodes, weights)` such that `f(time)` is the real part of `weights @ F(nodes)`."""
    return _NODES / time, _WEIGHTS / time
