"""The products of the scaled passes, in the one form that dense and low-rank grammars share.

A cell's symbols are *projected* to features by a matmul. The features of a span's children are
*joined* into pairs, summed over its splits. A second matmul takes the pairs to the parents. A kind
of grammar says only how its rules make those matrices, and how two children are joined.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Generic, NamedTuple, TypeVar

import torch
from torch import Tensor

from torchcky.distributions.charts import cells, children
from torchcky.distributions.log_space import shift_of
from torchcky.distributions.pcfg.scores import PCFGScores
from torchcky.distributions.recurrence import Counts

PCFGScoresT = TypeVar("PCFGScoresT", bound=PCFGScores)


class Matrices(NamedTuple):
    """A grammar's rules, or their gradients. None is the identity."""

    words: Tensor
    """[sentence or 1, preterminal, feature]"""
    phrases: Tensor | None
    """[sentence or 1, nonterminal, feature]"""
    parents: Tensor | None
    """[sentence or 1, nonterminal, pair]"""

    def projection(self, width: int) -> Tensor | None:
        return self.words if width == 1 else self.phrases

    def each(self, function: Callable[..., Tensor], *others: "Matrices") -> "Matrices":
        """Applies a function to each matrix, and to those in its place among the `others`."""
        places = zip(self, *others, strict=True)
        found: list[Any] = [None if same[0] is None else function(*same) for same in places]
        return Matrices(*found)


class Features(NamedTuple):
    """The projected cells of a chart, or their gradients."""

    words: Tensor
    """[sentence, position, feature]"""
    phrases: Tensor
    """[sentence, first, last, feature]"""

    def of(self, width: int) -> Tensor:
        """[sentence, first, feature]: a view of one width."""
        return self.words if width == 1 else cells(self.phrases, width)


@dataclass(frozen=True, eq=False)
class Splits:
    """The splits of the spans of one width. Their children each have a scale of their own."""

    scales: Tensor
    """[sentence, first, last]: logs, in the widest float; -inf for an empty cell."""
    width: int
    dtype: torch.dtype

    @property
    def spans(self) -> tuple[int, int]:
        """The sizes [sentence, first]."""
        return len(self.scales), self.scales.shape[1] - self.width + 1

    @cached_property
    def _sums(self) -> Tensor:
        return torch.add(*children(self.scales, self.width))

    @cached_property
    def shift(self) -> Tensor:
        """[sentence, first, 1]: the log scale of each span's largest split."""
        return shift_of(self._sums, -1)

    @cached_property
    def factors(self) -> Tensor:
        """[sentence, first, split]: what brings each split to that scale."""
        return (self._sums - self.shift).to(self.dtype).exp_()


class Contraction(ABC, Generic[PCFGScoresT]):
    """It holds no tensors. `join` is linear in each child."""

    @abstractmethod
    def shifted(self, scores: PCFGScoresT) -> tuple[PCFGScoresT, Tensor]:
        """Scores whose rules are at most 0, and what each parent's have lost by that.

        The latter is [sentence or 1, 1, nonterminal], in the widest float.
        """

    @abstractmethod
    def arrange(self, scores: PCFGScoresT) -> Matrices:
        """New tensors that hold the rules' log scores."""

    @abstractmethod
    def counts(self, matrices: Matrices) -> Counts:
        """The reverse of `arrange`."""

    @abstractmethod
    def no_features(self, words: Tensor, matrices: Matrices) -> Features:
        """Zeros, for sentences like `words` [sentence, position, preterminal]."""

    @abstractmethod
    def join(self, splits: Splits, left: Features, right: Features) -> Tensor:
        """[sentence, first, pair]"""

    @abstractmethod
    def spread(self, splits: Splits, to_pairs: Tensor, features: Features, to: Features) -> None:
        """Adds to the gradient `to` what follows from that of `join(features, features)`."""


def multiply(tensor: Tensor, matrix: Tensor | None, transposed: bool = False) -> Tensor:
    """[sentence, first, inner] by [sentence or 1, inner, outer], without copying a shared one."""
    if matrix is None:
        return tensor
    product = torch.bmm(_by_matrix(tensor, matrix), matrix.mT if transposed else matrix)
    return product.view(*tensor.shape[:-1], -1)


def add_outer_products(matrix: Tensor, rows: Tensor, columns: Tensor) -> None:
    """Adds to a matrix's gradient those of each span's [sentence, first, row or column]."""
    matrix.baddbmm_(_by_matrix(rows, matrix).mT, _by_matrix(columns, matrix))


def _by_matrix(tensor: Tensor, matrix: Tensor) -> Tensor:
    return tensor.reshape(len(matrix), -1, tensor.shape[-1])
