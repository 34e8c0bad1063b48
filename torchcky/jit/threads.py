"""Spreading kernel calls over cores. Kernels release the GIL, so plain threads serve."""

from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

Job = TypeVar("Job")
Result = TypeVar("Result")


def run_parallel(
    function: Callable[[Job], Result], jobs: Sequence[Job], threads: int
) -> list[Result]:
    """Results in the order of `jobs`. Put the longest first, so that threads end together."""
    if threads <= 1 or len(jobs) <= 1:
        return [function(job) for job in jobs]
    pool = ThreadPoolExecutor(min(threads, len(jobs)))
    try:
        return list(pool.map(function, jobs))
    finally:
        # Ctrl-C or an error should not wait for jobs that have not begun.
        pool.shutdown(cancel_futures=True)
