"""Sums and products of log scores, in which -inf is an exact zero and no gradient is NaN."""

from math import inf

import torch
from torch import Tensor

from torchcky.grammar.arrays import Floats

WORK_ELEMENTS = 1 << 21
"""The size to which temporaries are cut, wherever one could outgrow the chart."""


def widest(device: torch.device) -> torch.dtype:
    """The float that scales and totals are kept in."""
    return torch.float32 if device.type == "mps" else torch.float64


def widen(tensor: Tensor) -> Tensor:
    return tensor.to(widest(tensor.device))


def to_numpy(tensor: Tensor) -> Floats:
    return tensor.detach().cpu().double().numpy()


def finite_or_zero(scores: Tensor) -> Tensor:
    return scores.masked_fill(scores == -inf, 0)


def shift_of(scores: Tensor, axis: int | tuple[int, ...]) -> Tensor:
    """What to subtract so that the largest score along an axis, which is kept, becomes 0."""
    return scores.detach().amax(axis, keepdim=True).nan_to_num(neginf=0)


def safe_log(values: Tensor) -> Tensor:
    zero = values == 0
    return values.masked_fill(zero, 1).log().masked_fill(zero, -inf)


def log_sum(scores: Tensor, axis: int) -> Tensor:
    shift = shift_of(scores, axis)
    return safe_log((scores - shift).exp().sum(axis)) + shift.squeeze(axis)


def log_scatter(scores: Tensor, rows: Tensor, columns: Tensor, shape: tuple[int, int]) -> Tensor:
    """[row, column]: the log sum of those `scores` [any] that are sent to each place."""
    places, size = rows * shape[1] + columns, shape[0] * shape[1]
    shift = scores.new_full((size,), -inf).scatter_reduce(0, places, scores.detach(), "amax")
    # Most places stay empty, and autograd should keep nothing for those.
    (filled,) = (shift > -inf).nonzero(as_tuple=True)
    weights = (scores - finite_or_zero(shift[places])).exp()
    totals = scores.new_zeros(size).index_add_(0, places, weights)[filled].log() + shift[filled]
    return shift.index_put_((filled,), totals).view(shape)


def log_matmul(left: Tensor, right: Tensor) -> Tensor:
    """[..., row, inner] by [..., inner, column], as a scaled matmul.

    Entries that come out so small that terms may have underflowed are summed again in log space.
    """
    left_shift, right_shift = shift_of(left, -1), shift_of(right, -2)
    with torch.autocast(left.device.type, enabled=False):
        product = (left - left_shift).exp() @ (right - right_shift).exp()
    # The third derivative divides by the cube of an entry.
    small = product < torch.finfo(product.dtype).tiny ** 0.3
    result = product.masked_fill(small, 1).log().masked_fill(small, -inf) + left_shift + right_shift
    if not small.any():
        return result
    doubtful = small & ((left > -inf).float() @ (right > -inf).float() > 0)
    if not doubtful.any():
        return result
    left = left.expand(*result.shape[:-2], -1, -1)
    right = right.expand(*result.shape[:-2], -1, -1).mT
    exact = []
    for places in doubtful.nonzero().split(max(1, WORK_ELEMENTS // left.shape[-1])):
        *batch, rows, columns = places.unbind(1)
        exact.append(log_sum(left[(*batch, rows)] + right[(*batch, columns)], -1))
    return result.masked_scatter(doubtful, torch.cat(exact))


def max_matmul(left: Tensor, right: Tensor) -> Tensor:
    """`log_matmul` with the largest term in place of the sum."""
    left, right = left.unsqueeze(-2), right.mT.unsqueeze(-3)
    columns = max(1, WORK_ELEMENTS // left.numel())
    return torch.cat([(left + part).amax(-1) for part in right.split(columns, -2)], -1)


def expected_score(counts: Tensor, scores: Tensor) -> Tensor:
    """[sentence]: the sum of counts times finite scores."""
    return (counts * scores).flatten(1).sum(1)
