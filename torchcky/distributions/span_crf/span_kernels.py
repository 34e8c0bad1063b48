"""`SpanCRF`'s inside and outside passes for float32 on a CPU.

Charts here are [sentence, width - 1, first], so that a vector holds neighbouring spans of a width.
Their rows are a vector longer than any sentence, and hold -inf wherever there is no span.
"""

import numpy as np
import torch
from torch import Tensor

from torchcky.distributions.span_crf.label_kernels import LabelSums, share_labels
from torchcky.grammar.arrays import Floats, Integers
from torchcky.jit.compiling import inline, lean_kernel
from torchcky.jit.functions import exp, narrow
from torchcky.jit.vectors import loader, maximum, splatter, store

_SPANS = 8
_load, _splat = loader(_SPANS), splatter(_SPANS)


def inside(labels: LabelSums, lengths: Tensor) -> tuple[Tensor, tuple[Tensor, ...]]:
    """The log partition [sentence] in float64, and the charts that `outside` needs."""
    (sentences, size, _), sizes = labels.sums.shape, lengths.contiguous().numpy()
    chart = np.full((sentences, size, size + _SPANS), -np.inf)
    of_splits = np.empty(chart.shape), np.empty(chart.shape, np.float32)
    charts = chart, *of_splits, labels.shifts, labels.sums
    _inside(sizes, *charts)
    totals = chart[np.arange(sentences), sizes - 1, 0]
    return torch.from_numpy(totals), tuple(map(torch.from_numpy, charts))


def outside(scores: Tensor, lengths: Tensor, charts: tuple[Tensor, ...], weights: Tensor) -> Tensor:
    """[sentence, first, last, label]: each sentence's marginals times its weight."""
    chart, split_shifts, split_sums, shifts, sums = (tensor.numpy() for tensor in charts)
    sizes = lengths.contiguous().numpy()
    roots = np.arange(len(sizes)), sizes - 1, 0
    marginals = np.zeros(chart.shape, np.float32)
    marginals[roots] = np.where(chart[roots] > -np.inf, weights.detach().numpy(), 0)
    _outside(sizes, chart, split_shifts, split_sums, marginals)
    return share_labels(scores, lengths, shifts, sums, marginals)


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
    split_shifts: Floats,
    split_sums: Floats,
    shifts: Floats,
    sums: Floats,
) -> None:
    """The splits of a span weigh `exp(split_shift) * split_sum` together."""
    _, size, stride = chart.shape
    for row, length in enumerate(lengths):
        split_shifts[row, 0], split_sums[row, 0] = 0, 1
        for depth in range(length):
            for first in range(0, length - depth if depth else 0, _SPANS):
                best, weights = _splat(chart, -np.inf), _splat(sums, 0)
                for split in range(depth):
                    left, right = _children(chart, row, depth, first, split)
                    best = maximum(best, _load(chart, left) + _load(chart, right))
                for split in range(depth):
                    left, right = _children(chart, row, depth, first, split)
                    joined = _load(chart, left) + _load(chart, right)
                    weights = weights + exp(narrow(joined - best))
                place = (row * size + depth) * stride + first
                store(split_shifts, place, best)
                store(split_sums, place, weights)
            for first in range(length - depth):
                span = row, depth, first
                shift = split_shifts[span] + shifts[span]
                chart[span] = shift + np.log(np.float64(split_sums[span]) * sums[span])


@lean_kernel
def _outside(
    lengths: Integers, chart: Floats, split_shifts: Floats, split_sums: Floats, marginals: Floats
) -> None:
    _, size, stride = chart.shape
    for row, length in enumerate(lengths):
        for depth in range(length - 1, 0, -1):
            for first in range(0, length - depth, _SPANS):
                place = (row * size + depth) * stride + first
                best = _load(split_shifts, place)
                # A sum is at least 1, unless the span has no split at all.
                scale = _load(marginals, place) / maximum(_load(split_sums, place), 1.0)
                for split in range(depth):
                    left, right = _children(chart, row, depth, first, split)
                    joined = _load(chart, left) + _load(chart, right)
                    share = exp(narrow(joined - best)) * scale
                    store(marginals, left, _load(marginals, left) + share)
                    store(marginals, right, _load(marginals, right) + share)
