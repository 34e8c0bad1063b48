"""The vector operations that the distributions' kernels need beyond those of the Numba backend."""

from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from torchcky.backends.numba.compiling import inline
from torchcky.backends.numba.vectors import (
    Vector,
    loader,
    maximum,
    multiply_add,
    splatter,
    where_above,
)
from torchcky.grammar.arrays import Floats

LANES = 16
load, splat = loader(LANES), splatter(LANES)

_LANE_NUMBERS = np.arange(LANES, dtype=np.float32)
# Adding this leaves a whole number in the low bits of a float32, with the bias of an exponent.
_ROUNDER = 1.5 * 2**23 + 127
# Here that exponent is all zeros, and so is the result.
_LOWEST_SCORE = -88.0


@intrinsic
def narrow(_: Any, vector: Any) -> Any:
    """Float32 from float64."""
    kind = type(vector)(types.float32, LANES)

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.fptrunc(values[0], context.get_value_type(kind))

    return kind(vector), emit


@intrinsic
def _power_of_two(_: Any, rounded: Any) -> Any:
    """Moves the low bits of each float32 into the place of its exponent."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        integers = ir.VectorType(ir.IntType(32), LANES)
        moved = builder.shl(builder.bitcast(values[0], integers), integers([23] * LANES))
        return builder.bitcast(moved, values[0].type)

    return rounded(rounded), emit


@inline
def without_overlap(last: Vector, count: int) -> Vector:
    """Clears the lanes of a row's last vector that the vectors before it have covered."""
    return where_above(load(_LANE_NUMBERS, 0), -count % LANES - 0.5, last, 0.0)


@inline
def exp(like: Floats, scores: Vector) -> Vector:
    """For float32 scores up to about 0: a power of two, times a Taylor series in what is left.

    NaN gives 0, which is what -inf less -inf should weigh. `like` is any float32 array.
    """
    bounded = maximum(scores, _LOWEST_SCORE)
    rounded = multiply_add(bounded, 1 / np.log(2), splat(like, _ROUNDER))
    rest = multiply_add(rounded - _ROUNDER, -np.log(2), bounded)
    series = multiply_add(rest, 1 / 720, splat(like, 1 / 120))
    for coefficient in (1 / 24, 1 / 6, 1 / 2, 1.0, 1.0):
        series = multiply_add(series, rest, splat(like, coefficient))
    return series * _power_of_two(rounded)
