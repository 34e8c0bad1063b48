"""Forests of one tree each, as the nodes of derivations."""

import numpy as np

from torchcky.backends.block_protocol import FIRST, LAYER, RULE, SYMBOL, WIDTH, WORD, Forest
from torchcky.grammar.arrays import Integers, expand_runs, offsets_of
from torchcky.grammar.blocks import state_symbols
from torchcky.grammar.hierarchy import Hierarchy


class NodeTable:
    """The nodes that each symbol over a word, and then each base rule, adds to a tree."""

    def __init__(self, hierarchy: Hierarchy) -> None:
        self._first_rule = len(hierarchy.labels)
        runs = [[(symbol, 0)] for symbol in range(self._first_rule)]
        for (parent, _, right), path in zip(hierarchy.rules.tolist(), hierarchy.paths, strict=True):
            runs.append([(symbol, 1 if right < 0 else 2) for symbol in (parent, *path)])
        self._sizes = np.array([len(run) for run in runs])
        self._starts = offsets_of(self._sizes)
        self._nodes = np.array([node for run in runs for node in run], np.int32)

    def nodes(self, trees: Forest) -> list[Integers]:
        """For each sentence, as in `Derivation`. Each item has one edge, which is not `SAME`."""
        items, rules = trees.items, trees.edges[:, RULE]
        sentences = state_symbols(np.diff(trees.roots))
        preorder = np.lexsort((-items[:, LAYER], -items[:, WIDTH], items[:, FIRST], sentences))
        runs = np.where(rules == WORD, items[:, SYMBOL], self._first_rule + rules)[preorder]
        _, places = expand_runs(self._starts[runs], self._sizes[runs])
        return np.split(self._nodes[places], offsets_of(self._sizes[runs])[trees.roots[1:-1]])
