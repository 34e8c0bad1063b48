"""`SpanCRF`'s inside and outside passes for float32 on a CPU.

They read each span's scores once a pass and skip the padding and the lower triangle, where torch
operations would make several passes over the whole tensor and hundreds of small calls.
"""

from typing import Any

import numpy as np
import torch
from llvmlite import ir
from numba.extending import intrinsic
from torch import Tensor

from torchcky.backends.numba.compiling import inline, lean_kernel
from torchcky.backends.numba.threads import run_parallel
from torchcky.backends.numba.vectors import (
    Vector,
    loader,
    maximum,
    multiply_add,
    peek,
    poke,
    round_down,
    splatter,
    store,
    total,
    where_above,
)
from torchcky.grammar.arrays import Floats, Integers

_LANES = 8
_load, _splat = loader(_LANES), splatter(_LANES)
_LOWEST_EXPONENT = -87.0
_SCORES_PER_THREAD = 1 << 19


def inside(scores: Tensor, lengths: Tensor) -> Tensor:
    """The chart [sentence, first, last] in float64, mirrored below the diagonal."""
    chart = torch.zeros(scores.shape[:3], dtype=torch.float64, device="cpu")
    _run(_inside, scores, lengths, chart)
    return chart


def outside(scores: Tensor, lengths: Tensor, chart: Tensor, weights: Tensor) -> Tensor:
    """[sentence, first, last, label]: each sentence's marginals times its weight."""
    marginals, counts = torch.zeros_like(chart), scores.new_empty(scores.shape)
    marginals[torch.arange(len(chart)), 0, lengths - 1] = weights
    _run(_outside, scores, lengths, chart, marginals, counts)
    return counts


def _run(kernel: Any, scores: Tensor, *others: Tensor) -> None:
    arrays = [tensor.detach().contiguous().numpy() for tensor in (scores, *others)]
    threads = min(torch.get_num_threads(), 1 + scores.numel() // _SCORES_PER_THREAD)

    def job(thread: int) -> None:
        work = np.empty(max(scores.shape[2:]) + _LANES, np.float32)
        kernel(np.arange(thread, len(scores), threads), work, *arrays)

    run_parallel(job, range(threads), threads)


@intrinsic
def _power_of_two(_: Any, exponents: Any) -> Any:
    """Writes whole float32 `exponents`, from -126 to 127, straight into the exponent bits."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        integers = ir.VectorType(ir.IntType(32), _LANES)
        biased = builder.add(builder.fptosi(values[0], integers), integers([127] * _LANES))
        return builder.bitcast(builder.shl(biased, integers([23] * _LANES)), values[0].type)

    return exponents(exponents), emit


@inline
def _exp(work: Floats, scores: Vector) -> Vector:
    """For scores up to 0: a power of two, times a Taylor series in what is left."""
    bounded = maximum(scores, _LOWEST_EXPONENT)
    whole = round_down(multiply_add(bounded, 1 / np.log(2), _splat(work, 0.5)))
    # The logarithm of 2 comes in two parts, of which the first multiplies exactly.
    rest = multiply_add(whole, 2.12194440e-4, multiply_add(whole, -0.693359375, bounded))
    series = multiply_add(rest, 1 / 720, _splat(work, 1 / 120))
    for coefficient in (1 / 24, 1 / 6, 1 / 2, 1.0, 1.0):
        series = multiply_add(series, rest, _splat(work, coefficient))
    return where_above(scores, _LOWEST_EXPONENT, series * _power_of_two(whole), 0.0)


@inline
def _exponentiate(work: Floats, count: int, shift: float) -> float:
    """Turns `work[:count]`, less `shift`, into weights, and returns their sum."""
    sums = _splat(work, 0)
    for offset in range(0, count, _LANES):
        weights = _exp(work, _load(work, offset) - shift)
        store(work, offset, weights)
        sums = sums + weights
    return float(total(sums))


@inline
def _weigh_labels(work: Floats, scores: Floats, start: int, count: int) -> tuple[float, float]:
    """Leaves a span's label weights in `work`, and returns their log scale and their sum."""
    largest = _splat(work, -np.inf)
    whole = count - count % _LANES
    for offset in range(0, whole, _LANES):
        labels = _load(scores, start + offset)
        store(work, offset, labels)
        largest = maximum(largest, labels)
    store(work, whole, largest)
    shift = peek(work, whole)
    for lane in range(1, _LANES):
        shift = max(shift, peek(work, whole + lane))
    store(work, whole, _splat(work, -np.inf))
    for label in range(whole, count):
        poke(work, label, peek(scores, start + label))
        shift = max(shift, peek(scores, start + label))
    return shift, _exponentiate(work, count, shift if shift > -np.inf else 0.0)


@inline
def _weigh_splits(work: Floats, chart: Floats, left: int, right: int, count: int) -> Any:
    """As `_weigh_labels`, for the splits whose children lie in runs from `left` and `right`."""
    shift = -np.inf
    for split in range(count):
        shift = max(shift, peek(chart, left + split) + peek(chart, right + split))
    if shift == -np.inf:
        return shift, 0.0
    store(work, count - count % _LANES, _splat(work, -np.inf))
    for split in range(count):
        poke(work, split, peek(chart, left + split) + peek(chart, right + split) - shift)
    return shift, _exponentiate(work, count, 0.0)


@lean_kernel
def _inside(rows: Integers, work: Floats, scores: Floats, lengths: Integers, chart: Floats) -> None:
    """The mirror image of the chart makes right children as contiguous as left ones."""
    _, size, _, labels = scores.shape
    for row in rows:
        for first in range(lengths[row] - 1, -1, -1):
            left = (row * size + first) * size + first
            for last in range(first, lengths[row]):
                shift, weight = _weigh_labels(work, scores, (left + last - first) * labels, labels)
                if last > first:
                    right = (row * size + last) * size + first + 1
                    more_shift, more_weight = _weigh_splits(work, chart, left, right, last - first)
                    shift, weight = shift + more_shift, weight * more_weight
                chart[row, first, last] = chart[row, last, first] = shift + np.log(weight)


@lean_kernel
def _outside(
    rows: Integers,
    work: Floats,
    scores: Floats,
    lengths: Integers,
    chart: Floats,
    marginals: Floats,
    counts: Floats,
) -> None:
    """A span gathers its share as a left child above the diagonal, and as a right one below."""
    _, size, _, labels = scores.shape
    for row in rows:
        for first in range(size):
            left = (row * size + first) * size + first
            for last in range(size - 1, -1, -1):
                start = (left + last - first) * labels
                marginal = marginals[row, first, last]
                if last > first:
                    marginal += marginals[row, last, first]
                if marginal == 0 or not first <= last < lengths[row]:
                    for label in range(labels):
                        poke(counts, start + label, 0)
                    continue
                share = np.float32(marginal / _weigh_labels(work, scores, start, labels)[1])
                for label in range(labels):
                    poke(counts, start + label, share * peek(work, label))
                if last == first:
                    continue
                right = (row * size + last) * size + first + 1
                marginal /= _weigh_splits(work, chart, left, right, last - first)[1]
                for split in range(last - first):
                    for child in (left + split, right + split):
                        poke(
                            marginals, child, peek(marginals, child) + marginal * peek(work, split)
                        )
