"""The arithmetic of each kind of chart. Every method may overwrite its first argument."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

# A term this far below the largest adds nothing even in float64, and exp is slow on underflow.
_NEGLIGIBLE = -80.0


class Viterbi:
    """The best log score."""

    zero: float = -math.inf

    def lift(self, scores: Tensor) -> Tensor:
        """The semiring's values for some log scores."""
        return scores

    def times(self, left: Tensor, right: Tensor) -> Tensor:
        return left.add_(right)

    def sum(self, terms: Tensor, axes: tuple[int, ...]) -> Tensor:
        return terms.squeeze(axes) if _single(terms, axes) else terms.amax(axes)


class Inside(Viterbi):
    """The log of the total. Each sum has its own scale, so scores may lie any distance apart."""

    def sum(self, terms: Tensor, axes: tuple[int, ...]) -> Tensor:
        if _single(terms, axes):
            return terms.squeeze(axes)
        peak = terms.amax(axes, keepdim=True)
        shares = terms.sub_(finite(peak)).clamp_(min=_NEGLIGIBLE).exp_()
        return shares.sum(axes).log_().add_(peak.squeeze(axes))


@dataclass(frozen=True)
class Residues:
    """The number of trees, modulo a number small enough that sums of products fit 64 bits."""

    modulus: int
    zero: float = 0

    def lift(self, scores: Tensor) -> Tensor:
        return (scores > -math.inf).long()

    def times(self, left: Tensor, right: Tensor) -> Tensor:
        return left.mul_(right)

    def sum(self, terms: Tensor, axes: tuple[int, ...]) -> Tensor:
        return terms.sum(axes).remainder_(self.modulus)


Arithmetic = Viterbi | Residues


def _single(terms: Tensor, axes: tuple[int, ...]) -> bool:
    return all(terms.shape[axis] == 1 for axis in axes)


def add_at(totals: Tensor, places: Tensor, values: Tensor) -> Tensor:
    """`totals[places] += values` with repeated places, by a call that adds in a fixed order."""
    if totals.is_cuda:
        return totals.index_put_((places,), values, accumulate=True)
    return totals.index_add_(0, places, values)


def finite(scores: Tensor) -> Tensor:
    """Scores with 0 for -inf, which can be subtracted from others without making a NaN."""
    return torch.nan_to_num(scores, nan=math.nan, posinf=math.inf, neginf=0.0)
