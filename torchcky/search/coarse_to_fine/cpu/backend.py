"""The block protocol on the CPU."""

import sys
from functools import partial

import numpy as np

from torchcky.backends.protocol import Resources
from torchcky.grammar.arrays import Booleans, Floats, Integers
from torchcky.grammar.latent.hierarchy import Hierarchy
from torchcky.jit.threads import run_parallel
from torchcky.search.coarse_to_fine.cpu.chart import chart_bytes, chart_rules, make_chart
from torchcky.search.coarse_to_fine.cpu.forests import cut_to_size
from torchcky.search.coarse_to_fine.cpu.inside import make_scores
from torchcky.search.coarse_to_fine.cpu.outside import find_posteriors
from torchcky.search.coarse_to_fine.cpu.seeding import seed_forest
from torchcky.search.coarse_to_fine.cpu.tiles import make_tiles
from torchcky.search.coarse_to_fine.cpu.viterbi import find_best
from torchcky.search.coarse_to_fine.protocol import EDGES_PER_WORD, ITEMS_PER_WORD, Forest, Words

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
        self._costs = np.max([tiles.sizes for tiles in self._tiles], axis=0)
        self._most_substates = resources.max_memory // 32

    def _rooms(self, lengths: Integers, pruned: bool = True) -> Integers:
        """[sentence, 3]: the most items, edges and substates of items that a forest may have."""
        largest = int(self._costs.max())
        if pruned:
            substates = np.minimum(
                lengths * _LARGEST_ITEMS_PER_WORD * largest, self._most_substates
            )
            return np.stack([lengths * ITEMS_PER_WORD, lengths * EDGES_PER_WORD, substates], 1)
        items = lengths * (lengths + 1) * len(self._costs)
        edges = np.array([self._most_edges(length) for length in lengths.tolist()])
        return np.stack([items, edges, items * largest], 1)

    def footprint(self, length: int, sentences: int) -> int:
        items, edges, substates = self._rooms(np.array([length]))[0].tolist()
        forests = sentences * (items + edges) * _BYTES_EACH
        chart = chart_bytes(self._rules, length)
        if chart > _LARGEST_CHART:
            return sys.maxsize
        return int(max(chart, 8 * substates) + forests)

    def seed(self, words: Words, threshold: float) -> Forest:
        lengths = np.diff(words.offsets)
        rooms = self._rooms(lengths, threshold > 0)
        items, edges, _ = (rooms.sum(axis=0) + 1).tolist()
        forest = Forest(
            np.empty(len(lengths) + 1, np.int32),
            np.empty((items, 4), np.int32),
            np.empty(items, np.int32),
            np.empty((edges, 3), np.int32),
        )
        chart, used = make_chart(self._rules, int(lengths.max())), np.zeros(2, np.int64)
        seed_forest(
            self._rules,
            chart,
            words,
            float(threshold),
            self._scaled,
            self._costs,
            rooms,
            forest,
            used,
        )
        return cut_to_size(forest, *used.tolist())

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
