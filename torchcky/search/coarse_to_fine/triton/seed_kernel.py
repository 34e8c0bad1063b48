"""The kernel that picks each sentence's first forest from the unsplit chart [cell, row].

A place is an index into the flattened chart. `masses` [place] holds an item's posterior until its
stage is reached, and from then on its number. Edges name their children by place until the end.
"""

from typing import NamedTuple

import triton
import triton.language as tl
from torch import Tensor

from torchcky.backends.triton.launching import kernel
from torchcky.backends.triton.reductions import ABSENT
from torchcky.search.coarse_to_fine.device.tables import Expansions
from torchcky.search.coarse_to_fine.triton.storage import (
    EDGE_COUNT,
    EDGE_FIELDS,
    ITEM_COUNT,
    ITEM_FIELDS,
    ITEMS_KEPT,
    LEFT,
    MASS,
    NO_CHILD,
    RIGHT,
    SYMBOL,
    TOKEN,
    WHOLE_MASS,
    Forest,
    Storage,
    append,
    edge_field,
    forest_of,
    item_field,
    log_of_mass,
    room_of,
    to_mass,
    write_edges,
    write_items,
)


class Chart(NamedTuple):
    scores: Tensor
    masses: Tensor
    lengths: Tensor
    """This and the rest are as in `Spans`, but in 32 bits."""
    reaches: Tensor
    starts: Tensor
    bases: Tensor


@triton.jit
def _list_items(
    forest: Forest, chart: Chart, sentence: tl.tensor, stage: tl.tensor, symbol_count: tl.tensor,
    count: tl.tensor, room: tl.tensor, tile: tl.constexpr,
) -> tl.tensor:  # fmt: skip
    """Appends the items of a stage that have any mass. Returns the count, even beyond the room."""
    width, length = stage // 2, tl.load(chart.lengths + sentence)
    end = (length - width + 1) * symbol_count
    for first in range(0, end, tile):
        index = first + tl.arange(0, tile)
        symbol, reach = index % symbol_count, width + index // symbol_count
        token = tl.load(chart.starts + reach, index < end, 0) + sentence
        place = (2 * (tl.load(chart.bases + width) + token) + stage % 2) * symbol_count + symbol
        mass = tl.load(chart.masses + place, index < end, 0, volatile=True)
        item, count = append(count, mass > 0)
        tl.debug_barrier()
        present = (mass > 0) & (item < room)
        write_items(forest, item, present, token, stage, symbol)
        tl.store(forest.items + item * ITEM_FIELDS + MASS, mass, present)
        tl.store(chart.masses + place, item, present)
    return count


@triton.jit
def _expand(
    forest: Forest, chart: Chart, table: Expansions, sentence: tl.tensor, stage: tl.tensor,
    item: tl.tensor, symbol_count: tl.tensor, floor: tl.tensor,
    count: tl.tensor, room: tl.tensor, tile: tl.constexpr,
) -> tl.tensor:  # fmt: skip
    """Appends an item's edges whose share is over `floor`, and hands that to their children."""
    width, layer, row_count = stage // 2, stage % 2, 2 * symbol_count
    token, symbol = item_field(forest, item, TOKEN), item_field(forest, item, SYMBOL)
    reach, row = tl.load(chart.reaches + token), layer * symbol_count + symbol
    inside = tl.load(chart.scores + (tl.load(chart.bases + width) + token) * row_count + row)
    log_mass = log_of_mass(item_field(forest, item, MASS))
    group = tl.where((width == 1) & (layer == 0), row_count + symbol, row)
    bounds = table.offsets + 2 * group
    first, middle, last = tl.load(bounds), tl.load(bounds + 1), tl.load(bounds + 2)
    # The candidates are each rule that has one split, and then each other rule at every split.
    fixed, splits = middle - first, tl.maximum(width - 1, 1)
    end = fixed + (last - middle) * splits
    for step in range(0, end, tile):
        present = step + tl.arange(0, tile) < end
        candidate = tl.where(present, step + tl.arange(0, tile), 0)
        free = tl.maximum(candidate - fixed, 0)
        expansion = first + tl.minimum(candidate, fixed) + free // splits
        left_row, right_row = tl.load(table.lefts + expansion), tl.load(table.rights + expansion)
        has_left, has_right = left_row != NO_CHILD, right_row != NO_CHILD
        only_split = tl.where(tl.load(table.left_words + expansion) != 0, 1, splits)
        split = tl.where(candidate < fixed, only_split, 1 + free % splits)
        split = tl.where(has_right, split, width)

        left = (tl.load(chart.bases + split) + token) * row_count + left_row
        right_token = tl.load(chart.starts + reach - split) + sentence
        right = (tl.load(chart.bases + width - split) + right_token) * row_count + right_row
        below = tl.load(table.weights + expansion)
        below += tl.load(chart.scores + left, has_left, inside)
        below += tl.load(chart.scores + right, has_right, 0.0)
        share = to_mass(below - inside + log_mass)

        joins = present & (share > floor)
        edge, count = append(count, joins)
        left, right = tl.where(has_left, left, NO_CHILD), tl.where(has_right, right, NO_CHILD)
        rule = tl.load(table.rules + expansion)
        write_edges(forest, edge, joins & (edge < room), item, rule, left, right, 0.0)
        tl.atomic_add(chart.masses + left, share, joins & has_left, sem="relaxed")
        tl.atomic_add(chart.masses + right, share, joins & has_right, sem="relaxed")
    return count


