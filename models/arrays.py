"""Array types, and the decorator that compiles kernels."""

import os
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Ints = NDArray[np.int64]
Bools = NDArray[np.bool_]
Complexes = NDArray[np.complex128]
Array = NDArray[Any]

_F = TypeVar("_F", bound=Callable[..., Any])

# Reordering sums lets them vectorise. The rest of fastmath would hide NaN.
_compile = numba.njit(cache=True, nogil=True, fastmath={"reassoc", "contract"}, error_model="numpy")


def kernel(function: _F) -> _F:
    """Compile `function`, keeping the machine code on disk.

    numba notices edits only to a kernel's own file, so kernels call no kernel of another file.
    """
    try:
        return cast(_F, _compile(function))
    except RuntimeError:  # A read-only install and no home folder.
        numba.config.CACHE_DIR = _private_folder()
        return cast(_F, _compile(function))


def _private_folder() -> str:
    folder = Path(tempfile.gettempdir(), f"hawkes-streamer-{os.getuid()}")
    folder.mkdir(mode=0o700, exist_ok=True)
    # Cached kernels get executed, so never take them from a folder that someone else made.
    return str(folder) if folder.lstat().st_uid == os.getuid() else tempfile.mkdtemp()


def ints(values: Any) -> Ints:
    """`values` in the one layout that kernels are compiled for."""
    return np.ascontiguousarray(values, np.int64)


def floats(values: Any) -> Floats:
    """`values` in the one layout that kernels are compiled for."""
    return np.ascontiguousarray(values, np.float64)


def ratio(top: Any, bottom: Any, otherwise: float = 0.0) -> Floats:
    """`top / bottom` where `bottom` is positive."""
    result = np.full(np.broadcast_shapes(np.shape(top), np.shape(bottom)), otherwise)
    return np.divide(top, bottom, out=result, where=np.asarray(bottom) > 0)


@kernel
def sum_rows(groups: Ints, rows: Floats, size: int) -> Floats:
    """`total[g]`: the sum of `rows[i]` over the `i` with `groups[i] == g`."""
    total = np.zeros((size, rows.shape[1]))
    for i in range(len(groups)):
        for column in range(rows.shape[1]):
            total[groups[i], column] += rows[i, column]
    return total
