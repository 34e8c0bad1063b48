"""`SpanCRF`'s inside and outside passes for float32 on a CPU.

They read each span's scores once a pass and skip the padding and the lower triangle, where torch
operations would make several passes over the whole tensor and hundreds of small calls.

Charts here are [sentence, width - 1, first], so that a vector holds neighbouring spans of a width.
Their rows are a vector longer than any sentence, and hold -inf wherever there is no span.
"""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchcky.backends.numba.compiling import inline, lean_kernel
from torchcky.backends.numba.threads import run_parallel
from torchcky.backends.numba.vectors import maximum, peek, poke, store, total, where_above
from torchcky.distributions.span_vectors import LANES, exp, largest, load, narrow, splat
from torchcky.grammar.arrays import Floats, Integers

_LANE_NUMBERS = np.arange(LANES, dtype=np.float32)
_SCORES_PER_THREAD = 1 << 20


def inside(scores: Tensor, lengths: Tensor) -> tuple[Tensor, tuple[Tensor, ...]]:
    """The log partition [sentence] in float64, and the charts that `outside` needs."""
    sentences, size = scores.shape[:2]
    shape = sentences, size, size + LANES
    chart, below = np.full(shape, -np.inf), np.full(shape, -np.inf)
    shifts, sums = np.empty(shape, np.float32), np.empty(shape, np.float32)
    _run(_inside, scores, lengths, chart, below, shifts, sums, np.empty_like(sums))
    totals = chart[np.arange(sentences), lengths.numpy() - 1, 0]
    return torch.from_numpy(totals), tuple(map(torch.from_numpy, (chart, below, shifts, sums)))


def outside(scores: Tensor, lengths: Tensor, charts: tuple[Tensor, ...], weights: Tensor) -> Tensor:
    """[sentence, first, last, label]: each sentence's marginals times its weight."""
    marginals = np.zeros(charts[0].shape, np.float32)
    marginals[np.arange(len(scores)), lengths.numpy() - 1, 0] = weights.detach().numpy()
    # NumPy asks for huge pages. Faulting in small ones would take longer than both passes.
    counts = np.empty(scores.shape, np.float32)
    _run(_outside, scores, lengths, *(chart.numpy() for chart in charts), marginals, counts)
    return torch.from_numpy(counts)


def are_valid(scores: Tensor, lengths: Tensor) -> bool:
    """True only if no span that a sentence has holds NaN or +inf."""
    totals = np.zeros(len(scores), np.float32)
    _run(_add_up, scores, lengths, totals)
    return bool((totals < np.inf).all())


def _run(kernel: Any, scores: Tensor, lengths: Tensor, *others: Floats) -> None:
    arrays = scores.detach().contiguous().numpy(), lengths.contiguous().numpy(), *others
    threads = min(torch.get_num_threads(), 1 + scores.numel() // _SCORES_PER_THREAD)
    shares = [np.arange(thread, len(scores), threads) for thread in range(threads)]
    run_parallel(lambda rows: kernel(rows, *arrays), shares, threads)


@lean_kernel
def _add_up(rows: Integers, scores: Floats, lengths: Integers, totals: Floats) -> None:
    _, size, _, labels = scores.shape
    for row in rows:
        sums = splat(scores, 0)
        for first in range(lengths[row]):
            start = ((row * size + first) * size + first) * labels
            end = start + (lengths[row] - first) * labels
            rest = end - (end - start) % LANES
            for offset in range(start, rest, LANES):
                sums = sums + load(scores, offset)
            for offset in range(rest, end):
                sums = sums + peek(scores, offset)
        totals[row] = total(sums)


@inline
def _sum_labels(scores: Floats, start: int, count: int) -> tuple[float, float]:
    """The largest of a span's scores, and the sum of their weights relative to it."""
    if count < LANES:
        shift, weight = peek(scores, start), 0.0
        for offset in range(start + 1, start + count):
            shift = max(shift, peek(scores, offset))
        for offset in range(start, start + count if shift > -np.inf else start):
            weight += np.exp(peek(scores, offset) - shift)
        return shift, weight
    # The last vector ends with the span, and so may overlap the one before it.
    last = start + count - LANES
    best = tail = load(scores, last)
    for offset in range(start, last, LANES):
        best = maximum(best, load(scores, offset))
    shift = largest(best)
    sums = where_above(load(_LANE_NUMBERS, 0), -count % LANES - 0.5, exp(scores, tail - shift), 0.0)
    for offset in range(start, last, LANES):
        sums = sums + exp(scores, load(scores, offset) - shift)
    return shift, total(sums)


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
    rows: Integers,
    scores: Floats,
    lengths: Integers,
    chart: Floats,
    below: Floats,
    shifts: Floats,
    sums: Floats,
    split_sums: Floats,
) -> None:
    """`below` is the chart without each span's own labels, which `shifts` and `sums` describe."""
    (_, size, _, labels), stride = scores.shape, chart.shape[2]
    for row in rows:
        length = lengths[row]
        for first in range(length):
            for depth in range(length - first):
                start = ((row * size + first) * size + first + depth) * labels
                shift, weight = _sum_labels(scores, start, labels)
                shifts[row, depth, first], sums[row, depth, first] = shift, weight
                chart[row, depth, first] = np.float64(shift) + np.log(np.float32(weight))
        for depth in range(1, length):
            for first in range(0, length - depth, LANES):
                best = splat(chart, -np.inf)
                for split in range(depth):
                    left, right = _children(chart, row, depth, first, split)
                    best = maximum(best, load(chart, left) + load(chart, right))
                weights = splat(scores, 0)
                for split in range(depth):
                    left, right = _children(chart, row, depth, first, split)
                    joined = load(chart, left) + load(chart, right)
                    weights = weights + exp(scores, narrow(joined - best))
                place = (row * size + depth) * stride + first
                store(below, place, best)
                store(split_sums, place, weights)
            for first in range(length - depth):
                below[row, depth, first] += np.log(split_sums[row, depth, first])
                chart[row, depth, first] += below[row, depth, first]


@lean_kernel
def _outside(
    rows: Integers,
    scores: Floats,
    lengths: Integers,
    chart: Floats,
    below: Floats,
    shifts: Floats,
    sums: Floats,
    marginals: Floats,
    counts: Floats,
) -> None:
    (_, size, _, labels), stride = scores.shape, chart.shape[2]
    for row in rows:
        length = lengths[row]
        if chart[row, length - 1, 0] == -np.inf:
            marginals[row, length - 1, 0] = 0
        for depth in range(length - 1, 0, -1):
            for first in range(0, length - depth, LANES):
                place = (row * size + depth) * stride + first
                whole, marginal = load(below, place), load(marginals, place)
                for split in range(depth):
                    left, right = _children(chart, row, depth, first, split)
                    joined = load(chart, left) + load(chart, right)
                    share = exp(scores, narrow(joined - whole)) * marginal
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
