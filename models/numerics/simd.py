"""`Float4`, a SIMD vector of four doubles for kernels, and decays computed four at a time.

Our inner loops run over a dozen rates or a few groups. LLVM leaves loops that short scalar, or
spends longer on checking for overlaps than on the loop. A `Float4` takes `+`, `-` and `*`, with
another or with a number, and becomes whatever vectors the processor has.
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
"""ln 2 in two parts, of which the first times a whole number is exact."""
_ROUNDER = 1.5 * 2.0**52
"""Adding this leaves a number's nearest whole one in its lowest bits."""
_TERMS = 13
_CUTOFF = 100.0

_intrinsic: Callable[[Any], Any] = intrinsic


class _Float4Type(numba.types.Type):  # type: ignore[misc]
    pass


_FLOAT4 = _Float4Type("Float4")
register_model(_Float4Type)(lambda manager, kind: models.PrimitiveModel(manager, kind, _VECTOR))


def whole_lanes(size: int) -> int:
    return -(-size // LANES) * LANES


def padded(array: Floats) -> Floats:
    """Pad the last axis with zeros, up to a multiple of `LANES`."""
    result = np.zeros((*array.shape[:-1], whole_lanes(array.shape[-1])))
    result[..., : array.shape[-1]] = array
    return result


@_intrinsic
def load(context: Any, array: Any, index: Any) -> Any:
    """Load `array[index]` and the three that follow it. No bound is checked."""

    def generate(target: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.load(_pointer(target, builder, signature, arguments), align=8)

    return _FLOAT4(array, index), generate


@_intrinsic
def store(context: Any, array: Any, index: Any, lanes: Any) -> Any:
    def generate(target: Any, builder: Any, signature: Any, arguments: Any) -> None:
        builder.store(arguments[2], _pointer(target, builder, signature, arguments), align=8)

    return numba.void(array, index, _FLOAT4), generate


@_intrinsic
def spread(context: Any, number: Any) -> Any:
    """Broadcast a number to every lane."""

    def generate(target: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        vector = _constant(0.0)
        for lane in range(LANES):
            vector = builder.insert_element(vector, arguments[0], ir.IntType(32)(lane))
        return vector

    return _FLOAT4(numba.float64), generate


@_intrinsic
def summed(context: Any, lanes: Any) -> Any:
    def generate(target: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        positions = map(ir.IntType(32), range(LANES))
        a, b, c, d = (builder.extract_element(arguments[0], n) for n in positions)
        return builder.fadd(builder.fadd(a, c), builder.fadd(b, d))

    return numba.float64(_FLOAT4), generate


@_intrinsic
def decayed_lanes(context: Any, lanes: Any) -> Any:
    """Compute `exp(-x)` in each lane, as a power of two times a series for the remainder."""

    def generate(target: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        def fused(one: Any, other: Any, more: Any) -> Any:
            return builder.fadd(builder.fmul(one, other, flags=_FLAGS), more, flags=_FLAGS)

        alive = builder.fcmp_ordered("<", arguments[0], _constant(_CUTOFF))
        x = builder.fsub(_constant(0.0), builder.select(alive, arguments[0], _constant(_CUTOFF)))
        rounded = fused(x, _constant(1 / math.log(2)), _constant(_ROUNDER))
        for part in _LN2:
            x = fused(builder.fsub(rounded, _constant(_ROUNDER)), _constant(-part), x)
        # Estrin's scheme, whose steps do not wait for each other as Horner's do.
        terms = [_constant(1 / math.factorial(n)) for n in range(_TERMS)]
        while len(terms) > 1:
            pairs = zip(terms[::2], terms[1::2], strict=False)
            terms = [fused(high, x, low) for low, high in pairs] + terms[len(terms) // 2 * 2 :]
            x = builder.fmul(x, x)
        exponent = builder.shl(builder.bitcast(rounded, _BITS), _BITS([52] * LANES))
        scaled = builder.add(builder.bitcast(terms[0], _BITS), exponent)
        return builder.select(alive, builder.bitcast(scaled, _VECTOR), _constant(0.0))

    return _FLOAT4(_FLOAT4), generate


@inlined
def fill_decays(decays: Floats, row: int, rates: Floats, elapsed_s: float) -> None:
    """Set `decays[row, k]` to `exp(-rates[k] * elapsed_s)`."""
    if len(rates) < LANES:
        for k in range(len(rates)):
            decays[row, k] = decayed(rates[k] * elapsed_s)
    else:
        for start in range(0, len(rates), LANES):
            k = min(start, len(rates) - LANES)
            store(decays, (row, k), decayed_lanes(load(rates, (k,)) * elapsed_s))


def _constant(number: float) -> Any:
    return _VECTOR([number] * LANES)


def _pointer(target: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    kind, index_kinds = signature.args[:2]
    if kind.dtype != numba.float64 or kind.layout != "C" or len(index_kinds) != kind.ndim:
        raise TypeError("lanes need a C array of doubles, and an index for each of its axes")
    typed = zip(cgutils.unpack_tuple(builder, arguments[1]), index_kinds, strict=True)
    index = [target.cast(builder, value, its_kind, numba.intp) for value, its_kind in typed]
    view = target.make_array(kind)(target, builder, arguments[0])
    first = cgutils.get_item_pointer(target, builder, kind, view, index)
    return builder.bitcast(first, _VECTOR.as_pointer())


def _define(instruction: str, *operators: Any) -> None:
    @_intrinsic
    def apply(context: Any, one: Any, other: Any) -> Any:
        def generate(target: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            return getattr(builder, instruction)(*arguments, flags=_FLAGS)

        return _FLOAT4(_FLOAT4, _FLOAT4), generate

    def choose(one, other):  # type: ignore[no-untyped-def]
        if one == _FLOAT4 and other == _FLOAT4:
            return lambda one, other: apply(one, other)
        return (lambda one, other: apply(one, spread(other))) if one == _FLOAT4 else None

    for each in operators:
        overload(each)(choose)


_define("fadd", operator.add, operator.iadd)
_define("fsub", operator.sub)
_define("fmul", operator.mul, operator.imul)
