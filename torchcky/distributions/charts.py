"""The two ways in which recurrences hold a chart, and the children of a width in each.

A *chart* is one contiguous tensor [sentence, first, last, ...], written in place through views.
*Levels* are a list whose item `width - 1` is [sentence, first, ...]; autograd prefers those.
"""

from collections.abc import Sequence
from math import inf

import torch
from torch import Tensor


def cells(chart: Tensor, width: int) -> Tensor:
    """[sentence, first, ...]: a view of the spans of one width."""
    (sentences, size, _, *sizes), (sentence, first, last, *rest) = chart.shape, chart.stride()
    offset = int(chart.storage_offset()) + (width - 1) * last
    shape = sentences, size - width + 1, *sizes
    return chart.as_strided(shape, (sentence, first + last, *rest), offset)


def diagonal(scores: Tensor, width: int) -> Tensor:
    """As `cells`, for a tensor that autograd follows or that may be broadcast."""
    return scores.diagonal(width - 1, 1, 2).movedim(-1, 1)


def children(chart: Tensor, width: int) -> tuple[Tensor, Tensor]:
    """Views [sentence, first, split, ...] of the left and right children of a width's spans."""
    sentence, first, last, *rest = chart.stride()
    shape = (chart.shape[0], chart.shape[1] - width + 1, width - 1, *chart.shape[3:])
    offset = int(chart.storage_offset())
    return (
        chart.as_strided(shape, (sentence, first + last, last, *rest), offset),
        chart.as_strided(
            shape, (sentence, first + last, first, *rest), offset + first + (width - 1) * last
        ),
    )


def child_levels(
    lefts: Sequence[Tensor], rights: Sequence[Tensor]
) -> tuple[list[Tensor], list[Tensor]]:
    """For each split, the left and right children [sentence, first, ...] of the next level."""
    count = lefts[-1].shape[1] - 1
    return [level[:, :count] for level in lefts], [level[:, -count:] for level in rights[::-1]]


def whole_sentences(levels: Sequence[Tensor], lengths: Tensor) -> Tensor:
    """[sentence, ...]: the cell that covers each sentence."""
    firsts = torch.stack([level[:, 0] for level in levels])
    return firsts[lengths - 1, torch.arange(len(lengths), device=lengths.device)]


def root_cells(lengths: Tensor) -> tuple[Tensor, int, Tensor]:
    """The index into a chart of the cell that covers each sentence."""
    return torch.arange(len(lengths), device=lengths.device), 0, lengths - 1


def words_within(lengths: Tensor, size: int) -> Tensor:
    """[sentence, position]: True for a word and False for padding."""
    return torch.arange(size, device=lengths.device) < lengths[:, None]


def spans_within(lengths: Tensor, size: int) -> Tensor:
    """[sentence, first, last]: True for the spans that a sentence has."""
    return words_within(lengths, size)[:, None].expand(-1, size, -1).triu()


def close_padding(span_scores: Tensor, lengths: Tensor) -> Tensor:
    """[sentence, first, last, label] with -inf wherever a sentence has no span."""
    return span_scores.masked_fill(~spans_within(lengths, span_scores.shape[1])[..., None], -inf)
