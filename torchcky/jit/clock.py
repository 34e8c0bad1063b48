"""Time that leaves out compiling, which only a first run does and so says nothing of speed."""

from collections.abc import Iterator
from contextlib import contextmanager
from time import perf_counter
from typing import Any

from numba.core import event


class _CompileTimer(event.Listener):
    """Numba compiles under one lock, and a kernel's parts within the kernel."""

    seconds, _depth, _started = 0.0, 0, 0.0

    def on_start(self, _: Any) -> None:
        if not self._depth:
            self._started = perf_counter()
        self._depth += 1

    def on_end(self, _: Any) -> None:
        self._depth -= 1
        if not self._depth:
            self.seconds += perf_counter() - self._started


_timer = _CompileTimer()
event.register("numba:compile", _timer)


@contextmanager
def compiling() -> Iterator[None]:
    """Counts the wait for other processes that compile."""
    _timer.on_start(None)
    try:
        yield
    finally:
        _timer.on_end(None)


def seconds_compiling() -> float:
    """Since this module was imported."""
    return _timer.seconds


def working_time() -> float:
    """A clock that stands still while a kernel compiles."""
    return perf_counter() - _timer.seconds
