"""A grammar in which any nonterminal may rewrite as any two symbols."""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torchcky.distributions.binary import BinaryNodes
from torchcky.distributions.charts import cells, children
from torchcky.distributions.forest import Forest, to_numpy
from torchcky.distributions.gradients import eager
from torchcky.distributions.log_space import log_matmul, log_sum, shift_of, widen
from torchcky.distributions.pcfg import PCFG
from torchcky.distributions.pcfg_forest import RuleForest
from torchcky.distributions.pcfg_levels import Combine, child_pairs
from torchcky.distributions.scaled import apply_rules, by_owner, weigh
from torchcky.grammar.arrays import Floats
from torchcky.grammar.closure import Semiring


class _Gradients(NamedTuple):
    chart: Tensor
    phrase_rules: Tensor
    by_split: Tensor
    """[first or last split, sentence, first, last, parent]: for the sums beside a word."""


class _DenseContraction(NamedTuple):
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
    def prepare(cls, words: Tensor, rules: Sequence[Tensor], presence: bool) -> "_DenseContraction":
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

    def _beside_words(self, width: int) -> tuple[Tensor, Tensor]:
        """[sentence, first, parent, other child]: the rules of each span's first and last word."""
        return self.as_left[:, : 1 - width, :, : self.chart.shape[3]], self.as_right[:, width - 1 :]

    def _phrases(self, width: int, factors: Tensor) -> tuple[Tensor, Tensor]:
        """Children [sentence, first, split, symbol] that are both phrases, the left ones scaled."""
        left, right = children(self.chart, width)
        return left[:, :, 1:-1] * factors[..., 1:-1, None], right[:, :, 1:-1].contiguous()

    def combine(self, width: int, factors: Tensor) -> Tensor:
        if width == 2:
            rules = self.as_left[:, :-1, :, self.chart.shape[3] :]
            return (rules * self.words[:, 1:, None]).sum(-1) * factors
        narrower, (first, last) = cells(self.chart, width - 1), self._beside_words(width)
        terms = first * (narrower[:, 1:] * factors[..., :1]).unsqueeze(2)
        sums = terms.addcmul_(last, (narrower[:, :-1] * factors[..., -1:]).unsqueeze(2)).sum(-1)
        if width > 3:
            left, right = self._phrases(width, factors)
            sums += apply_rules((left.mT @ right).flatten(2), self.phrase_rules.mT)
        return sums

    def no_gradients(self) -> _Gradients:
        shapes = self.chart.shape, self.phrase_rules.shape, (2, *self.chart.shape)
        return _Gradients(*map(self.chart.new_zeros, shapes))

    def outside_of(self, width: int, to: _Gradients) -> Tensor:
        return cells(to.chart, width)

    def spread(self, width: int, factors: Tensor, gradient: Tensor, to: _Gradients) -> None:
        to_first = cells(to.by_split[0], width).addcmul_(gradient, factors[..., :1])
        if width == 2:
            return
        to_last = cells(to.by_split[1], width).addcmul_(gradient, factors[..., -1:])
        to_narrower, (first, last) = cells(to.chart, width - 1), self._beside_words(width)
        to_narrower[:, 1:].add_((first * to_first.unsqueeze(3)).sum(2))
        to_narrower[:, :-1].add_((last * to_last.unsqueeze(3)).sum(2))
        if width == 3:
            return
        owners, count, _ = self.phrase_rules.shape
        left, right = self._phrases(width, factors)
        pairs = by_owner((left.mT @ right).flatten(2), owners)
        to.phrase_rules.baddbmm_(by_owner(gradient, owners).mT, pairs)
        to_pairs = apply_rules(gradient, self.phrase_rules).view(*left.shape[:2], count, count)
        to_left, to_right = children(to.chart, width)
        to_left[:, :, 1:-1].addcmul_(right @ to_pairs.mT, factors[..., 1:-1, None])
        to_right[:, :, 1:-1].add_(left @ to_pairs)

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


class DensePCFG(PCFG):
    """A grammar as dense log scores, which need not be normalised; -inf is an absent rule.

    The symbols, which are also the labels, are the nonterminals and then the preterminals. `rules`
    and `roots` may each lack the sentence axis, and are then shared.

    Args:
        terms: [sentence, position, preterminal].
        rules: [sentence, nonterminal, left symbol, right symbol].
        roots: [sentence, nonterminal].
        lengths: [sentence]; by default no sentence is padded.
        span_scores: [sentence, first, last] or [sentence, first, last, label], added to each node.
        mask: [sentence, first, last] or [sentence, first, last, label], False where no node may be.
        labels: [label], the names that trees show; by default "0", "1" and so on.
        words: [sentence, position], the leaves of trees; by default their positions.
    """

    _contraction = _DenseContraction

    @eager
    def __init__(
        self,
        terms: Tensor,
        rules: Tensor,
        roots: Tensor,
        lengths: Tensor | Sequence[int] | None = None,
        *,
        span_scores: Tensor | None = None,
        mask: Tensor | None = None,
        labels: Sequence[str] | None = None,
        words: Sequence[Sequence[str]] | None = None,
    ) -> None:
        rules = self._read_rules("rules", rules, "nonterminal symbol symbol", terms)
        count = rules.shape[1]
        symbols = count + terms.shape[2]
        if rules.shape[2:] != (symbols, symbols):
            raise ValueError(
                f"rules must be a tensor [sentence, nonterminal={count}, symbol={symbols},"
                f" symbol={symbols}] to suit the {terms.shape[2]} preterminals of terms"
                f" [sentence, position, preterminal], not {list(rules.shape)}"
            )
        roots = self._read_rules("roots", roots, "nonterminal", terms, nonterminal=count)
        super().__init__(terms, [rules], roots, lengths, span_scores, mask, labels, words)

    @staticmethod
    def _rule_blocks(rules: Sequence[Tensor], left: slice, right: slice) -> Iterable[Tensor]:
        return [rules[0][:, :, left, right]]

    @staticmethod
    def _log_combine(rules: Sequence[Tensor]) -> Combine:
        (scores,) = rules

        def combine(levels: list[Tensor]) -> Tensor:
            blocks = [
                log_matmul(pairs, scores[:, :, left, right].flatten(2).mT)
                for pairs, left, right in child_pairs(levels, scores.shape[1], log_matmul)
            ]
            return log_sum(torch.stack(blocks), 0)

        return combine

    def _rule_scores(self, nodes: BinaryNodes) -> Tensor:
        rules = self._inputs[3]
        return rules[nodes.rows % len(rules), nodes.labels, nodes.lefts, nodes.rights]

    def _forest(
        self, levels: list[Floats], roots: Floats, rules: Sequence[Tensor], semiring: Semiring
    ) -> Forest:
        scores = to_numpy(rules[0])
        return RuleForest(levels, roots, lambda parent, left, right: scores[parent, left, right])
