"""How often a grammar uses its symbols and rules, were its weights normalised. For heuristics."""

from typing import NamedTuple

import numpy as np

from torchcky.grammar.arrays import Floats, sums_by
from torchcky.grammar.grammar import Grammar

RARE = 1e-12
_ROUNDS = 50
_MOST = 1e6
"""Trees of some grammars have no finite expected size."""


class Frequencies(NamedTuple):
    symbols: Floats
    """[symbol]: its expected count in a tree, and at least `RARE`."""
    binary: Floats
    """[rule]: its probability among the rules of its parent."""
    unary: Floats
    """[rule]: likewise."""


def frequencies(grammar: Grammar) -> Frequencies:
    size, lexicon = len(grammar.symbols), grammar.lexicon
    tables = [
        (grammar.binary[:, 0], grammar.binary_weights),
        (grammar.unary[:, 0], grammar.unary_weights),
        (lexicon.tags[lexicon.item_tags], lexicon.weights),
    ]
    masses = [np.exp(np.clip(weights, -50, 50)) for _, weights in tables]
    totals = sums_by(np.concatenate([rows for rows, _ in tables]), np.concatenate(masses), size)
    binary, unary = masses[0] / totals[tables[0][0]], masses[1] / totals[tables[1][0]]
    parents = np.concatenate([grammar.binary[:, 0], grammar.binary[:, 0], grammar.unary[:, 0]])
    children = np.concatenate([grammar.binary[:, 1], grammar.binary[:, 2], grammar.unary[:, 1]])
    shares = np.concatenate([binary, binary, unary])
    counts = root = (np.arange(size) == grammar.start).astype(np.float64)
    for _ in range(_ROUNDS):
        counts = np.minimum(root + sums_by(children, counts[parents] * shares, size), _MOST)
    return Frequencies(counts + RARE, binary, unary)
