"""Scores as a float32 and a power of two, so that rescaling is exact and needs no `exp`."""

import numpy as np

from torchcky.jit.compiling import inline

DEAD = -(1 << 24)
"""The exponent of zero."""


@inline
def power_of_two(exponent: int) -> np.float32:
    """0 below float32's range, and its largest power above."""
    return np.int32(min(max(exponent + 127, 0), 254) << 23).view(np.float32)


@inline
def exponent_of(value: np.float32) -> int:
    """Rounded down, and kept low enough for its inverse to be a normal number."""
    return min((np.float32(value).view(np.int32) >> 23) - 127, 126)  # type: ignore[return-value]
