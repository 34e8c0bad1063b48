"""A grammar in which any nonterminal may rewrite as any two symbols."""

from collections.abc import Iterable, Sequence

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


class _DenseContraction:
    """Rules with a word for a child meet each word once, and not once for every span beside it."""

    def __init__(self, words: Tensor, rules: Sequence[Tensor], presence: bool) -> None:
        (scores,) = rules
        owners, count = scores.shape[:2]
        sentences, size, preterminals = words.shape
        shifts = shift_of(scores, (2, 3))
        weights = weigh(scores, shifts, words.dtype, presence)
        self.shifts = widen(shifts.view(owners, 1, count))
        self.words, self.count, self.shape = words, count, scores.shape
        # [owner, left * right, parent], then twice [owner, preterminal, parent * other child].
        self.phrase_rules = weights[:, :, :count, :count].flatten(2).mT
        self.left_rules = weights[:, :, count:].transpose(1, 2).reshape(owners, preterminals, -1)
        self.right_rules = weights[:, :, :count, count:].flatten(1, 2).mT
        # [sentence, position, parent, other child]: the rules that a word is a child of.
        self.as_left = apply_rules(words, self.left_rules).unflatten(-1, (count, -1))
        self.as_right = apply_rules(words, self.right_rules).unflatten(-1, (count, -1))
        self.chart = words.new_zeros(sentences, size, size, count)

    def store(self, width: int, values: Tensor) -> None:
        cells(self.chart, width).copy_(values)

    def _beside_words(
        self, width: int, as_left: Tensor, as_right: Tensor, words: Tensor, chart: Tensor
    ) -> list[tuple[int, Tensor, Tensor]]:
        """For each split that has a word on one side: the word's rules, and the other child."""
        if width == 2:
            return [(0, as_left[:, :-1, :, self.count :], words[:, 1:])]
        narrower = cells(chart, width - 1)
        return [
            (0, as_left[:, : 1 - width, :, : self.count], narrower[:, 1:]),
            (-1, as_right[:, width - 1 :], narrower[:, :-1]),
        ]

    def _phrases(self, width: int, factors: Tensor) -> tuple[Tensor, Tensor]:
        """Children [sentence, first, split, symbol] that are both phrases, the left ones scaled."""
        left, right = children(self.chart, width)
        return left[:, :, 1:-1] * factors[..., 1:-1, None], right[:, :, 1:-1].contiguous()

    def combine(self, width: int, factors: Tensor) -> Tensor:
        if width > 3:
            left, right = self._phrases(width, factors)
            sums = apply_rules((left.mT @ right).flatten(2), self.phrase_rules)
        else:
            sums = factors.new_zeros(*factors.shape[:2], self.count)
        inside = self.as_left, self.as_right, self.words, self.chart
        for split, rules, other in self._beside_words(width, *inside):
            sums.addcmul_((rules * other[:, :, None]).sum(-1), factors[..., split, None])
        return sums

    def begin_outside(self) -> None:
        inside = self.as_left, self.as_right, self.words, self.chart
        self.outside = [tensor.new_zeros(tensor.shape) for tensor in inside]
        self.phrase_gradient = self.words.new_zeros(self.phrase_rules.mT.shape)

    def outside_of(self, width: int) -> Tensor:
        return cells(self.outside[-1], width)

    def spread(self, width: int, factors: Tensor, gradient: Tensor) -> None:
        if width > 3:
            left, right = self._phrases(width, factors)
            owners = len(self.phrase_rules)
            pairs = by_owner((left.mT @ right).flatten(2), owners)
            self.phrase_gradient.baddbmm_(by_owner(gradient, owners).mT, pairs)
            to_pairs = apply_rules(gradient, self.phrase_rules.mT).unflatten(-1, (self.count, -1))
            to_left, to_right = children(self.outside[-1], width)
            to_left[:, :, 1:-1].addcmul_(right @ to_pairs.mT, factors[..., 1:-1, None])
            to_right[:, :, 1:-1].add_(left @ to_pairs)
        inside = self._beside_words(width, self.as_left, self.as_right, self.words, self.chart)
        outside = self._beside_words(width, *self.outside)
        for (split, rules, other), (_, to_rules, to_other) in zip(inside, outside, strict=True):
            scaled = (gradient * factors[..., split, None])[..., None]
            to_rules.addcmul_(scaled, other[:, :, None])
            to_other.add_((rules * scaled).sum(-2))

    def counts(self) -> tuple[Tensor, Tensor]:
        count, (to_left, to_right, to_words, _) = self.count, self.outside
        by_word = []
        for gradient, rules in ((to_left, self.left_rules), (to_right, self.right_rules)):
            to_words += apply_rules(gradient.flatten(2), rules.mT)
            words, gradient = (by_owner(x, len(rules)) for x in (self.words, gradient.flatten(2)))
            by_word.append((words.mT @ gradient).mul_(rules).unflatten(-1, (count, -1)))
        counts = self.words.new_empty(self.shape)
        phrases = self.phrase_gradient * self.phrase_rules.mT
        counts[:, :, :count, :count] = phrases.unflatten(-1, (count, count))
        counts[:, :, count:] = by_word[0].permute(0, 2, 1, 3)
        counts[:, :, :count, count:] = by_word[1].permute(0, 2, 3, 1)
        return to_words * self.words, counts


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
