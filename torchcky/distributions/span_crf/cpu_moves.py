"""The two passes over a `SpanCRF`'s labels for a second order, in float32 on a CPU.

A span's last vector ends with the span, and so may overlap the one before it.
"""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchcky.distributions.span_crf.cpu_labels import Sums, run_by_rows
from torchcky.grammar.arrays import Floats, Integers
from torchcky.jit.compiling import inline, lean_kernel
from torchcky.jit.functions import exp, without_overlap
from torchcky.jit.vectors import LANES, Vector, load, peek, poke, store, total, where_above


class Moves(NamedTuple):
    """All but the first are charts [sentence, width - 1, first]."""

    direction: Floats
    """[sentence, first, last, label]"""
    marginals: Floats
    label_means: Floats
    """The direction's mean over the labels of a span."""
    changes: Floats
    """Of the marginals."""


def average_labels(scores: Tensor, lengths: Tensor, labels: Sums, moves: Moves) -> None:
    """Fills in the `label_means`."""
    run_by_rows(_average_all_labels, scores, lengths, labels, moves)


def move_labels(scores: Tensor, lengths: Tensor, labels: Sums, moves: Moves) -> Tensor:
    """[sentence, first, last, label]: the change of each label's marginal."""
    counts = np.zeros(scores.shape, np.float32)
    run_by_rows(_move_all_labels, scores, lengths, labels, moves, counts)
    return torch.from_numpy(counts)


@inline
def _weighed(scores: Floats, place: int, shift: np.float32, values: Vector) -> Vector:
    """The values times the weights of their labels. Where a weight is 0, they may be anything."""
    weights = exp(load(scores, place) - shift)
    return where_above(weights, 0.0, weights * values, 0.0)


@inline
def _one_weighed(scores: Floats, place: int, shift: np.float32, value: np.float32) -> np.float32:
    weight = np.exp(peek(scores, place) - shift)
    return weight * value if weight > 0 else np.float32(0)


@lean_kernel
def _average_all_labels(
    rows: Integers, scores: Floats, lengths: Integers, labels: Sums, moves: Moves
) -> None:
    (_, size, _, count), direction = scores.shape, moves.direction
    for row in rows:
        for first in range(lengths[row]):
            for depth in range(lengths[row] - first):
                span = row, depth, first
                start = ((row * size + first) * size + first + depth) * count
                shift, last, weighed = labels.shifts[span], start + count - LANES, np.float32(0)
                if count < LANES:
                    for place in range(start, start + count):
                        weighed += _one_weighed(scores, place, shift, peek(direction, place))
                else:
                    sums = _weighed(scores, last, shift, load(direction, last))
                    sums = without_overlap(sums, count)
                    for place in range(start, last, LANES):
                        sums += _weighed(scores, place, shift, load(direction, place))
                    weighed = total(sums)
                if labels.sums[span] > 0:
                    moves.label_means[span] = weighed / labels.sums[span]


@lean_kernel
def _move_all_labels(
    rows: Integers, scores: Floats, lengths: Integers, labels: Sums, moves: Moves, counts: Floats
) -> None:
    (_, size, _, count), direction = scores.shape, moves.direction
    for row in rows:
        for first in range(lengths[row]):
            for depth in range(lengths[row] - first):
                span = row, depth, first
                if labels.sums[span] == 0:
                    continue
                start = ((row * size + first) * size + first + depth) * count
                shift, slope = labels.shifts[span], moves.marginals[span] / labels.sums[span]
                offset = moves.changes[span] / labels.sums[span] - slope * moves.label_means[span]
                if count < LANES:
                    for place in range(start, start + count):
                        value = peek(direction, place) * slope + offset
                        poke(counts, place, _one_weighed(scores, place, shift, value))
                    continue
                for label in range(0, count, LANES):
                    place = start + min(label, count - LANES)
                    values = load(direction, place) * slope + offset
                    store(counts, place, _weighed(scores, place, shift, values))
