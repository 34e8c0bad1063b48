"""`SpanCRF`'s inside and outside passes for float32 on a CPU.

Charts here are [sentence, width - 1, first], so that a vector holds neighbouring spans of a width.
Their rows are a vector longer than any sentence, and hold -inf wherever there is no span.
"""

from collections.abc import Collection
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.utils._pytree import tree_map

from torchcky.distributions.recurrence import Counts, State
from torchcky.distributions.span_crf.cpu_labels import Sums, share_labels, sum_labels
from torchcky.distributions.span_crf.recurrence import SpanRecurrence, SpanScores
from torchcky.grammar.arrays import Floats, Integers
from torchcky.jit.compiling import inline, lean_kernel
from torchcky.jit.functions import exp, narrow
from torchcky.jit.vectors import loader, maximum, splatter, store

_SPANS = 8
_load, _splat = loader(_SPANS), splatter(_SPANS)


class _Inside(NamedTuple):
    chart: Floats
    """Log scores, in float64."""
    splits: Sums
    labels: Sums


@dataclass(frozen=True, eq=False)
class CpuRecurrence(SpanRecurrence):
    """Scores that have been widened go to the torch operations."""

    _known: dict[tuple[int, int], tuple[Sums, bool]] = field(default_factory=dict)

    def vouches_for(self, scores: SpanScores) -> bool:
        _, valid = self._sum_labels(scores.spans)
        return valid

    def _sum_labels(self, spans: Tensor) -> tuple[Sums, bool]:
        """The pass that checks the scores also sums them, and that serves until they change."""
        if spans.is_inference():
            return sum_labels(spans, self.lengths)
        key = spans.data_ptr(), spans._version
        if key not in self._known:
            self._known[key] = sum_labels(spans, self.lengths)
        return self._known[key]

    def inside(self, scores: SpanScores, wanted: Collection[str]) -> tuple[Tensor, State]:
        if scores.spans.dtype != torch.float32:
            return super().inside(scores, wanted)
        (labels, _), lengths = self._sum_labels(scores.spans), self.lengths.numpy()
        sentences, size, _ = labels.sums.shape
        chart = np.full((sentences, size, size + _SPANS), -np.inf)
        splits = Sums(np.empty(chart.shape), np.empty(chart.shape, np.float32))
        inside = _Inside(chart, splits, labels)
        _fill_inside(lengths, inside)
        return torch.from_numpy(chart[_roots(lengths)]), tree_map(torch.from_numpy, inside)

    def outside(
        self, scores: SpanScores, state: State, weights: Tensor, wanted: Collection[str]
    ) -> Counts:
        if scores.spans.dtype != torch.float32:
            return super().outside(scores, state, weights, wanted)
        inside, lengths = tree_map(Tensor.numpy, state), self.lengths.numpy()
        marginals, roots = np.zeros(inside.chart.shape, np.float32), _roots(lengths)
        marginals[roots] = np.where(inside.chart[roots] > -np.inf, weights.detach().numpy(), 0)
        _fill_marginals(lengths, inside, marginals)
        return {"spans": share_labels(scores.spans, self.lengths, inside.labels, marginals)}


def _roots(lengths: Integers) -> tuple[Integers, Integers, int]:
    return np.arange(len(lengths)), lengths - 1, 0


@inline
def _children(chart: Floats, row: int, depth: int, first: int, split: int) -> tuple[int, int]:
    """Where the two children lie of a span of `depth + 1` words."""
    _, size, stride = chart.shape
    return (
        (row * size + split) * stride + first,
        (row * size + depth - split - 1) * stride + first + split + 1,
    )


@lean_kernel
def _fill_inside(lengths: Integers, inside: _Inside) -> None:
    chart, splits, labels = inside.chart, inside.splits, inside.labels
    _, size, stride = chart.shape
    for row, length in enumerate(lengths):
        splits.shifts[row, 0], splits.sums[row, 0] = 0, 1
        for depth in range(length):
            for first in range(0, length - depth if depth else 0, _SPANS):
                best, weights = _splat(chart, -np.inf), _splat(splits.sums, 0)
                for split in range(depth):
                    left, right = _children(chart, row, depth, first, split)
                    best = maximum(best, _load(chart, left) + _load(chart, right))
                for split in range(depth):
                    left, right = _children(chart, row, depth, first, split)
                    joined = _load(chart, left) + _load(chart, right)
                    weights = weights + exp(narrow(joined - best))
                place = (row * size + depth) * stride + first
                store(splits.shifts, place, best)
                store(splits.sums, place, weights)
            for first in range(length - depth):
                span = row, depth, first
                shift = splits.shifts[span] + labels.shifts[span]
                chart[span] = shift + np.log(np.float64(splits.sums[span]) * labels.sums[span])


@lean_kernel
def _fill_marginals(lengths: Integers, inside: _Inside, marginals: Floats) -> None:
    chart, splits = inside.chart, inside.splits
    _, size, stride = chart.shape
    for row, length in enumerate(lengths):
        for depth in range(length - 1, 0, -1):
            for first in range(0, length - depth, _SPANS):
                place = (row * size + depth) * stride + first
                best = _load(splits.shifts, place)
                # A sum is at least 1, unless the span has no split at all.
                scale = _load(marginals, place) / maximum(_load(splits.sums, place), 1.0)
                for split in range(depth):
                    left, right = _children(chart, row, depth, first, split)
                    joined = _load(chart, left) + _load(chart, right)
                    share = exp(narrow(joined - best)) * scale
                    store(marginals, left, _load(marginals, left) + share)
                    store(marginals, right, _load(marginals, right) + share)
