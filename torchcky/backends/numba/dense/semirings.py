"""The arithmetic of each semiring, chosen at compile time by the type of its value."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from numba.extending import overload

from torchcky.backends.numba.vectors import Vector, maximum, multiply_add, round_down


class Viterbi(NamedTuple):
    """Log weights under max and plus."""

    zero: float = -np.inf
    one: float = 0.0


class Inside(NamedTuple):
    """Probabilities, scaled by a power of two for each span."""

    floor: float
    """Added to every item. Underflow loses less than this, so the result is an upper bound."""
    zero: float = 0.0
    one: float = 1.0


class Modular(NamedTuple):
    """Whole numbers, held exactly in float64, modulo a number."""

    modulus: float
    zero: float = 0.0
    one: float = 1.0


def _special_for(kind: type, special: Callable[..., Any]) -> Callable[..., Any]:
    """Makes a function callable in kernels, with `special` as its body in one semiring."""

    def register(general: Callable[..., Any]) -> Callable[..., Any]:
        @overload(general, strict=False, jit_options={"_nrt": False, "forceinline": True})
        def choose(*arguments: Any) -> Callable[..., Any]:
            return special if arguments[0].instance_class is kind else general

        return general

    return register


@_special_for(Viterbi, lambda semiring, left, right: maximum(left, right))
def plus(semiring: Any, left: Vector, right: Vector) -> Vector:
    return left + right


@_special_for(Viterbi, lambda semiring, left, right: left + right)
def times(semiring: Any, left: Vector, right: Vector) -> Vector:
    return left * right


@_special_for(Viterbi, lambda semiring, total, left, right: maximum(left + right, total))
def add_product(semiring: Any, total: Vector, left: Vector, right: Vector) -> Vector:
    return multiply_add(left, right, total)


@_special_for(
    Modular,
    lambda semiring, value: value - round_down(value / semiring.modulus) * semiring.modulus,
)
def reduced(semiring: Any, value: Vector) -> Vector:
    """The same element of the semiring, small enough to multiply again."""
    return value
