"""A coarser grammar, whose inside scores bound those of a heavy one from above.

Taking the maximum over all substates of a symbol gives too loose a bound to prune by. But most
rules of a latent grammar are *light*, made by smoothing, and only those need merging: a best tree
has few of them, so the bound stays close.

The grammar keeps its symbols, and each *family* of them gains two. One takes over its members'
light rules, and any member may rewrite as it. The other is the best of the members, and stands for
them as a child of the lightest rules. Rules that fall together take the greatest of their weights.
"""

from dataclasses import replace

import numpy as np

from torchcky.grammar.arrays import Floats, Integers
from torchcky.grammar.frequencies import child_links
from torchcky.grammar.grammar import CHILD, HELPER, LEFT, PARENT, Grammar

_LIGHT, _LIGHTEST = 9.0, 16.0
"""Nats under the heaviest rule."""
_FEWEST_RULES = 50_000
_MOST_KEPT = 0.5
"""The share of the binary rules over which the tighter bound of the grammar itself is quicker."""


def _families(grammar: Grammar) -> Integers:
    """[symbol]: by label and by kinds of rule. A helper goes by a label that it is next to."""
    size, labels = len(grammar.symbols), grammar.label_indices.copy()
    kinds = [labels < 0, grammar.phrasal]
    for parents in (grammar.binary[:, PARENT], grammar.unary[:, PARENT]):
        kinds.append(np.bincount(parents, minlength=size) > 0)
    for helpers, neighbours in (grammar.unary.T, child_links(grammar).T[::-1]):
        while (found := (labels[helpers] < 0) & (labels[neighbours] >= 0)).any():
            np.maximum.at(labels, helpers[found], labels[neighbours[found]])
    return np.unique(np.column_stack([labels, *kinds]), axis=0, return_inverse=True)[1].ravel()


def _heaviest(rules: Integers, weights: Floats, size: int) -> tuple[Integers, Floats]:
    keys = np.ravel_multi_index(tuple(rules.T), [size] * rules.shape[1])
    _, firsts, groups = np.unique(keys, return_index=True, return_inverse=True)
    heaviest = np.full(len(firsts), -np.inf)
    np.maximum.at(heaviest, groups, weights)
    return rules[firsts].astype(np.int32), heaviest


def coarsen(grammar: Grammar) -> Grammar:
    size, families = len(grammar.symbols), _families(grammar)
    count = int(families.max()) + 1
    as_parent, as_child = size + families, size + count + families
    parents, children = np.zeros((2, size), bool)

    def merged(rules: Integers, weights: Floats) -> tuple[Integers, Floats]:
        rules, under = rules.copy(), weights.max(initial=-np.inf) - weights
        light, lightest = under > _LIGHT, under > _LIGHTEST
        parents[rules[light, PARENT]] = children[rules[lightest, LEFT:]] = True
        rules[light, PARENT] = as_parent[rules[light, PARENT]]
        rules[lightest, LEFT:] = as_child[rules[lightest, LEFT:]]
        return _heaviest(rules, weights, size + 2 * count)

    binary, binary_weights = merged(grammar.binary, grammar.binary_weights)
    unary, unary_weights = merged(grammar.unary, grammar.unary_weights)
    links = np.empty((2, size, 2), np.int32)
    links[..., PARENT], links[..., CHILD] = (range(size), as_child), (as_parent, range(size))
    links = links[np.stack([parents, children])]
    return replace(
        grammar,
        symbols=grammar.symbols + tuple(f"family {family}" for family in range(2 * count)),
        labels=grammar.labels + (HELPER,) * (2 * count),
        binary=binary,
        binary_weights=binary_weights,
        unary=np.concatenate([unary, links]),
        unary_weights=np.append(unary_weights, np.zeros(len(links))),
    )


def bounding_grammar(grammar: Grammar) -> Grammar:
    """The coarser grammar where that saves time, and otherwise the grammar itself."""
    if len(grammar.binary) < _FEWEST_RULES:
        return grammar
    coarse = coarsen(grammar)
    return coarse if len(coarse.binary) <= _MOST_KEPT * len(grammar.binary) else grammar
