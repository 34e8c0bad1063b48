"""The decorators that compile kernels, and where their machine code is kept.

Numba notices a change to a kernel's own file only. After editing a function that kernels in other
files call, delete the `__pycache__` folders.
"""

import logging
import os
import stat
import sys
import tempfile
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

import numba
from numba.core.caching import FunctionCache
from numba.core.runtime import rtsys
from numba.extending import overload

_OPTIONS = {"nogil": True, "error_model": "numpy", "no_cfunc_wrapper": True}


def _private_temporary_folder() -> Path | None:
    """Cached code is run, so it may only come from a folder that nobody else can write."""
    if not hasattr(os, "getuid"):
        return None
    try:
        folder = Path(tempfile.gettempdir()) / f"torchcky-{os.getuid()}"
        folder.mkdir(mode=0o700, exist_ok=True)
        status = folder.lstat()
    except OSError:
        return None
    private = status.st_uid == os.getuid() and not status.st_mode & 0o022
    return folder if private and stat.S_ISDIR(status.st_mode) else None


@cache
def _announce_compiling() -> None:
    """Once, and only to someone who is watching: the wait could be taken for a hang."""
    if sys.stderr is not None and sys.stderr.isatty():
        logging.getLogger("torchcky").warning("compiling for this CPU, which only a first run does")


class _QuickCache(FunctionCache):
    """Loads machine code without importing Numba's whole compiler, which takes half a second."""

    def load_overload(self, signature: Any, context: Any) -> Any:
        try:
            rtsys.initialize(context)
            loaded = self._load_overload(signature, context)
        except (AttributeError, OSError, TypeError):
            # These are Numba's private parts, and another version may do it otherwise.
            loaded = super().load_overload(signature, context)
        if loaded is None:
            _announce_compiling()
        return loaded


def _cache_for(function: Callable[..., Any]) -> _QuickCache | None:
    with suppress(RuntimeError):
        return _QuickCache(function)
    # Neither the package's folder nor the user's cache can be written.
    if folder := _private_temporary_folder():
        configured, numba.config.CACHE_DIR = numba.config.CACHE_DIR, str(folder)
        try:
            with suppress(RuntimeError):
                return _QuickCache(function)
        finally:
            numba.config.CACHE_DIR = configured
    return None


def _compile_and_cache(function: Callable[..., Any], **options: Any) -> Any:
    compiled = numba.njit(function, **_OPTIONS, **options)
    if not numba.config.DISABLE_JIT and (on_disk := _cache_for(function)):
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
