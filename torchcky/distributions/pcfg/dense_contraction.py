"""The products of a dense grammar's scaled inside and outside passes."""

from collections.abc import Sequence
from importlib import import_module
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchcky.distributions.charts import cells, children
from torchcky.distributions.log_space import shift_of, widen
from torchcky.distributions.pcfg.scaled import apply_rules, by_owner, weigh
from torchcky.grammar.arrays import Floats

_KERNEL_SIZES = range(16, 81)
"""Nonterminals: enough to fill a vector, and too few for torch's own products to pay."""


def _arrays(*tensors: Tensor) -> list[Floats]:
    return [tensor.contiguous().numpy() for tensor in tensors]


class _Gradients(NamedTuple):
    chart: Tensor
    phrase_rules: Tensor
    by_split: Tensor
    """[first or last split, sentence, first, last, parent]: for the sums beside a word."""


class DenseContraction(NamedTuple):
    """Rules with a word for a child meet each word once, and not once for every span beside it."""

    shifts: Tensor
    chart: Tensor
    words: Tensor
    phrase_rules: Tensor
    """[sentence or 1, parent, left * right], where both children are phrases."""
    left_rules: Tensor
    """[sentence or 1, left preterminal, parent * right]"""
    right_rules: Tensor
    """[sentence or 1, right preterminal, parent * left nonterminal]"""
    as_left: Tensor
    """[sentence, position, parent, right]: the rules that each word is the left child of."""
    as_right: Tensor
    """[sentence, position, parent, left nonterminal]"""

    @classmethod
    def prepare(cls, words: Tensor, rules: Sequence[Tensor], presence: bool) -> "DenseContraction":
        (scores,), (sentences, size, preterminals) = rules, words.shape
        owners, count = scores.shape[:2]
        shifts = shift_of(scores, (2, 3))
        weights = weigh(scores, shifts, words.dtype, presence)
        left = weights[:, :, count:].transpose(1, 2).reshape(owners, preterminals, -1)
        right = weights[:, :, :count, count:].flatten(1, 2).mT
        return cls(
            widen(shifts.view(owners, 1, count)),
            words.new_zeros(sentences, size, size, count),
            words,
            weights[:, :, :count, :count].flatten(2),
            left,
            right,
            apply_rules(words, left).unflatten(-1, (count, -1)),
            apply_rules(words, right).unflatten(-1, (count, -1)),
        )

    def store(self, width: int, values: Tensor) -> None:
        cells(self.chart, width).copy_(values)

    def _kernels(self) -> Any:
        """The compiled twins of `_join` and `_split`, where they are the faster."""
        chart = self.chart
        if chart.is_cpu and chart.dtype == torch.float32 and chart.shape[3] in _KERNEL_SIZES:
            return import_module("torchcky.distributions.pcfg.dense_kernels")
        return None

    def _beside_words(self, width: int) -> tuple[Tensor, Tensor]:
        """[sentence, first, parent, other child]: the rules of each span's first and last word."""
        return self.as_left[:, : 1 - width, :, : self.chart.shape[3]], self.as_right[:, width - 1 :]

    def _phrases(self, width: int, factors: Tensor) -> tuple[Tensor, Tensor]:
        """Children [sentence, first, split, symbol] that are both phrases, the left ones scaled."""
        left, right = children(self.chart, width)
        return left[:, :, 1:-1] * factors[..., 1:-1, None], right[:, :, 1:-1].contiguous()

    def _join(self, width: int, factors: Tensor) -> tuple[Tensor, Tensor]:
        """Pairs of phrases [sentence, first, left * right], and the sums of the other splits."""
        if kernels := self._kernels():
            shape = *factors.shape[:2], self.chart.shape[3]
            pairs, sums = factors.new_empty(*shape[:2], shape[2] ** 2), factors.new_zeros(shape)
            inside = self.chart, self.as_left, self.as_right, factors
            kernels.join(*_arrays(*inside, pairs, sums, sums.new_empty(width, shape[2])))
            return pairs, sums
        narrower, (first, last) = cells(self.chart, width - 1), self._beside_words(width)
        terms = first * (narrower[:, 1:] * factors[..., :1]).unsqueeze(2)
        terms.addcmul_(last, (narrower[:, :-1] * factors[..., -1:]).unsqueeze(2))
        left, right = self._phrases(width, factors)
        return (left.mT @ right).flatten(2), terms.sum(-1)

    def _split(
        self, width: int, factors: Tensor, to_sums: Tensor, to_pairs: Tensor, to_chart: Tensor
    ) -> Tensor:
        """Passes the gradients for what `_join` gave to the children, and gives the pairs again."""
        if kernels := self._kernels():
            inside = self.chart, self.as_left, self.as_right, factors
            pairs, scratch = (
                torch.empty_like(to_pairs),
                factors.new_empty(2, width, to_sums.shape[2]),
            )
            kernels.split(*_arrays(*inside, to_sums, to_pairs, pairs, to_chart, *scratch))
            return pairs
        to_narrower, (first, last) = cells(to_chart, width - 1), self._beside_words(width)
        to_narrower[:, 1:].addcmul_((first * to_sums[..., None]).sum(2), factors[..., :1])
        to_narrower[:, :-1].addcmul_((last * to_sums[..., None]).sum(2), factors[..., -1:])
        (left, right), (to_left, to_right) = (
            self._phrases(width, factors),
            children(to_chart, width),
        )
        to_pairs = to_pairs.unflatten(2, (to_sums.shape[2], -1))
        to_left[:, :, 1:-1].addcmul_(right @ to_pairs.mT, factors[..., 1:-1, None])
        to_right[:, :, 1:-1].add_(left @ to_pairs)
        return (left.mT @ right).flatten(2)

    def combine(self, width: int, factors: Tensor) -> Tensor:
        if width == 2:
            rules = self.as_left[:, :-1, :, self.chart.shape[3] :]
            return (rules * self.words[:, 1:, None]).sum(-1) * factors
        pairs, sums = self._join(width, factors)
        return sums.add_(apply_rules(pairs, self.phrase_rules.mT))

    def no_gradients(self) -> _Gradients:
        shapes = self.chart.shape, self.phrase_rules.shape, (2, *self.chart.shape)
        return _Gradients(*map(self.chart.new_zeros, shapes))

    def outside_of(self, width: int, to: _Gradients) -> Tensor:
        return cells(to.chart, width)

    def spread(self, width: int, factors: Tensor, gradient: Tensor, to: _Gradients) -> None:
        cells(to.by_split[0], width).addcmul_(gradient, factors[..., :1])
        if width > 2:
            cells(to.by_split[1], width).addcmul_(gradient, factors[..., -1:])
            to_pairs, owners = apply_rules(gradient, self.phrase_rules), self.phrase_rules.shape[0]
            pairs = self._split(width, factors, gradient, to_pairs, to.chart)
            to.phrase_rules.baddbmm_(by_owner(gradient, owners).mT, by_owner(pairs, owners))

    def counts(self, to: _Gradients) -> tuple[Tensor, Tensor]:
        (owners, count, _), words = self.phrase_rules.shape, self.words
        to_as_left, to_as_right = torch.zeros_like(self.as_left), torch.zeros_like(self.as_right)
        to_first, to_last, to_pair = *to.by_split, cells(to.by_split[0], 2).unsqueeze(3)
        to_as_left[:, :-1, :, :count] = to_first[:, :-1].mT @ self.chart[:, 1:]
        to_as_left[:, :-1, :, count:] = to_pair * words[:, 1:, None]
        by_last = to_last.permute(0, 2, 3, 1)
        to_as_right[:, 1:] = by_last[:, 1:] @ self.chart.transpose(1, 2)[:, :-1]
        to_words = torch.zeros_like(words)
        to_words[:, 1:] = (self.as_left[:, :-1, :, count:] * to_pair).sum(2)

        to_as_left, to_as_right = to_as_left.flatten(2), to_as_right.flatten(2)
        to_words += apply_rules(to_as_left, self.left_rules.mT)
        to_words += apply_rules(to_as_right, self.right_rules.mT)
        rows = by_owner(words, owners)
        left = (rows.mT @ by_owner(to_as_left, owners)).mul_(self.left_rules)
        right = (by_owner(to_as_right, owners).mT @ rows).mul_(self.right_rules.mT)
        counts = words.new_empty(owners, count, *[count + words.shape[2]] * 2)
        phrases = to.phrase_rules.mul_(self.phrase_rules)
        counts[:, :, :count, :count] = phrases.unflatten(2, (count, count))
        counts[:, :, count:] = left.unflatten(2, (count, -1)).transpose(1, 2)
        counts[:, :, :count, count:] = right.unflatten(1, (count, count))
        return to_words.mul_(words), counts
