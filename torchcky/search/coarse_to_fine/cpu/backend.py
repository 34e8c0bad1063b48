"""Seeding and weighing forests on the CPU."""

import sys
from functools import partial

import numpy as np

from torchcky.backends.protocol import Resources
from torchcky.grammar.arrays import Booleans, Floats
from torchcky.grammar.latent.hierarchy import Hierarchy
from torchcky.jit.threads import run_parallel
from torchcky.search.coarse_to_fine.cpu.chart import chart_bytes, chart_rules, make_chart
from torchcky.search.coarse_to_fine.cpu.forests import cut_to_size, empty_forest
from torchcky.search.coarse_to_fine.cpu.inside import make_scores
from torchcky.search.coarse_to_fine.cpu.outside import find_posteriors
from torchcky.search.coarse_to_fine.cpu.seeding import SIZES, seed_forest
from torchcky.search.coarse_to_fine.cpu.tiles import make_tiles
from torchcky.search.coarse_to_fine.cpu.viterbi import find_best
from torchcky.search.coarse_to_fine.forest import EDGES_PER_WORD, ITEMS_PER_WORD, Forest, Words

# With `ITEMS_PER_WORD`, the room of a forest: so many may have the most substates.
_LARGEST_ITEMS_PER_WORD = 512
# An edge or an item is held in a few forests at once, beside its scores.
_BYTES_EACH = 48
# Up to this many bytes, places in the chart fit an edge's 32-bit columns.
_LARGEST_CHART = 16 << 30


class NumbaBlocks:
    batch_words = 512

    def __init__(self, hierarchy: Hierarchy, resources: Resources, scaled: bool = True) -> None:
        self.threads = resources.threads
        self._scaled, self._most_edges = scaled, hierarchy.most_edges
        self._rules = chart_rules(hierarchy)
        self._tiles = run_parallel(
            partial(make_tiles, hierarchy.rules), hierarchy.levels, self.threads
        )
        self._substates = np.max([tiles.sizes for tiles in self._tiles], axis=0)
        self._largest, self._most_substates = int(self._substates.max()), resources.max_memory // 32

    def _room(self, length: int, pruned: bool = True) -> tuple[int, int, int]:
        """The most items, edges and substates of items that a sentence's forest may have."""
        if pruned:
            substates = min(length * _LARGEST_ITEMS_PER_WORD * self._largest, self._most_substates)
            return length * ITEMS_PER_WORD, length * EDGES_PER_WORD, substates
        items = length * (length + 1) * len(self._substates)
        return items, self._most_edges(length), items * self._largest

    def footprint(self, length: int, sentences: int) -> int:
        items, edges, substates = self._room(length)
        forests = sentences * (items + edges) * _BYTES_EACH
        chart = chart_bytes(self._rules, length)
        if chart > _LARGEST_CHART:
            return sys.maxsize
        return int(max(chart, 8 * substates) + forests)

    def seed(self, words: Words, threshold: float) -> Forest:
        lengths = np.diff(words.offsets).tolist()
        rooms = np.array([self._room(length, threshold > 0) for length in lengths], SIZES)
        forest = empty_forest(len(lengths), rooms["items"].sum() + 1, rooms["edges"].sum() + 1)
        rules, chart = self._rules, make_chart(self._rules, max(lengths))
        threshold, (used,) = float(threshold), np.zeros(1, SIZES)
        seed_forest(
            rules, chart, words, threshold, self._scaled, self._substates, rooms, forest, used
        )
        return cut_to_size(forest, used["items"], used["edges"])

    def posteriors(
        self, forest: Forest, level: int, words: Words, threshold: float
    ) -> tuple[Floats, Floats]:
        tiles, totals = self._tiles[level], np.empty(len(forest.roots) - 1)
        scores, found = make_scores(tiles, forest), np.zeros(len(forest.edges), np.float32)
        find_posteriors(tiles, forest, words, scores, self._scaled, float(threshold), totals, found)
        return totals, found

    def viterbi(self, forest: Forest, level: int, words: Words) -> tuple[Floats, Booleans]:
        tiles, totals = self._tiles[level], np.empty(len(forest.roots) - 1)
        scores, chosen = make_scores(tiles, forest), np.zeros(len(forest.edges), bool)
        find_best(tiles, forest, words, scores, self._scaled, totals, chosen)
        return totals, chosen
