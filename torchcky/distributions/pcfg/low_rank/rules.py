"""The factors of a low-rank grammar, and their products in the scaled passes.

A cell's features are its ranks as a left child and then as a right one. Children meet rank by rank.
Without a factor for the parents, each rank is a parent.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchcky.distributions.charts import cells, child_levels, children
from torchcky.distributions.log_space import WORK_ELEMENTS, log_matmul, shift_of, widen
from torchcky.distributions.pcfg.contraction import Contraction, Features, Matrices, Splits
from torchcky.distributions.pcfg.scores import OPERATIONS, NextLevel, PCFGScores
from torchcky.distributions.recurrence import Counts
from torchcky.grammar.cycles import Semiring


@dataclass(frozen=True, eq=False)
class LowRankScores(PCFGScores):
    parents: Tensor | None
    """[sentence or 1, nonterminal, rank]"""
    lefts: Tensor
    """[sentence or 1, symbol, rank]"""
    rights: Tensor

    def parent_runs(self) -> list[slice]:
        """As many parents at a time as leave their rules small."""
        sentences, (_, symbols, ranks) = max(map(len, self.rule_tensors.values())), self.lefts.shape
        run = max(1, WORK_ELEMENTS // (sentences * symbols * max(symbols, ranks)))
        return [slice(first, first + run) for first in range(0, self.nonterminals, run)]

    def rule_block(self, left: slice, right: slice, parents: slice) -> Tensor:
        lefts, rights = self.lefts[:, left], self.rights[:, right]
        if self.parents is None:
            return (lefts[:, :, None, parents] + rights[:, None, :, parents]).flatten(1, 2)
        with_left = self.parents[:, parents, None] + lefts[:, None]
        rules = log_matmul(with_left.flatten(1, 2), rights.mT)
        return rules.unflatten(1, with_left.shape[1:3]).flatten(2).mT

    def rule_blocks(self, left: slice, right: slice) -> Iterator[Tensor]:
        return (self.rule_block(left, right, parents) for parents in self.parent_runs())

    def goes_by_ranks(self, semiring: Semiring) -> bool:
        """A rule that is a sum over ranks cannot be maximised rank by rank."""
        return semiring != "viterbi" or self.parents is None

    def next_level(self, semiring: Semiring) -> NextLevel:
        if not self.goes_by_ranks(semiring):
            return super().next_level(semiring)
        matmul, add = OPERATIONS[semiring]
        as_left: list[Tensor] = []
        as_right: list[Tensor] = []

        def by_ranks(levels: list[Tensor]) -> Tensor:
            symbols = self.symbols(len(levels))
            as_left.append(matmul(levels[-1], self.lefts[:, symbols]))
            as_right.append(matmul(levels[-1], self.rights[:, symbols]))
            lefts, rights = child_levels(as_left, as_right)
            ranks = add(torch.stack(lefts) + torch.stack(rights), 0)
            return ranks if self.parents is None else matmul(ranks, self.parents.mT)

        return by_ranks


class LowRankContraction(Contraction[LowRankScores]):
    def shifted(self, scores: LowRankScores) -> tuple[LowRankScores, Tensor]:
        left_shifts, right_shifts = shift_of(scores.lefts, 1), shift_of(scores.rights, 1)
        lefts, rights = scores.lefts - left_shifts, scores.rights - right_shifts
        if scores.parents is None:
            return replace(scores, lefts=lefts, rights=rights), widen(left_shifts) + right_shifts
        parents = widen(scores.parents) + left_shifts + right_shifts
        shifts = shift_of(parents, 2)
        parents = parents.sub_(shifts).to(lefts.dtype)
        return replace(scores, parents=parents, lefts=lefts, rights=rights), shifts.mT

    def arrange(self, scores: LowRankScores) -> Matrices:
        sides = torch.broadcast_tensors(scores.lefts, scores.rights)
        words, phrases = (
            torch.cat([side[:, scores.symbols(width)] for side in sides], -1) for width in (1, 2)
        )
        return Matrices(words, phrases, None if scores.parents is None else scores.parents.clone())

    def counts(self, matrices: Matrices) -> Counts:
        assert matrices.phrases is not None
        sides = zip(matrices.phrases.chunk(2, -1), matrices.words.chunk(2, -1), strict=True)
        lefts, rights = (torch.cat(side, 1) for side in sides)
        counts = {"lefts": lefts, "rights": rights}
        return counts if matrices.parents is None else counts | {"parents": matrices.parents}

    def no_features(self, words: Tensor, matrices: Matrices) -> Features:
        sentences, size, _ = words.shape
        chart = words.new_zeros(sentences, size, size, matrices.words.shape[-1])
        return Features(words=cells(chart, 1), phrases=chart)

    def join(self, splits: Splits, left: Features, right: Features) -> Tensor:
        lefts, rights = _ranks(left, splits)[0], _ranks(right, splits)[1]
        return (lefts * rights).mul_(splits.factors[..., None]).sum(2)

    def spread(self, splits: Splits, to_pairs: Tensor, features: Features, to: Features) -> None:
        to_splits = to_pairs[:, :, None] * splits.factors[..., None]
        (lefts, rights), (to_lefts, to_rights) = _ranks(features, splits), _ranks(to, splits)
        to_lefts.addcmul_(to_splits, rights)
        to_rights.addcmul_(to_splits, lefts)


def _ranks(features: Features, splits: Splits) -> tuple[Tensor, Tensor]:
    """Views [sentence, first, split, rank] of the left and the right children."""
    lefts, rights = children(features.phrases, splits.width)
    ranks = lefts.shape[-1] // 2
    return lefts[..., :ranks], rights[..., ranks:]
