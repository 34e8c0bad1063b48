"""The memory of the dense kernels.

Up to sixteen sentences are interleaved along one *span axis*: `first word * sentences + sentence`.
Sixteen neighbours on that axis are a *tile*, one to a vector lane, and a tile at one width is a
*cell*. A span's left children lie in its own tile and its right children further along the axis, so
tiles are filled from last to first, and all that concerns left children stays in the cache.
"""

from typing import Any, NamedTuple

import numpy as np

from torchcky.backends.cpu.cky.tables import BinaryRules, UnaryRules
from torchcky.grammar.arrays import Booleans, Floats, Integers, offsets_of
from torchcky.jit.arena import Arena
from torchcky.jit.compiling import inline
from torchcky.jit.vectors import LANES, peek

BLOCK = 4
"""Widths that `foresight` works on at once."""


class Inputs(NamedTuple):
    """A `Batch` in the semiring of the kernel. What it lacks is an empty array."""

    lengths: Integers
    tags: Integers
    """[tag]: the symbol."""
    tag_scores: Floats
    """[sentence, position, tag]"""
    span_mask: Booleans
    """[sentence, first, last]"""
    span_scores: Floats
    """[sentence, first, last, channel]"""
    channels: Integers
    """[symbol]"""
    floors: Floats
    before: Floats
    after: Floats
    context: Floats


class Chart(NamedTuple):
    """Vectors are stored flat; the last axis of each, the lane, is left out below."""

    sentence_count: int
    size: int
    """The longest length."""
    symbol_count: int
    columns: int
    span_count: int
    """The span axis, padded so that a vector may be loaded from any span."""
    hook_stride: int
    tile_offsets: Integers
    """[tile + 1]: the cell of each tile at width 1."""
    items: Floats
    """[cell, column]: symbols after unary rules, unary members before them, the best item."""
    rights: Floats
    """[width - 1, slot, span]: the right children again, to be loaded at any offset."""
    hooks: Floats
    """[width - 1, hook], for the tile at hand."""
    foreseen: Floats
    """[width % BLOCK, hook]: see `foresight`."""
    alive: Integers
    """[hook]: a bit for each lane in which it has been above zero in this tile."""
    siblings: Floats
    """[slot, split - 1]: the right children of the cell at hand."""
    cells: Floats
    """[width % 2, column]: the cell at hand and the one before it."""
    rounds: Floats
    """[member]: the unary members after the last round."""
    gates: Floats
    """[channel + 1]: span scores of the cell at hand. The first is for symbols without any."""


class Layout:
    """The sizes of a `Chart` for one grammar."""

    def __init__(self, binary: BinaryRules, unary: UnaryRules) -> None:
        self.symbol_count = len(unary.member_of)
        self.columns = self.symbol_count + len(unary.members) + 1
        self.slot_count = len(binary.rights)
        self.hook_count = len(binary.hook_parents)
        self.dtype = binary.weights.dtype

    def _plan(self, sentence_count: int, size: int, channel_count: int) -> tuple[Any, ...]:
        firsts = np.arange(0, size * sentence_count, LANES) // sentence_count
        tile_offsets = offsets_of(size - firsts)
        # Odd strides spread a column over the sets of the cache.
        span_count, hook_stride = ((len(firsts) + 1) | 1) * LANES, self.hook_count | 1
        vectors = [
            int(tile_offsets[-1]) * self.columns,
            size * self.slot_count * span_count // LANES,
            size * hook_stride,
            BLOCK * hook_stride,
            max(self.slot_count, BLOCK) * size,
            2 * self.columns,
            self.columns - self.symbol_count,
            channel_count + 1,
        ]
        return tile_offsets, span_count, hook_stride, [count * LANES for count in vectors]

    def bytes(self, sentence_count: int, size: int) -> int:
        return int(sum(self._plan(sentence_count, size, 0)[-1]) * self.dtype.itemsize)

    def make(self, inputs: Inputs, arena: Arena) -> Chart:
        sentence_count, size = inputs.tag_scores.shape[:2]
        tile_offsets, span_count, hook_stride, sizes = self._plan(
            sentence_count, size, inputs.span_scores.shape[3]
        )
        items, rights, hooks, foreseen, *scratch = arena.divide(sizes, self.dtype)
        return Chart(
            *(sentence_count, size, self.symbol_count, self.columns, span_count, hook_stride),
            *(tile_offsets, items, rights, hooks, foreseen, np.zeros(self.hook_count, np.uint16)),
            *scratch,
        )


@inline
def span_of(chart: Chart, tile: int, lane: int) -> tuple[int, int]:
    """The sentence and the first word in a lane."""
    span = tile * LANES + lane
    return span % chart.sentence_count, span // chart.sentence_count


@inline
def place_of(chart: Chart, sentence: int, first: int, width: int) -> int:
    """Where a span's first column is in `items`. The others follow `LANES` apart."""
    span = first * chart.sentence_count + sentence
    cell = peek(chart.tile_offsets, span // LANES) + width - 1
    return cell * chart.columns * LANES + span % LANES


@inline
def item_at(chart: Chart, place: int, column: int) -> float:
    return peek(chart.items, place + column * LANES)


@inline
def right_at(chart: Chart, rules: BinaryRules, width: int, slot: int, span: int) -> int:
    return ((width - 1) * len(rules.rights) + slot) * chart.span_count + span


@inline
def widest_of(chart: Chart, tile: int) -> int:
    return peek(chart.tile_offsets, tile + 1) - peek(chart.tile_offsets, tile)