@triton.jit
def _number_children(forest: Forest, chart: Chart, count: tl.tensor, tile: tl.constexpr) -> None:
    for first in range(0, count, tile):
        edge = first + tl.arange(0, tile)
        left = edge_field(forest, edge, LEFT, edge < count)
        right = edge_field(forest, edge, RIGHT, edge < count)
        left = tl.load(chart.masses + left, left != NO_CHILD, NO_CHILD, volatile=True)
        right = tl.load(chart.masses + right, right != NO_CHILD, NO_CHILD, volatile=True)
        tl.debug_barrier()
        tl.store(forest.edges + edge * EDGE_FIELDS + LEFT, left, edge < count)
        tl.store(forest.edges + edge * EDGE_FIELDS + RIGHT, right, edge < count)


@kernel
def seed_forests(
    storage: Storage, chart: Chart, table: Expansions,
    symbol_count: tl.int64, start_row: tl.int64, floor: tl.int64, tile: tl.constexpr,
) -> None:  # fmt: skip
    """`chart.masses` comes zeroed. A forest that outgrows its room is left empty."""
    sentence, symbol_count, floor = tl.program_id(0), symbol_count.to(tl.int32), floor.to(tl.int32)
    forest, length = forest_of(storage, sentence), tl.load(chart.lengths + sentence)
    item_room = room_of(storage.item_starts, sentence)
    edge_room = room_of(storage.edge_starts, sentence)
    root_cell = tl.load(chart.bases + length) + tl.load(chart.starts + length) + sentence
    root = root_cell * 2 * symbol_count + start_row
    tl.store(chart.masses + root, WHOLE_MASS, tl.load(chart.scores + root) > ABSENT)
    tl.store(forest.items + NO_CHILD * ITEM_FIELDS + tl.arange(0, ITEM_FIELDS), 0)
    item_count, edge_count = tl.zeros((), tl.int32), tl.zeros((), tl.int32)
    for step in range(2 * length):
        stage, first_item = 2 * length + 1 - step, item_count
        tl.debug_barrier()
        item_count = _list_items(
            forest, chart, sentence, stage, symbol_count, item_count, item_room, tile
        )
        tl.debug_barrier()
        for item in range(first_item, tl.minimum(item_count, item_room)):
            edge_count = _expand(
                forest, chart, table, sentence, stage, item, symbol_count, floor,
                edge_count, edge_room, tile,
            )  # fmt: skip
    fits = (item_count <= item_room) & (edge_count <= edge_room)
    item_count, edge_count = tl.where(fits, item_count, 0), tl.where(fits, edge_count, 0)
    tl.debug_barrier()
    _number_children(forest, chart, edge_count, tile)
    tl.store(forest.counts + ITEM_COUNT, item_count)
    tl.store(forest.counts + EDGE_COUNT, edge_count)
    tl.store(forest.counts + ITEMS_KEPT, item_count)
