"""Four doubles as one value in a kernel, and decays that are worked out four at a time.

Our inner loops run over a dozen rates or a few groups. LLVM leaves loops that short scalar, or
spends longer on checking for overlaps than on the loop. `Float4` take `+`, `-` and `*`, with each
other or with a number, and become whatever vectors the processor has.
"""

import math
import operator
from collections.abc import Callable
from typing import Any

import numba
import numpy as np
from llvmlite import ir
from numba.core import cgutils
from numba.extending import intrinsic, models, overload, register_model

from models.numerics.arrays import Floats
from models.numerics.kernels import decayed, inlined

LANES = 4

_VECTOR, _BITS = ir.VectorType(ir.DoubleType(), LANES), ir.VectorType(ir.IntType(64), LANES)
_FLAGS = ("contract",)
_LN2 = 0.6931471803691238, 1.9082149292705877e-10
"""In two parts, of which the first times a whole number is exact."""
_ROUNDER = 1.5 * 2.0**52
"""Adding this leaves a number's nearest whole one in its lowest bits."""
_TERMS = 13
_GONE = 100.0

_intrinsic: Callable[[Any], Any] = intrinsic


class _LanesType(numba.types.Type):  # type: ignore[misc]
    pass


_LANES = _LanesType("Float4")
register_model(_LanesType)(lambda manager, kind: models.PrimitiveModel(manager, kind, _VECTOR))


def whole_lanes(size: int) -> int:
    return -(-size // LANES) * LANES


def padded(array: Floats) -> Floats:
    """With zeros up to whole lanes along the last axis."""
    result = np.zeros((*array.shape[:-1], whole_lanes(array.shape[-1])))
    result[..., : array.shape[-1]] = array
    return result


@_intrinsic
def load(context: Any, array: Any, index: Any) -> Any:
    """`array[index]` and the three that follow it. No bound is checked."""

    def generate(target: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.load(_pointer(target, builder, signature, arguments), align=8)

    return _LANES(array, index), generate


@_intrinsic
def store(context: Any, array: Any, index: Any, lanes: Any) -> Any:
    def generate(target: Any, builder: Any, signature: Any, arguments: Any) -> None:
        builder.store(arguments[2], _pointer(target, builder, signature, arguments), align=8)

    return numba.void(array, index, _LANES), generate


@_intrinsic
def spread(context: Any, number: Any) -> Any:
    """The number in every lane."""

    def generate(target: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        vector = _all(0.0)
        for lane in range(LANES):
            vector = builder.insert_element(vector, arguments[0], ir.IntType(32)(lane))
        return vector

    return _LANES(numba.float64), generate


@_intrinsic
def summed(context: Any, lanes: Any) -> Any:
    def generate(target: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        a, b, c, d = (
            builder.extract_element(arguments[0], ir.IntType(32)(n)) for n in range(LANES)
        )
        return builder.fadd(builder.fadd(a, c), builder.fadd(b, d))

    return numba.float64(_LANES), generate


@_intrinsic
def decayed_lanes(context: Any, lanes: Any) -> Any:
    """`decayed` of each lane: a power of two, times a series for what that leaves."""

    def generate(target: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        def fused(one: Any, other: Any, more: Any) -> Any:
            return builder.fadd(builder.fmul(one, other, flags=_FLAGS), more, flags=_FLAGS)

        alive = builder.fcmp_ordered("<", arguments[0], _all(_GONE))
        x = builder.fsub(_all(0.0), builder.select(alive, arguments[0], _all(_GONE)))
        rounded = fused(x, _all(1 / math.log(2)), _all(_ROUNDER))
        for part in _LN2:
            x = fused(builder.fsub(rounded, _all(_ROUNDER)), _all(-part), x)
        # Estrin's scheme, whose steps do not wait for each other as Horner's do.
        terms = [_all(1 / math.factorial(n)) for n in range(_TERMS)]
        while len(terms) > 1:
            pairs = zip(terms[::2], terms[1::2], strict=False)
            terms = [fused(high, x, low) for low, high in pairs] + terms[len(terms) // 2 * 2 :]
            x = builder.fmul(x, x)
        exponent = builder.shl(builder.bitcast(rounded, _BITS), _BITS([52] * LANES))
        scaled = builder.add(builder.bitcast(terms[0], _BITS), exponent)
        return builder.select(alive, builder.bitcast(scaled, _VECTOR), _all(0.0))

    return _LANES(_LANES), generate


@inlined
def fill_decays(decays: Floats, row: int, rates: Floats, elapsed_s: float) -> None:
    """Set `decays[row, k]` to what is left after that time at `rates[k]`."""
    if len(rates) < LANES:
        for k in range(len(rates)):
            decays[row, k] = decayed(rates[k] * elapsed_s)
    else:
        for start in range(0, len(rates), LANES):
            k = min(start, len(rates) - LANES)
            store(decays, (row, k), decayed_lanes(load(rates, (k,)) * elapsed_s))


def _all(number: float) -> Any:
    return _VECTOR([number] * LANES)


def _pointer(target: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    kind, index_kinds = signature.args[:2]
    if kind.dtype != numba.float64 or kind.layout != "C" or len(index_kinds) != kind.ndim:
        raise TypeError("lanes need a C array of doubles, and an index for each of its axes")
    index = cgutils.unpack_tuple(builder, arguments[1])
    index = [
        target.cast(builder, *pair, numba.intp) for pair in zip(index, index_kinds, strict=True)
    ]
    view = target.make_array(kind)(target, builder, arguments[0])
    first = cgutils.get_item_pointer(target, builder, kind, view, index)
    return builder.bitcast(first, _VECTOR.as_pointer())


def _define(instruction: str, *operators: Any) -> None:
    @_intrinsic
    def apply(context: Any, one: Any, other: Any) -> Any:
        def generate(target: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            return getattr(builder, instruction)(*arguments, flags=_FLAGS)

        return _LANES(_LANES, _LANES), generate

    def choose(one, other):  # type: ignore[no-untyped-def]
        if one == _LANES and other == _LANES:
            return lambda one, other: apply(one, other)
        return (lambda one, other: apply(one, spread(other))) if one == _LANES else None

    for each in operators:
        overload(each)(choose)


_define("fadd", operator.add, operator.iadd)
_define("fsub", operator.sub)
_define("fmul", operator.mul, operator.imul)
