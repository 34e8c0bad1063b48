"""The decorators that compile kernels."""

from collections.abc import Callable
from typing import Any

import numba
from numba.extending import overload

from torchcky.jit.caching import cache_for
from torchcky.jit.linking import COMPILER

_OPTIONS = {
    "nogil": True,
    "error_model": "numpy",
    "no_cfunc_wrapper": True,
    "pipeline_class": COMPILER,
}


def _compile_and_cache(function: Callable[..., Any], **options: Any) -> Any:
    compiled = numba.njit(function, **_OPTIONS, **options)
    if not numba.config.DISABLE_JIT and (on_disk := cache_for(function)):
        compiled._cache = on_disk
    return compiled


def kernel(function: Callable[..., Any]) -> Any:
    """Compiles a function for Python or other kernels to call, without the GIL, cached on disk."""
    return _compile_and_cache(function)


def lean_kernel(function: Callable[..., Any]) -> Any:
    """A `kernel` that makes no arrays, and so can skip atomic reference counts on its arguments."""
    return _compile_and_cache(function, _nrt=False)


def step(function: Callable[..., Any]) -> Any:
    """A part of a kernel: Python cannot call it, it makes no arrays, and it may take vectors."""
    return numba.njit(function, **_OPTIONS, no_cpython_wrapper=True, _nrt=False)


def inline(function: Callable[..., Any]) -> Any:
    """A small `step` that is always compiled into its caller."""
    return numba.njit(function, **_OPTIONS, no_cpython_wrapper=True, _nrt=False, forceinline=True)


def special_for(bodies: dict[type, Callable[..., Any]]) -> Callable[[Callable[..., Any]], Any]:
    """As `inline`, with other bodies for some classes of named tuple as the first argument."""

    def register(general: Callable[..., Any]) -> Any:
        @overload(general, strict=False, jit_options={"_nrt": False, "forceinline": True})
        def choose(*arguments: Any) -> Callable[..., Any]:
            return bodies.get(arguments[0].instance_class, general)

        return general

    return register
