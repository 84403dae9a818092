"""Numerical inversion of Laplace transforms, by Euler summation (Abate and Whitt 2006).

Expected counts obey stiff linear equations, with rates from seconds to weeks. Their transforms
have closed forms, and 21 values of a transform give a count to about six digits.
"""

import numpy as np
from scipy.special import binom

from models.numerics.arrays import Complexes, Floats

_TERMS = 10


def _rule() -> tuple[Complexes, Floats]:
    index = np.arange(2 * _TERMS + 1)
    taper = np.cumsum(binom(_TERMS, np.arange(_TERMS)))[::-1] / 2**_TERMS
    weights = np.concatenate([[0.5], np.ones(_TERMS), taper]) * (-1.0) ** index
    return _TERMS * np.log(10) / 3 + 1j * np.pi * index, weights * 10 ** (_TERMS / 3)


_NODES, _WEIGHTS = _rule()


def inversion_rule(time: float) -> tuple[Complexes, Floats]:
    """`(nodes, weights)` such that `f(time)` is the real part of `weights @ F(nodes)`."""
    return _NODES / time, _WEIGHTS / time
