"""A grammar whose rule tensor is a sum of outer products, and is never built."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchcky.distributions.binary import BinaryNodes
from torchcky.distributions.charts import cells, child_levels, children
from torchcky.distributions.gradients import eager
from torchcky.distributions.log_space import (
    WORK_ELEMENTS,
    log_matmul,
    log_sum,
    shift_of,
    to_numpy,
    widen,
)
from torchcky.distributions.pcfg.base import PCFG
from torchcky.distributions.pcfg.derivations import RuleHypergraph
from torchcky.distributions.pcfg.levels import Combine
from torchcky.distributions.pcfg.scaled import apply_rules, by_owner, weigh
from torchcky.grammar.arrays import Floats
from torchcky.grammar.cycles import Semiring
from torchcky.search.hypergraph import ROOT, Hypergraph, Item


class _LowRankContraction(NamedTuple):
    """A cell is projected once as a left and as a right child; children meet rank by rank."""

    shifts: Tensor
    chart: Tensor
    words: Tensor
    parents: Tensor
    lefts: Tensor
    rights: Tensor
    as_left: Tensor
    """[sentence, first, last, rank]"""
    as_right: Tensor

    @classmethod
    def prepare(
        cls, words: Tensor, rules: Sequence[Tensor], presence: bool
    ) -> "_LowRankContraction":
        parents, lefts, rights = rules
        left_shifts, right_shifts = shift_of(lefts, 1), shift_of(rights, 1)
        parents = widen(parents) + left_shifts + right_shifts
        shifts, (sentences, size, _) = shift_of(parents, 2), words.shape
        prepared = cls(
            shifts.mT,
            words.new_zeros(sentences, size, size, parents.shape[1]),
            words,
            weigh(parents, shifts, words.dtype, presence),
            weigh(lefts, left_shifts, words.dtype, presence),
            weigh(rights, right_shifts, words.dtype, presence),
            *words.new_zeros(2, sentences, size, size, parents.shape[2]),
        )
        prepared._project(1, words)
        return prepared

    def _sides(self, width: int) -> list[tuple[Tensor, Tensor]]:
        """For each side, the factor of a width's symbols and the projections of its spans."""
        count = self.parents.shape[1]
        symbols = slice(count, None) if width == 1 else slice(count)
        return [
            (self.lefts[:, symbols], cells(self.as_left, width)),
            (self.rights[:, symbols], cells(self.as_right, width)),
        ]

    def _project(self, width: int, values: Tensor) -> None:
        for factor, projected in self._sides(width):
            projected.copy_(apply_rules(values, factor))

    def store(self, width: int, values: Tensor) -> None:
        cells(self.chart, width).copy_(values)
        self._project(width, values)

    def _children(self, width: int) -> tuple[Tensor, Tensor]:
        return children(self.as_left, width)[0], children(self.as_right, width)[1]

    def _ranks(self, width: int, factors: Tensor) -> Tensor:
        left, right = self._children(width)
        return (left * right).mul_(factors[..., None]).sum(2)

    def combine(self, width: int, factors: Tensor) -> Tensor:
        return apply_rules(self._ranks(width, factors), self.parents.mT)

    def no_gradients(self) -> "_LowRankContraction":
        gathered = ("parents", "lefts", "rights", "as_left", "as_right")
        return self._replace(**{name: torch.zeros_like(getattr(self, name)) for name in gathered})

    def outside_of(self, width: int, to: "_LowRankContraction") -> Tensor:
        values = self.words if width == 1 else cells(self.chart, width).contiguous()
        total = torch.zeros_like(values)
        for (factor, _), (to_factor, gradient) in zip(
            self._sides(width), to._sides(width), strict=True
        ):
            total += apply_rules(gradient, factor.mT)
            to_factor.baddbmm_(by_owner(values, len(factor)).mT, by_owner(gradient, len(factor)))
        return total

    def spread(
        self, width: int, factors: Tensor, gradient: Tensor, to: "_LowRankContraction"
    ) -> None:
        ranks = by_owner(self._ranks(width, factors), len(self.parents))
        to.parents.baddbmm_(by_owner(gradient, len(self.parents)).mT, ranks)
        to_splits = apply_rules(gradient, self.parents)[:, :, None] * factors[..., None]
        (left, right), (to_left, to_right) = self._children(width), to._children(width)
        to_left.addcmul_(to_splits, right)
        to_right.addcmul_(to_splits, left)

    def counts(self, to: "_LowRankContraction") -> tuple[Tensor, ...]:
        return (
            self.outside_of(1, to) * self.words,
            to.parents.mul_(self.parents),
            to.lefts.mul_(self.lefts),
            to.rights.mul_(self.rights),
        )


