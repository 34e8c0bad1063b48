"""Where compiled kernels are kept on disk, and when they are out of date."""

import hashlib
import logging
import os
import re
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

_PACKAGE = Path(__file__).parents[2]
_IMPORT = re.compile(rb"^from torchcky\.([\w.]+) import (\([^)]*\)|.*)", re.MULTILINE)


@cache
def _read(path: Path) -> tuple[bytes, list[Path]]:
    """A file's text, and the package's files that it imports from."""
    text, imported = path.read_bytes(), []
    for module, names in _IMPORT.findall(text):
        place = _PACKAGE.joinpath(*module.decode().split("."))
        if place.is_dir():
            imported += [place / f"{name}.py" for name in re.findall(r"\w+", names.decode())]
        else:
            imported.append(place.with_suffix(".py"))
    return text, [path for path in imported if path.is_file()]


@cache
def _digest_of_sources(path: Path) -> bytes:
    """Of a file and all that it imports, at any remove.

    Numba looks at a kernel's own file alone. After an upgrade it would run the old code of any
    function or constant from another.
    """
    digest, files = hashlib.sha256(), [path]
    for file in files:
        text, imported = _read(file)
        digest.update(text)
        files += [other for other in dict.fromkeys(imported) if other not in files]
    return digest.digest()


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

    def __init__(self, function: Callable[..., Any]) -> None:
        super().__init__(function)
        with suppress(OSError):  # An install without sources has Numba's own stamp only.
            self._cache_file._source_stamp = _digest_of_sources(Path(function.__code__.co_filename))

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


def cache_for(function: Callable[..., Any]) -> _QuickCache | None:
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
