"""A weighted context-free grammar in binary form, as arrays."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from torchcky.errors import InputError
from torchcky.grammar.arrays import Booleans, Floats, Integers, reachable
from torchcky.grammar.lexicon import Lexicon

HELPER = ""
"""The label of a symbol that output leaves out: its children take its place."""
PARENT, LEFT, RIGHT = range(3)
"""The columns of a table of binary rules."""
CHILD = LEFT
"""The second column of a table of unary rules."""


def phrasal_symbols(symbol_count: int, binary: Integers, unary: Integers) -> Booleans:
    """[symbol]: whether it can span several words. Rules are as in `Grammar`."""
    return reachable(
        symbol_count, binary[:, PARENT], sources=unary[:, CHILD], targets=unary[:, PARENT]
    )


@dataclass(frozen=True, eq=False)
class EmptyRules:
    """The rules with an empty right-hand side, for which a grammar's gaps stand in.

    A gap is a helper for the two children of a binary rule, of which one covers no words. The gaps
    are the grammar's last symbols. Its last unary rules lead to them, and then from each to the
    child that has words.
    """

    parents: Integers
    """[rule]"""
    weights: Floats
    """[rule]"""
    gaps: Integers
    """[gap, 3]: at `LEFT` and `RIGHT` the two children; first, which of those columns is empty."""
    stated_unaries: int
    """How many of the grammar's unary rules are its source's own."""
    totals: Floats | None
    """[symbol]: the summed weight of its trees without words, or None if a sum diverges."""


@dataclass(frozen=True, eq=False)
class Grammar:
    """Rules are distinct and in any order. Weights are natural logs and need not be normalised."""

    symbols: tuple[str, ...]
    """[symbol]: distinct names, as the grammar's source spells them."""
    labels: tuple[str, ...]
    """[symbol]: what a tree shows, or `HELPER`."""
    start: int
    binary: Integers
    """[rule, 3]: parent, left child, right child."""
    binary_weights: Floats
    """[rule]"""
    unary: Integers
    """[rule, 2]: parent, child. Chains and cycles may apply any number of times."""
    unary_weights: Floats
    """[rule]"""
    lexicon: Lexicon
    provenance: dict[str, Any] = field(default_factory=dict)
    """Data, settings and licence, as JSON values."""
    empty: EmptyRules | None = None
    """What its source had beyond these rules, each of which covers at least one word."""

    def with_start(self, name: str) -> "Grammar":
        if name not in self.symbols:
            raise InputError(f"the start symbol {name!r} is not in the grammar")
        return replace(self, start=self.symbols.index(name))

    @cached_property
    def label_names(self) -> tuple[str, ...]:
        """[label]: the distinct labels that a tree can show, sorted."""
        return tuple(sorted(set(self.labels) - {HELPER}))

    @cached_property
    def label_indices(self) -> Integers:
        """[symbol]: an index into `label_names`, or -1 for a helper."""
        index = {label: place for place, label in enumerate(self.label_names)}
        return np.array([index.get(label, -1) for label in self.labels], np.int32)

    @cached_property
    def phrasal(self) -> Booleans:
        """[symbol]: whether it can span several words."""
        return phrasal_symbols(len(self.symbols), self.binary, self.unary)

    @cached_property
    def preterminal(self) -> Booleans:
        """[symbol]: whether it has words and no other rules."""
        marked = np.zeros(len(self.symbols), bool)
        marked[self.lexicon.tags] = True
        marked[self.binary[:, PARENT]] = marked[self.unary[:, PARENT]] = False
        return marked

    def weighted_parents(self) -> tuple[Integers, Floats]:
        """The parent and the weight of every rule: binary, then unary, then lexical."""
        parents = self.binary[:, PARENT], self.unary[:, PARENT], self.lexicon.item_symbols
        weights = self.binary_weights, self.unary_weights, self.lexicon.weights
        return np.concatenate(parents), np.concatenate(weights)
