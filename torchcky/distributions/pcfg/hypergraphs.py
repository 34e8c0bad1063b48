"""A dense grammar's chart as a hypergraph: rule by rule, or rank by rank."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from torchcky.grammar.arrays import Floats
from torchcky.search.hypergraph import ROOT, Item


@dataclass(frozen=True)
class RuleHypergraph:
    """Items are (first, width, symbol), and an edge is a split with a left and a right symbol."""

    levels: list[Floats]
    roots: Floats
    rules_of: Callable[[int, slice, slice], Floats]
    """From a parent and the symbols of its children to scores [left, right]."""

    def scores(self, item: Item) -> Floats:
        if item is ROOT:
            return self.roots + (self.levels[-1][0] if len(self.levels) > 1 else -np.inf)
        first, width, parent = item
        if width == 1:
            return np.zeros(1)
        blocks, found = {}, []
        for split in range(1, width):
            kind = split == 1, width - split == 1
            if kind not in blocks:
                blocks[kind] = self.rules_of(
                    parent, self.symbols(split), self.symbols(width - split)
                )
            left, right = (
                self.levels[split - 1][first],
                self.levels[width - split - 1][first + split],
            )
            found.append((np.add.outer(left, right) + blocks[kind]).ravel())
        return np.concatenate(found)

    def follow(self, item: Item, edge: int) -> tuple[int | None, tuple[Item, ...]]:
        if item is ROOT:
            return None, ((0, len(self.levels), edge),)
        first, width, parent = item
        for split in range(1, width):
            rest = width - split
            left, right = divmod(edge, self.levels[rest - 1].shape[1])
            if left < self.levels[split - 1].shape[1]:
                return parent, (
                    (first, split, self.symbols(split).start + left),
                    (first + split, rest, self.symbols(rest).start + right),
                )
            edge -= self.levels[split - 1].shape[1] * self.levels[rest - 1].shape[1]
        return parent, ()

    def symbols(self, width: int) -> slice:
        """The symbols that a level holds."""
        return slice(len(self.roots), None) if width == 1 else slice(0, len(self.roots))


class Child(NamedTuple):
    """The left or the right side of a low-rank grammar's rules."""

    factor: Floats
    """[symbol, rank]"""
    ranks: list[Floats]
    """Levels [first, rank]: the chart times that factor, in the chart's semiring."""


@dataclass(frozen=True)
class RankHypergraph:
    """Chooses a split and a rank, and then each child's symbol by itself.

    Beside the (first, width, symbol) items of `rules` it has (first, width, side, rank) items.
    """

    rules: RuleHypergraph
    parents: Floats | None
    """[nonterminal, rank], or None if each parent has a rank of its own."""
    sides: tuple[Child, Child]

    def scores(self, item: Item) -> Floats:
        if item is not ROOT and len(item) == 4:
            first, width, side, rank = item
            factor = self.sides[side].factor[self.rules.symbols(width), rank]
            return self.rules.levels[width - 1][first] + factor
        if item is ROOT or item[1] == 1:
            return self.rules.scores(item)
        (first, width, parent), (left, right) = item, self.sides
        splits = [
            left.ranks[split - 1][first] + right.ranks[width - split - 1][first + split]
            for split in range(1, width)
        ]
        if self.parents is None:
            return np.array([ranks[parent] for ranks in splits])
        return (np.stack(splits) + self.parents[parent]).ravel()

    def follow(self, item: Item, edge: int) -> tuple[int | None, tuple[Item, ...]]:
        if item is not ROOT and len(item) == 4:
            first, width = item[:2]
            return None, ((first, width, self.rules.symbols(width).start + edge),)
        if item is ROOT or item[1] == 1:
            return self.rules.follow(item, edge)
        first, width, parent = item
        split, rank = (edge, parent) if self.parents is None else divmod(edge, len(self.parents.T))
        return parent, (
            (first, split + 1, 0, rank),
            (first + split + 1, width - split - 1, 1, rank),
        )
