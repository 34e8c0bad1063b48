"""`SpanCRF`'s inside and outside passes for float32 on a CPU.

They read each span's scores once a pass and skip the padding and the lower triangle, where torch
operations would make several passes over the whole tensor and hundreds of small calls.

Charts here are [sentence, width - 1, first], so that a vector holds neighbouring spans of a width.
Their rows are a vector longer than any sentence, and hold -inf wherever there is no span.
"""

from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchcky.backends.numba.compiling import inline, lean_kernel
from torchcky.backends.numba.threads import run_parallel
from torchcky.backends.numba.vectors import largest, maximum, peek, poke, store, total
from torchcky.distributions.vectors import LANES, exp, load, narrow, splat, without_overlap
from torchcky.grammar.arrays import Floats, Integers

_SCORES_PER_THREAD = 1 << 20


class LabelSums(NamedTuple):
    """Charts of each span's largest score, and of the sum of its weights relative to that."""

    shifts: Floats
    sums: Floats
    valid: bool
    """If True, no span holds NaN or +inf."""


def sum_labels(scores: Tensor, lengths: Tensor) -> LabelSums:
    sentences, size = scores.shape[:2]
    shifts, sums = np.empty((2, sentences, size, size + LANES), np.float32)
    checksums = np.zeros(sentences)
    _run(_sum_all_labels, scores, lengths, shifts, sums, checksums)
    return LabelSums(shifts, sums, bool((checksums < np.inf).all()))


def inside(labels: LabelSums, lengths: Tensor) -> tuple[Tensor, tuple[Tensor, ...]]:
    """The log partition [sentence] in float64, and the charts that `outside` needs."""
    shape, sizes = labels.sums.shape, lengths.contiguous().numpy()
    chart = np.full(shape, -np.inf)
    charts = chart, labels.shifts, labels.sums, np.empty(shape), np.empty(shape, np.float32)
    _inside(sizes, *charts)
    totals = chart[np.arange(len(sizes)), sizes - 1, 0]
    return torch.from_numpy(totals), tuple(map(torch.from_numpy, charts))


def outside(scores: Tensor, lengths: Tensor, charts: tuple[Tensor, ...], weights: Tensor) -> Tensor:
    """[sentence, first, last, label]: each sentence's marginals times its weight."""
    arrays = [chart.numpy() for chart in charts]
    roots = np.arange(len(scores)), lengths.numpy() - 1, 0
    marginals = np.zeros(charts[0].shape, np.float32)
    marginals[roots] = np.where(arrays[0][roots] > -np.inf, weights.detach().numpy(), 0)
    # NumPy asks for huge pages. Faulting in small ones would take longer than both passes.
    counts = np.empty(scores.shape, np.float32)
    _run(_outside, scores, lengths, *arrays, marginals, counts)
    return torch.from_numpy(counts)


