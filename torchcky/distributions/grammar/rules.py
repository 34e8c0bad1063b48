"""A grammar's rules as steps that plain autograd can follow.

Cells are log scores [cell, symbol]. Only items that are alive enter the graph.
"""

from collections.abc import Sequence
from functools import cached_property
from math import inf, log

import numpy as np
import torch
from torch import Tensor

from torchcky.distributions.log_space import log_scatter
from torchcky.grammar.arrays import Integers, group_by
from torchcky.grammar.grammar import Grammar

_SETTLED = 1e-14


class RuleIndex:
    """Indices that depend on which rules there are, and not on their weights."""

    def __init__(self, grammar: Grammar) -> None:
        self.grammar, self.symbol_count = grammar, len(grammar.symbols)

    @cached_property
    def _pairs(self) -> tuple[Integers, Integers, Integers]:
        """The left and right symbols [pair] of the distinct pairs of children, and each rule's."""
        _, lefts, rights = self.grammar.binary.T.astype(np.int64)
        pairs, of_rules = np.unique(lefts * self.symbol_count + rights, return_inverse=True)
        return *np.divmod(pairs, self.symbol_count), of_rules

    @cached_property
    def _by_parent(self) -> dict[int, tuple[Integers, Integers]]:
        return {
            arity: group_by(rules[:, 0], self.symbol_count)
            for arity, rules in ((1, self.grammar.unary), (2, self.grammar.binary))
        }

    @cached_property
    def _unary_members(self) -> tuple[Integers, Integers]:
        """The symbols that unary rules mention, and the rules [rule, 2] as indices into those."""
        members, rules = np.unique(self.grammar.unary, return_inverse=True)
        return members, rules.reshape(-1, 2)

    def rules_of(self, parent: int, arity: int) -> Integers:
        """The unary or the binary rules of one symbol."""
        order, offsets = self._by_parent[arity]
        return order[offsets[parent] : offsets[parent + 1]]

    def find(self, parent: int, children: Sequence[int]) -> int:
        """The place of a rule among the unary or the binary ones."""
        rules = self.rules_of(parent, len(children))
        table = self.grammar.unary if len(children) == 1 else self.grammar.binary
        return int(rules[(table[rules, 1:] == children).all(axis=1)][0])

    def join(
        self, left: Tensor, right: Tensor, targets: Tensor, weights: Tensor, wanted: Tensor
    ) -> Tensor:
        """Applies binary rules to children [split, symbol] of the cells `targets` [split].

        The result is -inf where `wanted` [cell, symbol] is False.
        """
        lefts, rights, rule_pairs, parents = (
            indices(array, left) for array in (*self._pairs, self.grammar.binary[:, 0])
        )
        pairs, splits = _both(left > -inf, lefts, right > -inf, rights)
        scores = left[splits, lefts[pairs]] + right[splits, rights[pairs]]
        sums = log_scatter(scores, pairs, targets[splits], (len(lefts), len(wanted))).T
        rules, cells = _both(sums > -inf, rule_pairs, wanted, parents)
        scores = sums[cells, rule_pairs[rules]] + weights[rules]
        return log_scatter(scores, cells, parents[rules], (len(wanted), self.symbol_count))

    def close(
        self,
        before: Tensor,
        weights: Tensor,
        node_scores: Tensor,
        rounds: int,
        below: Tensor | None = None,
    ) -> Tensor:
        """Adds to `before` the chains of up to `rounds` unary rules over it, or over `below`.

        Each parent gains its score in `node_scores` [cell, symbol].
        """
        members, rules = (indices(array, before) for array in self._unary_members)
        (parents, children), node_scores = rules.T, node_scores.index_select(1, members)
        base = before.index_select(1, members)
        after = base if below is None else below.index_select(1, members)
        rows, columns = (base > -inf).nonzero().T
        for _ in range(rounds):
            used, cells = _both(after > -inf, children, node_scores > -inf, parents)
            if not len(used):
                return before
            scores = (
                after[cells, children[used]] + weights[used] + node_scores[cells, parents[used]]
            )
            previous, after = (
                after,
                log_scatter(
                    torch.cat([base[rows, columns], scores]),
                    torch.cat([rows, cells]),
                    torch.cat([columns, parents[used]]),
                    (len(base), len(members)),
                ),
            )
            if torch.allclose(after, previous, rtol=0, atol=_SETTLED):
                break
        return before.index_copy(1, members, after)

    def look_up(self, entries: Integers, weights: Tensor) -> Tensor:
        """`Lexicon.scores` [sentence, position, tag], with a gradient for the items' `weights`."""
        lexicon = self.grammar.lexicon
        places, items = lexicon.items_of(entries.ravel())
        tokens, backs_off = (indices(part, weights) for part in np.divmod(places, 2))
        scores = weights[indices(items, weights)]
        scores = scores + backs_off.to(scores.dtype) * log(lexicon.backoff or 1)
        tags = indices(lexicon.item_tags[items], weights)
        shape = entries.size // 2, len(lexicon.tags)
        return log_scatter(scores, tokens, tags, shape).view(*entries.shape[:2], -1)

    def spread_tags(self, tag_scores: Tensor) -> Tensor:
        """[cell, symbol] from [cell, tag]."""
        cells = tag_scores.new_full((len(tag_scores), self.symbol_count), -inf)
        return cells.index_copy(1, indices(self.grammar.lexicon.tags, cells), tag_scores)


def _both(first: Tensor, firsts: Tensor, second: Tensor, seconds: Tensor) -> Tensor:
    """[2, any]: each (i, cell) for which `first[cell, firsts[i]] & second[cell, seconds[i]]`."""
    # Whole rows are far quicker to gather than columns.
    first, second = first.T.contiguous(), second.T.contiguous()
    return (first.index_select(0, firsts) & second.index_select(0, seconds)).nonzero().T


def indices(values: Integers | Sequence[int | tuple[int, ...]], like: Tensor) -> Tensor:
    return torch.tensor(values, dtype=torch.int64, device=like.device)
