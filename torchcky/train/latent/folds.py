"""Parts of a treebank, each ordered for one E-step."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from torchcky.grammar.arrays import Integers
from torchcky.train.latent.treebank import NOTHING, Treebank


@dataclass(frozen=True, eq=False)
class Fold:
    """Nodes sorted by height and then by rule: the leaves, and after them the phrases."""

    rules: Integers
    """[fold rule]: the treebank's rules that occur here."""
    tagged_words: Integers
    """[fold word]: the treebank's tagged words that occur here."""
    symbols: Integers
    """[node]"""
    leaves: Integers
    """[leaf]: an index into `tagged_words`."""
    phrases: Integers
    """[phrase, 3]: an index into `rules`, the left node and the right node. A unary rule's left
    node is one past the last node."""
    groups: Integers
    """[group + 1]: offsets of the runs of phrases that share a height and a rule."""

    @cached_property
    def roots(self) -> Integers:
        """[tree]: the nodes that are nobody's child."""
        parents = np.bincount(self.phrases[:, 1:].ravel(), minlength=len(self.symbols))
        return np.flatnonzero(parents[: len(self.symbols)] == 0)


def make_fold(treebank: Treebank, chosen: Integers) -> Fold:
    """The fold of the `chosen` nodes, which are whole trees."""
    nodes = treebank.nodes
    order = chosen[np.lexsort((nodes.rules[chosen], nodes.heights[chosen]))]
    places = np.empty(len(nodes.rules) + 1, np.int64)
    places[order], places[NOTHING] = np.arange(len(order)), len(order)
    leaves, phrases = np.split(order, [np.count_nonzero(nodes.heights[order] == 0)])
    tagged_words, leaf_words = np.unique(nodes.rules[leaves], return_inverse=True)
    rules, phrase_rules = np.unique(nodes.rules[phrases], return_inverse=True)
    columns = phrase_rules, places[nodes.lefts[phrases]], places[nodes.rights[phrases]]
    keys = nodes.heights[phrases].astype(np.int64) * len(rules) + phrase_rules
    return Fold(
        rules.astype(np.int64),
        tagged_words.astype(np.int64),
        nodes.symbols[order].astype(np.int64),
        leaf_words,
        np.stack(columns, axis=1),
        np.append(np.flatnonzero(np.diff(keys, prepend=-1)), len(phrases)),
    )


def deal_folds(treebank: Treebank, count: int, random: np.random.Generator) -> list[Fold]:
    """At most `count` folds, of trees dealt at random."""
    count = min(count, treebank.tree_count)
    owners = (random.permutation(treebank.tree_count) % count)[treebank.nodes.trees]
    return [make_fold(treebank, np.flatnonzero(owners == fold)) for fold in range(count)]
