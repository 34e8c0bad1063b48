"""A grammar whose symbols are split into latent substates, or a product of several such."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from torchcky.errors import InputError
from torchcky.grammar.arrays import Floats, Integers
from torchcky.grammar.lexicon import Lexicon


@dataclass(frozen=True, eq=False)
class Refinement:
    """One way to split the base symbols. States are numbered by symbol and then by substate."""

    substates: Integers
    """[symbol]: how many each has. The start symbol has one."""
    splits: Integers
    """[level, state]: the substate that a state falls in after `level` cycles of splitting.

    The first row is all zeros, and the last holds each state's own substate.
    """
    binary_blocks: Floats
    """Float32 probabilities: a block [parent, left, right] for each base rule, end to end."""
    unary_blocks: Floats
    """Float32 probabilities: a block [parent, child] for each base rule, end to end."""
    lexicon: Lexicon
    """Its tags are states."""

    @cached_property
    def binary_places(self) -> Integers:
        """Where `binary_blocks` may be other than 0, ascending."""
        return np.flatnonzero(self.binary_blocks)

    def knowing_places(self, places: Integers) -> "Refinement":
        """Spares `binary_places` its scan, which is a good part of a short run."""
        vars(self)["binary_places"] = places
        return self


@dataclass(frozen=True, eq=False)
class LatentGrammar:
    """Base symbols and rules, as in `Grammar`, and the refinements that share them.

    At most one unary rule applies over a span, and none has the same symbol on both sides. A longer
    chain is a rule of its own.
    """

    symbols: tuple[str, ...]
    labels: tuple[str, ...]
    start: int
    binary: Integers
    """[rule, 3]: parent, left child, right child."""
    unary: Integers
    """[rule, 2]: parent, child."""
    unary_paths: tuple[tuple[int, ...], ...]
    """[rule]: the symbols that a tree shows between parent and child, from the top down."""
    members: tuple[Refinement, ...]
    provenance: dict[str, Any] = field(default_factory=dict)

    def with_start(self, name: str) -> "LatentGrammar":
        """A symbol with substates starts in each as often as the grammar's trees have it."""
        if name not in self.symbols:
            raise InputError(f"the start symbol {name!r} is not in the grammar")
        start = self.symbols.index(name)
        if all(member.substates[start] == 1 for member in self.members):
            return replace(self, start=start)
        from torchcky.grammar.latent.start import with_merged_start

        return with_merged_start(self, start)
