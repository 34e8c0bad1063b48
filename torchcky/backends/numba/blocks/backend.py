"""The block protocol on the CPU."""

import numpy as np

from torchcky.backends.block_protocol import SYMBOL, Forest, Words
from torchcky.backends.numba.blocks.chart import chart_bytes, chart_rules, make_chart
from torchcky.backends.numba.blocks.forests import cut_to_size
from torchcky.backends.numba.blocks.passes import RESERVED, Scores, weigh_edges
from torchcky.backends.numba.blocks.seeding import seed_forest
from torchcky.backends.numba.blocks.tiles import make_tiles
from torchcky.backends.numba.vectors import aligned_empty
from torchcky.backends.protocol import Resources
from torchcky.grammar.arrays import Booleans, Floats, Integers, offsets_of
from torchcky.grammar.hierarchy import Hierarchy

# The room of a forest, for each word. It depends on nothing but the sentence and the grammar, lest
# results change with the batch. Real sentences take about a tenth of it.
_ITEMS_PER_WORD = 1024
_EDGES_PER_WORD = 4096
_LARGEST_ITEMS_PER_WORD = 512
# An edge or an item is held in a few forests at once, beside its scores.
_BYTES_EACH = 64


class NumbaBlocks:
    batch_words = 512

    def __init__(self, hierarchy: Hierarchy, resources: Resources, scaled: bool = True) -> None:
        self.threads = resources.threads
        self._scaled, self._most_edges = scaled, hierarchy.most_edges
        self._rules = chart_rules(hierarchy)
        self._tiles = [make_tiles(level, hierarchy.rules) for level in hierarchy.levels]
        self._costs = np.max([tiles.sizes for tiles in self._tiles], axis=0)
        self._most_substates = resources.max_memory // 32

    def _rooms(self, lengths: Integers, pruned: bool = True) -> Integers:
        """[sentence, 3]: the most items, edges and substates of items that a forest may have."""
        largest = int(self._costs.max())
        if pruned:
            substates = np.minimum(
                lengths * _LARGEST_ITEMS_PER_WORD * largest, self._most_substates
            )
            return np.stack([lengths * _ITEMS_PER_WORD, lengths * _EDGES_PER_WORD, substates], 1)
        items = lengths * (lengths + 1) * len(self._costs)
        edges = np.array([self._most_edges(length) for length in lengths.tolist()])
        return np.stack([items, edges, items * largest], 1)

    def footprint(self, length: int, sentences: int) -> int:
        items, edges, substates = self._rooms(np.array([length]))[0].tolist()
        forests = sentences * (items + edges) * _BYTES_EACH
        return int(max(chart_bytes(self._rules, length), 8 * substates) + forests)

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
            self._rules, chart, words, threshold, self._scaled, self._costs, rooms, forest, used
        )
        return cut_to_size(forest, *used.tolist())

    def posteriors(
        self, forest: Forest, level: int, words: Words, threshold: float
    ) -> tuple[Floats, Floats]:
        return self._weigh(forest, level, words, False, threshold)

    def viterbi(self, forest: Forest, level: int, words: Words) -> tuple[Floats, Booleans]:
        totals, found = self._weigh(forest, level, words, True, 0.0)
        return totals, found > 0

    def _weigh(
        self, forest: Forest, level: int, words: Words, best: bool, threshold: float
    ) -> tuple[Floats, Floats]:
        tiles, items = self._tiles[level], len(forest.items)
        places = offsets_of(tiles.sizes[forest.items[:, SYMBOL]])[forest.roots]
        size = RESERVED + int(np.diff(places).max())
        scores = Scores(
            np.zeros(items + 1, np.int64),
            np.zeros(items + 1, np.int32),
            aligned_empty(size, np.float32),
            aligned_empty(size, np.float32),
        )
        scores.inside[:RESERVED] = scores.outside[:RESERVED] = 0
        scores.inside[0] = 1
        totals, found = np.empty(len(forest.roots) - 1), np.zeros(len(forest.edges), np.float32)
        weigh_edges(tiles, forest, words, scores, self._scaled, best, threshold, totals, found)
        return totals, found
