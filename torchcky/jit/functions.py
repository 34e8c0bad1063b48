"""The vector operations that the distributions' kernels need beyond those of the Numba backend."""

from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from torchcky.jit.compiling import inline
from torchcky.jit.vectors import (
    LANES,
    Vector,
    load,
    multiply_add,
    where_above,
)

_LANE_NUMBERS = np.arange(LANES, dtype=np.float32)
# Adding this leaves a whole number in the low bits of a float32, with the bias of an exponent.
_ROUNDER = 1.5 * 2**23 + 127
# At minus this, that exponent is all zeros, and so is the result.
_LIMIT = 88.0
# A minimax fit of exp within half of log 2 from 0, highest power first. It is right to 1e-7.
_SERIES = (0.00829032413, 0.0418979524, 0.166676362, 0.499991494, 0.999999707, 1.0)


@intrinsic
def narrow(_: Any, vector: Any) -> Any:
    """Float32 from float64."""
    kind = type(vector)(types.float32, vector.count)

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.fptrunc(values[0], context.get_value_type(kind))

    return kind(vector), emit


@intrinsic
def _power_of_two(_: Any, rounded: Any) -> Any:
    """Moves the low bits of each float32 into the place of its exponent."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        integers = ir.VectorType(ir.IntType(32), rounded.count)
        moved = builder.shl(builder.bitcast(values[0], integers), integers([23] * rounded.count))
        return builder.bitcast(moved, values[0].type)

    return rounded(rounded), emit


@inline
def from_lane(lane: int, then: Vector | float, otherwise: Vector | float) -> Vector:
    """Float32: `then` from a lane on, and `otherwise` before it."""
    return where_above(load(_LANE_NUMBERS, 0), lane - 0.5, then, otherwise)


@inline
def without_overlap(last: Vector, count: int) -> Vector:
    """Clears the lanes of a row's last vector that the vectors before it have covered."""
    return from_lane(-count % LANES, last, 0.0)


@inline
def _like(vector: Vector, number: float) -> Vector:
    """The number in as many lanes as the vector has."""
    return where_above(vector, 0.0, number, number)


@inline
def exp(scores: Vector) -> Vector:
    """For float32 scores up to 88: a power of two, times a polynomial in what is left.

    NaN gives 0, which is what -inf less -inf should weigh.
    """
    bounded = where_above(scores, -_LIMIT, scores, -_LIMIT)
    rounded = multiply_add(bounded, 1 / np.log(2), _like(scores, _ROUNDER))
    rest = multiply_add(rounded - _ROUNDER, -np.log(2), bounded)
    series = _like(scores, _SERIES[0])
    for coefficient in _SERIES[1:]:
        series = multiply_add(series, rest, _like(scores, coefficient))
    return series * _power_of_two(rounded)


@inline
def saturating_exp(scores: Vector) -> Vector:
    """For any float32 scores: those over 88 count as 88, and so does NaN."""
    return exp(where_above(_like(scores, _LIMIT), scores, scores, _LIMIT))
