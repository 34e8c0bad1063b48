"""How kernels are declared and launched."""

import inspect
from collections.abc import Callable
from typing import Any

import triton
import triton.language as tl


def kernel(function: Callable[..., None]) -> Any:
    """`triton.jit`, for a kernel that is compiled once whatever its arguments' values.

    Left alone, Triton makes a variant for each integer that is 1 or a multiple of 16, and for each
    pointer that is aligned or, on AMD, points into less than 2 GB. It also picks an integer's type
    by its value, which is why every integer parameter is annotated `tl.int64`.
    """
    parameters = inspect.signature(function).parameters.values()
    names = [parameter.name for parameter in parameters if parameter.annotation is not tl.constexpr]
    return triton.jit(function, do_not_specialize=names, do_not_specialize_on_alignment=names)


def launch(function: Any, grid: tuple[int, ...], /, warps: int = 4, **arguments: Any) -> None:
    if min(grid) > 0:
        function[grid](**arguments, num_warps=warps, enable_fp_fusion=True)


def blocks(count: int, size: int) -> int:
    return -(-count // size)
