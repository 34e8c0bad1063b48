"""A sparse grammar's rules as steps that plain autograd can follow.

Cells are log scores [cell, symbol]. Only items that are alive enter the graph.
"""

from functools import cached_property
from math import inf, log

import numpy as np
import torch
from torch import Tensor

from torchcky.distributions.log_space import log_add, log_scatter
from torchcky.grammar.arrays import Integers, group_by
from torchcky.grammar.grammar import HELPER, Grammar

_SETTLED = 1e-14


class SparseRules:
    """Indices that depend on which rules there are, and not on their weights."""

    def __init__(self, grammar: Grammar) -> None:
        self.grammar, self.symbol_count = grammar, len(grammar.symbols)
        # In order of first use, so that labels and symbols of equal number are in the same order.
        self.labels = tuple(dict.fromkeys(label for label in grammar.labels if label != HELPER))
        self.label_index = {label: index for index, label in enumerate(self.labels)}
        self.symbol_labels = np.array([self.label_index.get(name, -1) for name in grammar.labels])
        """[symbol]: an index into `labels`, or -1 for a helper."""
        names = [grammar.labels[tag] or grammar.symbols[tag] for tag in grammar.lexicon.tags]
        self.tags = tuple(dict.fromkeys(names))
        tag_index = {name: index for index, name in enumerate(self.tags)}
        self.tag_names = np.array([tag_index[name] for name in names])
        """[tag of the lexicon]: an index into `tags`."""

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

    def rules_of(self, parent: int, arity: int) -> Integers:
        """The unary or the binary rules of one symbol."""
        order, offsets = self._by_parent[arity]
        return order[offsets[parent] : offsets[parent + 1]]

    def join(
        self, left: Tensor, right: Tensor, targets: Tensor, weights: Tensor, wanted: Tensor
    ) -> Tensor:
        """Applies binary rules to children [split, symbol] of the cells `targets` [split].

        The result is -inf where `wanted` [cell, symbol] is False.
        """
        lefts, rights, rule_pairs, parents = (
            indices(array, left) for array in (*self._pairs, self.grammar.binary[:, 0])
        )
        splits, pairs = ((left > -inf)[:, lefts] & (right > -inf)[:, rights]).nonzero().T
        scores = left[splits, lefts[pairs]] + right[splits, rights[pairs]]
        sums = log_scatter(scores, targets[splits], pairs, (len(wanted), len(lefts)))
        cells, rules = ((sums > -inf)[:, rule_pairs] & wanted[:, parents]).nonzero().T
        scores = sums[cells, rule_pairs[rules]] + weights[rules]
        return log_scatter(scores, cells, parents[rules], (len(wanted), self.symbol_count))

    def lift(self, below: Tensor, weights: Tensor, gates: Tensor) -> Tensor:
        """Applies one unary rule, and adds the `gates` [cell, symbol] of its parent."""
        parents, children = indices(self.grammar.unary, below).T
        cells, rules = ((below > -inf)[:, children] & (gates > -inf)[:, parents]).nonzero().T
        scores = below[cells, children[rules]] + weights[rules]
        return log_scatter(scores, cells, parents[rules], (len(below), self.symbol_count)) + gates

    def close(self, before: Tensor, weights: Tensor, gates: Tensor, rounds: int) -> Tensor:
        """Applies chains of up to `rounds` unary rules."""
        after = before
        for _ in range(rounds if len(weights) else 0):
            previous, after = after, log_add(before, self.lift(after, weights, gates))
            if torch.allclose(after, previous, rtol=0, atol=_SETTLED):
                break
        return after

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


def indices(values: Integers | list[int] | list[tuple[int, ...]], like: Tensor) -> Tensor:
    return torch.tensor(values, dtype=torch.int64, device=like.device)
