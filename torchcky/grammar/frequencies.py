"""How often a grammar uses its symbols and rules, were its weights normalised. For heuristics."""

from typing import NamedTuple

import numpy as np

from torchcky.grammar.arrays import Floats, Integers, sums_by
from torchcky.grammar.grammar import LEFT, PARENT, RIGHT, Grammar

RARE = 1e-12
_DEPTH = 50
_MOST = 1e6
"""Trees of some grammars have no finite expected size."""


class Frequencies(NamedTuple):
    symbols: Floats
    """[symbol]: its expected count in a tree, and at least `RARE`."""
    binary: Floats
    """[rule]: its probability among the rules of its parent."""
    unary: Floats
    """[rule]: likewise."""


def child_links(grammar: Grammar) -> Integers:
    """[link, 2]: parent and child. Left children come first, then right ones, then only ones."""
    binary = grammar.binary
    return np.concatenate([binary[:, [PARENT, LEFT]], binary[:, [PARENT, RIGHT]], grammar.unary])


def expected_counts(
    size: int, start: int, parents: Integers, children: Integers, shares: Floats, depth: int
) -> Floats:
    """[symbol]: its count in a tree down to `depth`, if each link has its share."""
    counts = root = (np.arange(size) == start).astype(np.float64)
    for _ in range(depth):
        counts = np.minimum(root + sums_by(children, counts.take(parents) * shares, size), _MOST)
    return counts


def frequencies(grammar: Grammar) -> Frequencies:
    size, (parents, weights) = len(grammar.symbols), grammar.weighted_parents()
    masses = np.exp(np.clip(weights, -50, 50))
    shares = masses / sums_by(parents, masses)[parents]
    binary, unary, _ = np.split(shares, np.cumsum([len(grammar.binary), len(grammar.unary)]))
    (parents, children), shares = child_links(grammar).T, np.concatenate([binary, binary, unary])
    counts = expected_counts(size, grammar.start, parents, children, shares, _DEPTH)
    return Frequencies(counts + RARE, binary, unary)