def _run(kernel: Any, scores: Tensor, lengths: Tensor, *others: Floats) -> None:
    arrays = scores.detach().contiguous().numpy(), lengths.contiguous().numpy(), *others
    threads = min(torch.get_num_threads(), 1 + scores.numel() // _SCORES_PER_THREAD)
    shares = [np.arange(thread, len(scores), threads) for thread in range(threads)]
    run_parallel(lambda rows: kernel(rows, *arrays), shares, threads)


@inline
def _sum_labels(scores: Floats, start: int, count: int) -> tuple[float, float, float]:
    """A span's entries in `LabelSums`, and a checksum that is NaN or +inf if a score is."""
    if count < LANES:
        shift, weight, checksum = peek(scores, start), 0.0, 0.0
        for offset in range(start, start + count):
            shift, checksum = max(shift, peek(scores, offset)), checksum + peek(scores, offset)
        for offset in range(start, start + count if shift > -np.inf else start):
            weight += np.exp(peek(scores, offset) - shift)
        return shift, weight, checksum
    # The last vector ends with the span, and so may overlap the one before it.
    last = start + count - LANES
    best = checksums = tail = load(scores, last)
    for offset in range(start, last, LANES):
        best, checksums = maximum(best, load(scores, offset)), checksums + load(scores, offset)
    shift = largest(best)
    sums = without_overlap(exp(scores, tail - shift), count)
    for offset in range(start, last, LANES):
        sums = sums + exp(scores, load(scores, offset) - shift)
    return shift, total(sums), total(checksums)


@lean_kernel
def _sum_all_labels(
    rows: Integers,
    scores: Floats,
    lengths: Integers,
    shifts: Floats,
    sums: Floats,
    checksums: Floats,
) -> None:
    _, size, _, labels = scores.shape
    for row in rows:
        for first in range(lengths[row]):
            for depth in range(lengths[row] - first):
                start = ((row * size + first) * size + first + depth) * labels
                shift, weight, checksum = _sum_labels(scores, start, labels)
                shifts[row, depth, first], sums[row, depth, first] = shift, weight
                checksums[row] += checksum


@inline
def _share_labels(
    scores: Floats, counts: Floats, start: int, count: int, shift: float, share: float
) -> None:
    if count < LANES:
        for offset in range(start, start + count):
            poke(counts, offset, share * np.exp(peek(scores, offset) - shift))
        return
    for offset in range(start, start + count, LANES):
        place = min(offset, start + count - LANES)
        store(counts, place, exp(scores, load(scores, place) - shift) * share)


@inline
def _children(chart: Floats, row: int, depth: int, first: int, split: int) -> tuple[int, int]:
    """Where the two children lie of a span of `depth + 1` words."""
    _, size, stride = chart.shape
    return (
        (row * size + split) * stride + first,
        (row * size + depth - split - 1) * stride + first + split + 1,
    )


@lean_kernel
def _inside(
    lengths: Integers,
    chart: Floats,
    shifts: Floats,
    sums: Floats,
    split_shifts: Floats,
    split_sums: Floats,
) -> None:
    """The last two are to a span's splits what `shifts` and `sums` are to its labels."""
    _, size, stride = chart.shape
    for row, length in enumerate(lengths):
        split_shifts[row, 0], split_sums[row, 0] = 0, 1
        for depth in range(length):
            for first in range(0, length - depth if depth else 0, LANES):
                best, weights = splat(chart, -np.inf), splat(sums, 0)
                for split in range(depth):
                    left, right = _children(chart, row, depth, first, split)
                    best = maximum(best, load(chart, left) + load(chart, right))
                for split in range(depth):
                    left, right = _children(chart, row, depth, first, split)
                    joined = load(chart, left) + load(chart, right)
                    weights = weights + exp(sums, narrow(joined - best))
                place = (row * size + depth) * stride + first
                store(split_shifts, place, best)
                store(split_sums, place, weights)
            for first in range(length - depth):
                span = row, depth, first
                shift = split_shifts[span] + shifts[span]
                chart[span] = shift + np.log(split_sums[span] * sums[span])


@lean_kernel
def _outside(
    rows: Integers,
    scores: Floats,
    lengths: Integers,
    chart: Floats,
    shifts: Floats,
    sums: Floats,
    split_shifts: Floats,
    split_sums: Floats,
    marginals: Floats,
    counts: Floats,
) -> None:
    (_, size, _, labels), stride = scores.shape, chart.shape[2]
    for row in rows:
        length = lengths[row]
        for depth in range(length - 1, 0, -1):
            for first in range(0, length - depth, LANES):
                place = (row * size + depth) * stride + first
                best = load(split_shifts, place)
                # A sum is at least 1, unless the span has no split at all.
                scale = load(marginals, place) / maximum(load(split_sums, place), 1.0)
                for split in range(depth):
                    left, right = _children(chart, row, depth, first, split)
                    joined = load(chart, left) + load(chart, right)
                    share = exp(scores, narrow(joined - best)) * scale
                    store(marginals, left, load(marginals, left) + share)
                    store(marginals, right, load(marginals, right) + share)
        for first in range(size):
            for last in range(size):
                start, depth = ((row * size + first) * size + last) * labels, last - first
                if first <= last < length and marginals[row, depth, first] != 0:
                    share = marginals[row, depth, first] / sums[row, depth, first]
                    _share_labels(scores, counts, start, labels, shifts[row, depth, first], share)
                else:
                    for offset in range(start, start + labels):
                        poke(counts, offset, 0)
