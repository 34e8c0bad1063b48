"""From the edges of a forest to the nodes of derivations."""

import numpy as np

from torchcky.grammar.arrays import Booleans, Integers, expand_runs, offsets_of
from torchcky.grammar.latent.hierarchy import Hierarchy
from torchcky.search.coarse_to_fine.cpu.forests import prune
from torchcky.search.coarse_to_fine.forest import SAME, WORD, Forest


class NodeTable:
    """The nodes that each symbol over a word, and then each base rule, adds to a tree."""

    def __init__(self, hierarchy: Hierarchy) -> None:
        self._first_rule = len(hierarchy.labels)
        runs = [[(symbol, 0)] for symbol in range(self._first_rule)]
        for (parent, _, right), path in zip(hierarchy.rules.tolist(), hierarchy.paths, strict=True):
            runs.append([(symbol, 1 if right < 0 else 2) for symbol in (parent, *path)])
        runs.append([])  # For `SAME`.
        self._sizes = np.array([len(run) for run in runs])
        self._starts = offsets_of(self._sizes)[:-1]
        self._nodes = np.array([node for run in runs for node in run], np.int32)

    def runs(self, forest: Forest) -> Integers:
        """[edge]: the run of nodes that each adds."""
        rules = forest.edges["rule"]
        symbols = np.repeat(forest.items["symbol"], np.diff(forest.offsets))
        return np.select([rules == WORD, rules == SAME], [symbols, -1], self._first_rule + rules)

    def nodes(self, runs: Integers) -> Integers:
        """The nodes of some runs in preorder, as in `Derivation`."""
        return self._nodes[expand_runs(self._starts[runs], self._sizes[runs])[1]]

    def end_to_end(self, runs: Integers, bounds: Integers) -> tuple[Integers, Integers]:
        """The nodes of trees whose runs lie between `bounds` [tree + 1], and the nodes' bounds."""
        return self.nodes(runs), offsets_of(self._sizes[runs])[bounds]

    def trees(self, forest: Forest, chosen: Booleans) -> list[Integers]:
        """Each sentence's nodes, if each item takes the first of its `chosen` [edge]."""
        counts = offsets_of(chosen.view(np.uint8))
        earlier = counts[:-1] - np.repeat(counts[forest.offsets[:-1]], np.diff(forest.offsets))
        trees, _ = prune(forest, chosen & (earlier == 0))
        items, sentences = trees.items, expand_runs(trees.roots[:-1], np.diff(trees.roots))[0]
        preorder = np.lexsort((-items["layer"], -items["width"], items["first"], sentences))
        runs = self.runs(trees)[preorder]
        return np.split(self.nodes(runs), offsets_of(self._sizes[runs])[trees.roots[1:-1]])
