"""How kernels are declared and launched."""

import inspect
from collections.abc import Callable
from typing import Any

import torch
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


def launch(
    function: Any,
    grid: tuple[int, ...],
    /,
    warps: int = 4,
    registers: int | None = None,
    **arguments: Any,
) -> None:
    """An argument may be a named tuple of tensors.

    Unless it is told how many `registers` a thread may have, NVIDIA's assembler may spill a few
    to fit more programs on a processor.
    """
    for argument in arguments.values():
        if isinstance(argument, tuple):
            _keep_general(argument)
    if registers and not torch.version.hip:
        arguments["maxnreg"] = registers
    if min(grid) > 0:
        function[grid](**arguments, num_warps=warps, enable_fp_fusion=True)


def _keep_general(tensors: tuple[Any, ...]) -> None:
    """Triton specialises a tuple's tensors whatever `kernel` says, so they must all look alike.

    Each is to be aligned, as a tensor with storage of its own is, and here it passes for over 2 GB.
    """
    for tensor in filter(torch.is_tensor, tensors):
        vars(tensor)["ptr_range"] = _no_small_range


def _no_small_range() -> int:
    return 1 << 32


def blocks(count: int, size: int) -> int:
    return -(-count // size)
