"""Running reductions that the kernels share.

A running sum of log scores is a `peak` and a `total` of exp(score - peak). No step makes a NaN or
takes the log of 0, even when every term is -inf.
"""

import triton
import triton.language as tl

ABSENT = tl.constexpr(float("-inf"))
LAST_INDEX = tl.constexpr(2**62)


@triton.jit
def block(axis: tl.constexpr, size: tl.constexpr) -> tl.tensor:
    """This program's indices along one axis of the grid, in 64 bits."""
    return tl.program_id(axis).to(tl.int64) * size + tl.arange(0, size)


@triton.jit
def along_spans(base: tl.tensor, offsets: tl.tensor) -> tl.tensor:
    """`base + offsets` [span], marked as running in order, which they mostly do.

    Unmarked, Triton 3.5 and 3.6 spread a warp's loads over rows, and then transpose the tile. The
    mark decides nothing else: no pointer is known to be aligned, so no loads are ever merged.
    """
    return tl.max_contiguous(base + offsets, 2)


@triton.jit
def absorb(
    peak: tl.tensor, total: tl.tensor, terms: tl.tensor, summing: tl.constexpr
) -> tuple[tl.tensor, tl.tensor]:
    """Adds `terms` [row, term, span] to a running sum, or a running maximum, [row, span]."""
    highest = tl.maximum(peak, tl.max(terms, 1))
    if summing:
        scale = tl.where(highest > ABSENT, highest, 0.0)
        total = total * tl.exp(peak - scale) + tl.sum(tl.exp(terms - scale[:, None, :]), 1)
    return highest, total


@triton.jit
def settle(peak: tl.tensor, total: tl.tensor, summing: tl.constexpr) -> tl.tensor:
    """The log score of a running sum. The peak's own term makes any total but 0 at least 1."""
    if summing:
        peak += tl.log(tl.maximum(total, 1.0))
    return peak


@triton.jit
def first_best(
    best: tl.tensor, choice: tl.tensor, scores: tl.tensor, indices: tl.tensor
) -> tuple[tl.tensor, tl.tensor]:
    """Updates the best score so far and its index. The lowest index wins a tie."""
    peak = tl.max(scores, 0)
    index = tl.min(tl.where(scores == peak, indices, LAST_INDEX), 0)
    better = peak > best
    return tl.where(better, peak, best), tl.where(better, index, choice)
