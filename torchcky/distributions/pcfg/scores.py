"""A dense grammar's scores, and its recurrence in log space, which any semiring can run."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Collection, Iterable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from math import inf
from typing import Self

import torch
from torch import Tensor

from torchcky.distributions.charts import child_levels, diagonal, whole_sentences
from torchcky.distributions.log_space import log_matmul, log_sum, max_matmul, widen, widest
from torchcky.distributions.recurrence import Scores
from torchcky.grammar.cycles import Semiring

NextLevel = Callable[[list[Tensor]], Tensor]
"""From the levels so far to the next one, [sentence, first, nonterminal], before span scores."""
Matmul = Callable[[Tensor, Tensor], Tensor]
OPERATIONS: dict[Semiring, tuple[Matmul, Callable[[Tensor, int], Tensor]]] = {
    "inside": (log_matmul, log_sum),
    "viterbi": (max_matmul, torch.amax),
}
"""Each semiring's product of matrices, and its sum over an axis."""


@dataclass(frozen=True, eq=False)
class PCFGScores(Scores, ABC):
    """Padding holds -inf. Each kind adds the tensors of its binary rules."""

    terms: Tensor
    """[sentence, position, preterminal]"""
    roots: Tensor
    """[sentence or 1, nonterminal]"""

    @property
    def nonterminals(self) -> int:
        return self.roots.shape[-1]

    @property
    def chart_shape(self) -> tuple[int, int, int, int]:
        sentences, size, preterminals = self.terms.shape
        return sentences, size, size, self.nonterminals + preterminals

    @property
    def rule_tensors(self) -> dict[str, Tensor]:
        others = "spans", "terms", "roots"
        return {name: tensor for name, tensor in self.named().items() if name not in others}

    def has_rules_among(self, names: Collection[str]) -> bool:
        return not self.rule_tensors.keys().isdisjoint(names)

    def with_rules_in(self, dtype: torch.dtype) -> Self:
        return replace(self, **{name: each.to(dtype) for name, each in self.rule_tensors.items()})

    def symbols(self, width: int) -> slice:
        """The symbols that a level holds."""
        return slice(self.nonterminals, None) if width == 1 else slice(0, self.nonterminals)

    def with_spans(self, level: Tensor, width: int) -> Tensor:
        """A level plus its span scores."""
        if self.spans is None:
            return level
        return level + diagonal(self.spans, width)[..., self.symbols(width)]

    def words(self) -> Tensor:
        """[sentence, position, preterminal]: the first level, in the widest float."""
        return self.with_spans(widen(self.terms), 1)

    def levels(self, semiring: Semiring) -> list[Tensor]:
        """Log scores by width, in the widest float."""
        next_level = self.with_rules_in(widest(self.terms.device)).next_level(semiring)
        levels = [self.words()]
        for width in range(2, self.terms.shape[1] + 1):
            levels.append(self.with_spans(next_level(levels), width))
        return levels

    def log_partition(self, lengths: Tensor) -> Tensor:
        words, *phrases = self.levels("inside")
        no_phrase = words.new_full((len(lengths), 1, self.nonterminals), -inf)
        return log_sum(whole_sentences([no_phrase, *phrases], lengths) + self.roots, -1)

    @abstractmethod
    def rule_blocks(self, left: slice, right: slice) -> Iterable[Tensor]:
        """Scores [sentence or 1, left * right, parent] for some children, in runs of parents."""

    def next_level(self, semiring: Semiring) -> NextLevel:
        return partial(self._apply_rules, semiring)

    def _apply_rules(self, semiring: Semiring, levels: list[Tensor]) -> Tensor:
        matmul, add = OPERATIONS[semiring]
        found = [
            torch.cat([matmul(pairs, block) for block in self.rule_blocks(left, right)], -1)
            for pairs, left, right in self.child_pairs(levels, matmul)
        ]
        return add(torch.stack(found), 0)

    def child_pairs(
        self, levels: list[Tensor], matmul: Matmul
    ) -> Iterator[tuple[Tensor, slice, slice]]:
        """Scores [sentence, first, left * right] of the next level's children, and their symbols.

        A word can be a child at the first and the last split only, so those are blocks apart.
        """
        (lefts, rights), splits = child_levels(levels, levels), len(levels)
        for split in dict.fromkeys([0, splits - 1]):
            pairs = lefts[split][..., None] + rights[split][..., None, :]
            yield pairs.flatten(2), self.symbols(split + 1), self.symbols(splits - split)
        if splits > 2:
            pairs = matmul(torch.stack(lefts[1:-1], -1), torch.stack(rights[1:-1], -2))
            yield pairs.flatten(2), self.symbols(2), self.symbols(2)
