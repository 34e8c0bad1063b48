"""What the memory budget allows."""

import sys

import numpy as np

from torchcky.backends.protocol import Resources
from torchcky.grammar.latent.hierarchy import Hierarchy
from torchcky.search.coarse_to_fine.cpu.chart import chart_bytes, chart_rules
from torchcky.search.coarse_to_fine.cpu.tiles import SIDE
from torchcky.search.coarse_to_fine.forest import EDGES_PER_WORD, ITEMS_PER_WORD

# With `ITEMS_PER_WORD`, the room of a forest: so many may have the most substates.
_LARGEST_ITEMS_PER_WORD = 512
# An edge or an item is held in a few forms at once, and in more if no level thins the forest first.
_BYTES_EACH, _UNPRUNED_BYTES_EACH = 48, 144
# Up to this many bytes, places in the chart fit 32 bits.
_LARGEST_CHART = 8 << 30
_EDGES_AT_ONCE, _BYTES_AT_ONCE = 1 << 18, 256


class Limits:
    """How large forests may grow."""

    def __init__(self, hierarchy: Hierarchy, resources: Resources, pruned: bool) -> None:
        self._hierarchy, self._memory, self._pruned = hierarchy, resources.max_memory, pruned
        self.rules = chart_rules(hierarchy)
        substates = np.max([level.substates for level in hierarchy.levels], axis=0)
        self.substates = -(-substates // SIDE) * SIDE
        """[symbol]: the most at any level."""
        self._largest = int(self.substates.max())
        share = self._memory // (2 * resources.threads * _BYTES_AT_ONCE)
        self.edges_at_once = min(_EDGES_AT_ONCE, share)
        """A thread takes on further sentences until their forests have so many."""

    def room(self, length: int) -> tuple[int, int, int]:
        """The most items, edges and substates of items that a sentence's forest may have."""
        if self._pruned:
            substates = min(length * _LARGEST_ITEMS_PER_WORD * self._largest, self._memory // 32)
            return length * ITEMS_PER_WORD, length * EDGES_PER_WORD, substates
        items = length * (length + 1) * len(self.substates)
        return items, self._hierarchy.most_edges(length), items * self._largest

    def footprint(self, length: int) -> int:
        """The bytes that a sentence may take."""
        items, edges, substates = self.room(length)
        chart = chart_bytes(self.rules, length)
        if chart > _LARGEST_CHART:
            return sys.maxsize
        each = _BYTES_EACH if self._pruned else _UNPRUNED_BYTES_EACH
        return int(max(chart, 8 * substates) + (items + edges) * each)

    def threads_for(self, length: int) -> int:
        """How many batches with such a longest sentence fit the memory."""
        batch = self.footprint(length) + self.edges_at_once * _BYTES_AT_ONCE
        return max(self._memory // batch, 1)
