"""A dense rule tensor, and its products in the scaled passes.

A phrase's features are its own symbols. A word meets the rules in which it is a child just once,
as its features, and not once for every span beside it. The splits beside a word thus give their
parents at once: these follow the pairs of phrases, and pass through an identity block.
"""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from math import inf
from typing import NamedTuple

from torch import Tensor

from torchcky.distributions.charts import cells, children
from torchcky.distributions.log_space import shift_of, widen
from torchcky.distributions.pcfg.contraction import Contraction, Features, Matrices, Splits
from torchcky.distributions.pcfg.scores import PCFGScores
from torchcky.distributions.recurrence import Counts


@dataclass(frozen=True, eq=False)
class DenseScores(PCFGScores):
    rules: Tensor
    """[sentence or 1, parent, left symbol, right symbol]"""

    def rule_blocks(self, left: slice, right: slice) -> Iterable[Tensor]:
        return [self.rules[:, :, left, right].flatten(2).mT]


class _WordFeatures(NamedTuple):
    before_phrase: Tensor
    """[..., parent, right nonterminal]"""
    after_phrase: Tensor
    """[..., parent, left nonterminal]"""
    before_word: Tensor
    """[..., parent, right preterminal]"""
    itself: Tensor
    """[..., preterminal]"""


@dataclass(frozen=True)
class DenseContraction(Contraction[DenseScores]):
    nonterminals: int
    preterminals: int

    def shifted(self, scores: DenseScores) -> tuple[DenseScores, Tensor]:
        shifts = shift_of(scores.rules, (2, 3))
        return replace(scores, rules=scores.rules - shifts), widen(shifts.flatten(2).mT)

    def arrange(self, scores: DenseScores) -> Matrices:
        rules, count = scores.rules, self.nonterminals
        words = rules.new_empty(len(rules), self.preterminals, sum(self._feature_sizes()))
        parents = rules.new_empty(len(rules), count, count * count + count)
        matrices = Matrices(words, phrases=None, parents=parents)
        for place, block in self._blocks(matrices, rules):
            place.copy_(block)
        for identity in (self._parts(words).itself, self._pairs(parents)[1]):
            identity.fill_(-inf).diagonal(0, 1, 2).zero_()
        return matrices

    def counts(self, matrices: Matrices) -> Counts:
        words, symbols = matrices.words, self.nonterminals + self.preterminals
        counts = words.new_empty(len(words), self.nonterminals, symbols, symbols)
        for place, block in self._blocks(matrices, counts):
            block.copy_(place)
        return {"rules": counts}

    def no_features(self, words: Tensor, matrices: Matrices) -> Features:
        sentences, size, _ = words.shape
        return Features(
            words.new_zeros(sentences, size, matrices.words.shape[-1]),
            words.new_zeros(sentences, size, size, self.nonterminals),
        )

    def join(self, splits: Splits, left: Features, right: Features) -> Tensor:
        joined = left.words.new_empty(*splits.spans, self.nonterminals * (self.nonterminals + 1))
        if splits.width > 2:
            self._join_phrases(splits, left, right, joined)
            return joined
        phrases, parents = self._pairs(joined)
        rules, words = self._parts(left.words).before_word, self._parts(right.words).itself
        phrases.zero_()
        parents.copy_((rules[:, :-1] * words[:, 1:, None]).sum(-1) * splits.factors)
        return joined

    def spread(self, splits: Splits, to_pairs: Tensor, features: Features, to: Features) -> None:
        if splits.width > 2:
            self._spread_phrases(splits, to_pairs, features, to)
            return
        words, to_words = self._parts(features.words), self._parts(to.words)
        to_parents = (self._pairs(to_pairs)[1] * splits.factors)[..., None]
        to_words.before_word[:, :-1].addcmul_(to_parents, words.itself[:, 1:, None])
        to_words.itself[:, 1:].add_((to_parents * words.before_word[:, :-1]).sum(2))

    def _join_phrases(self, splits: Splits, left: Features, right: Features, out: Tensor) -> None:
        """`join` for three words or more, where each split has a phrase on at least one side."""
        width, factors = splits.width, splits.factors
        lefts, rights = children(left.phrases, width)[0], children(right.phrases, width)[1]
        lefts, (phrases, parents) = lefts * factors[..., None], self._pairs(out)
        phrases.copy_(lefts[:, :, 1:-1].mT @ rights[:, :, 1:-1].contiguous())
        first = self._parts(left.words).before_phrase[:, : 1 - width]
        last = self._parts(right.words).after_phrase[:, width - 1 :]
        terms = first * (rights[:, :, :1] * factors[..., :1, None])
        parents.copy_(terms.addcmul_(last, lefts[:, :, -1:]).sum(-1))

    def _spread_phrases(
        self, splits: Splits, to_pairs: Tensor, features: Features, to: Features
    ) -> None:
        width, factors = splits.width, splits.factors[..., None]
        (lefts, rights), (to_lefts, to_rights) = (
            children(each.phrases, width) for each in (features, to)
        )
        (to_phrases, to_parents), inner = self._pairs(to_pairs), (..., slice(1, -1), slice(None))
        to_lefts[inner].addcmul_(rights[inner].contiguous() @ to_phrases.mT, factors[inner])
        to_rights[inner].addcmul_(lefts[inner].contiguous() @ to_phrases, factors[inner])
        words, to_words = self._parts(features.words), self._parts(to.words)
        narrower, to_narrower = cells(features.phrases, width - 1), cells(to.phrases, width - 1)
        for rules, to_rules, split, word, phrase in (
            (words.before_phrase, to_words.before_phrase, 0, slice(1 - width), slice(1, None)),
            (words.after_phrase, to_words.after_phrase, -1, slice(width - 1, None), slice(-1)),
        ):
            to_split = (to_parents * factors[:, :, split])[..., None]
            to_narrower[:, phrase].add_((rules[:, word] * to_split).sum(2))
            to_rules[:, word].addcmul_(to_split, narrower[:, phrase, None])

    def _feature_sizes(self) -> list[int]:
        count = self.nonterminals
        return [count * count, count * count, count * self.preterminals, self.preterminals]

    def _parts(self, features: Tensor) -> _WordFeatures:
        *by_parent, itself = features.split(self._feature_sizes(), -1)
        by_parent = [part.unflatten(-1, (self.nonterminals, -1)) for part in by_parent]
        return _WordFeatures._make([*by_parent, itself])

    def _pairs(self, pairs: Tensor) -> tuple[Tensor, Tensor]:
        """Views [..., left, right] of pairs of phrases, and [..., parent] of the other splits."""
        count = self.nonterminals
        return pairs[..., :-count].unflatten(-1, (count, count)), pairs[..., -count:]

    def _blocks(self, matrices: Matrices, rules: Tensor) -> Iterator[tuple[Tensor, Tensor]]:
        """Views of each block of the rules: its place in the matrices, and in the rule tensor."""
        assert matrices.parents is not None
        parts, count = self._parts(matrices.words), self.nonterminals
        yield self._pairs(matrices.parents)[0], rules[:, :, :count, :count]
        yield parts.before_phrase, rules[:, :, count:, :count].transpose(1, 2)
        yield parts.after_phrase, rules[:, :, :count, count:].movedim(3, 1)
        yield parts.before_word, rules[:, :, count:, count:].transpose(1, 2)