class LowRankPCFG(PCFG):
    """A `DensePCFG` whose rule A -> B C is the logsumexp of `parents[A] + lefts[B] + rights[C]`.

    `log_partition`, `marginals`, `mbr`, `sample` and `log_prob` cost time in proportion to symbols
    times ranks. `argmax`, `max`, `topk` and `entropy` depend on each rule by itself: they work the
    rules out a few parents at a time, and take as long as for a dense grammar.

    Args:
        terms: [sentence, position, preterminal].
        parents: [sentence, nonterminal, rank].
        lefts: [sentence, symbol, rank], with the nonterminals first.
        rights: [sentence, symbol, rank].
        roots: [sentence, nonterminal]. It and each factor may lack the sentence axis.

    The other arguments are those of `DensePCFG`.
    """

    _contraction = _LowRankContraction

    @eager
    def __init__(
        self,
        terms: Tensor,
        parents: Tensor,
        lefts: Tensor,
        rights: Tensor,
        roots: Tensor,
        lengths: Tensor | Sequence[int] | None = None,
        *,
        span_scores: Tensor | None = None,
        mask: Tensor | None = None,
        labels: Sequence[str] | None = None,
        words: Sequence[Sequence[str]] | None = None,
    ) -> None:
        parents = self._read_rules("parents", parents, "nonterminal rank", terms)
        _, count, rank = parents.shape
        sizes = {"nonterminal": count, "symbol": count + terms.shape[2], "rank": rank}
        lefts = self._read_rules("lefts", lefts, "symbol rank", terms, **sizes)
        rights = self._read_rules("rights", rights, "symbol rank", terms, **sizes)
        roots = self._read_rules("roots", roots, "nonterminal", terms, **sizes)
        rules = [parents, lefts, rights]
        super().__init__(terms, rules, roots, lengths, span_scores, mask, labels, words)

    @staticmethod
    def _rule_blocks(rules: Sequence[Tensor], left: slice, right: slice) -> Iterator[Tensor]:
        parents, lefts, rights = rules[0], rules[1][:, left], rules[2][:, right]
        per_parent = max(map(len, rules)) * lefts.shape[1] * max(rights.shape[1:])
        for some in parents.split(max(1, WORK_ELEMENTS // per_parent), 1):
            with_left = (some[:, :, None] + lefts[:, None]).flatten(1, 2)
            yield log_matmul(with_left, rights.mT).unflatten(1, (some.shape[1], -1))

    @staticmethod
    def _log_combine(rules: Sequence[Tensor]) -> Combine:
        parents, *sides = rules
        count = parents.shape[1]
        projected: tuple[list[Tensor], list[Tensor]] = [], []

        def combine(levels: list[Tensor]) -> Tensor:
            symbols = slice(count, None) if len(levels) == 1 else slice(count)
            for known, side in zip(projected, sides, strict=True):
                known.append(log_matmul(levels[-1], side[:, symbols]))
            lefts, rights = child_levels(*projected)
            return log_matmul(log_sum(torch.stack(lefts) + torch.stack(rights), 0), parents.mT)

        return combine

    def _rule_scores(self, nodes: BinaryNodes) -> Tensor:
        parents, lefts, rights = (
            widen(factor[nodes.rows % len(factor), symbols])
            for factor, symbols in zip(
                self._inputs[3:], (nodes.labels, nodes.lefts, nodes.rights), strict=True
            )
        )
        return log_sum(parents + lefts + rights, -1)

    def _hypergraph(
        self, levels: list[Floats], roots: Floats, rules: Sequence[Tensor], semiring: Semiring
    ) -> Hypergraph:
        parents, lefts, rights = (factor.cpu() for factor in rules)

        def rules_of(parent: int, left: slice, right: slice) -> Floats:
            return to_numpy(log_matmul(parents[parent] + lefts[left], rights[right].T))

        graph = RuleHypergraph(levels, roots, rules_of)
        if semiring == "viterbi":
            return graph
        sides = [
            [to_numpy(side[graph.symbols(width)]) for width in (1, 2)] for side in (lefts, rights)
        ]
        projected = [
            [
                to_numpy(log_matmul(torch.from_numpy(level), torch.from_numpy(side[depth > 0])))
                for depth, level in enumerate(levels)
            ]
            for side in sides
        ]
        return _RankHypergraph(graph, to_numpy(parents), sides, projected)


@dataclass(frozen=True)
class _RankHypergraph:
    """Draws a split and a rank, and then each child's symbol by itself.

    Beside the (first, width, symbol) items of `rules` it has (first, width, side, rank) items.
    """

    rules: RuleHypergraph
    parents: Floats
    sides: list[list[Floats]]
    """For each side, [preterminal, rank] and then [nonterminal, rank]."""
    projected: list[list[Floats]]
    """For each side, levels [first, rank]."""

    def scores(self, item: Item) -> Floats:
        if item is not ROOT and len(item) == 4:
            first, width, side, rank = item
            return self.rules.levels[width - 1][first] + self.sides[side][width > 1][:, rank]
        if item is ROOT or item[1] == 1:
            return self.rules.scores(item)
        (first, width, parent), (lefts, rights) = item, self.projected
        splits = [
            lefts[split - 1][first] + rights[width - split - 1][first + split]
            for split in range(1, width)
        ]
        return (np.stack(splits) + self.parents[parent]).ravel()

    def follow(self, item: Item, edge: int) -> tuple[int | None, tuple[Item, ...]]:
        if item is not ROOT and len(item) == 4:
            first, width = item[:2]
            return None, ((first, width, self.rules.symbols(width).start + edge),)
        if item is ROOT or item[1] == 1:
            return self.rules.follow(item, edge)
        first, width, parent = item
        split, rank = divmod(edge, self.parents.shape[1])
        return parent, (
            (first, split + 1, 0, rank),
            (first + split + 1, width - split - 1, 1, rank),
        )
