"""Sums of log scores."""

import math

import torch
from torch import Tensor

from torchcky.grammar.cycles import Semiring

# A term this far below the largest adds nothing even in float64, and exp is slow on underflow.
_NEGLIGIBLE = -80.0


def log_sum(terms: Tensor, axes: tuple[int, ...], semiring: Semiring) -> Tensor:
    """Overwrites `terms`. Each sum has its own scale, so scores may lie any distance apart."""
    if all(terms.shape[axis] == 1 for axis in axes):
        return terms.squeeze(axes)
    peak = terms.amax(axes, keepdim=True)
    if semiring == "viterbi":
        return peak.squeeze(axes)
    shares = terms.sub_(finite(peak)).clamp_(min=_NEGLIGIBLE).exp_()
    return shares.sum(axes).log_().add_(peak.squeeze(axes))


def add_at(totals: Tensor, places: Tensor, values: Tensor) -> Tensor:
    """`totals[places] += values` with repeated places, by a call that adds in a fixed order."""
    if totals.is_cuda:
        return totals.index_put_((places,), values, accumulate=True)
    return totals.index_add_(0, places, values)


def take(values: Tensor, places: Tensor) -> Tensor:
    """`torch.take`, which mps lacks. On a CPU this is also several times as fast as indexing."""
    return values.view(-1).index_select(0, places.flatten()).view(places.shape)


def finite(scores: Tensor) -> Tensor:
    """Scores with 0 for -inf, which can be subtracted from others without making a NaN."""
    return torch.nan_to_num(scores, nan=math.nan, posinf=math.inf, neginf=0.0)
