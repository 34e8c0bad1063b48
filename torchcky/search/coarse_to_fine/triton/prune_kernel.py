"""The kernel that takes each forest through a level: up, down again, and then closing the gaps."""

import triton
import triton.language as tl

from torchcky.backends.triton.launching import kernel
from torchcky.backends.triton.reductions import ABSENT
from torchcky.grammar import grammar
from torchcky.search.coarse_to_fine.device.tables import Blocks, Words, WordScores
from torchcky.search.coarse_to_fine.triton.inside import (
    FACINGS,
    ROOT_SLOT,
    fill_inside,
    lay_out,
    parents_in_stage,
    row_sums,
)
from torchcky.search.coarse_to_fine.triton.storage import (
    EDGE_COUNT,
    ITEM_COUNT,
    ITEM_FIELDS,
    ITEMS_KEPT,
    LEFT,
    MASS,
    NO_CHILD,
    NUMBER,
    PARENT,
    RIGHT,
    RULE,
    SIZE,
    SLOT,
    STAGE,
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
    to_mass,
    write_edges,
    write_items,
)

_FACING_LEFT, _FACING_RIGHT = tl.constexpr(grammar.LEFT), tl.constexpr(grammar.RIGHT)
_PRUNED = tl.constexpr(-1)


@triton.jit
def _settle_items(forest: Forest, item: tl.tensor, tile_substates: tl.constexpr) -> tl.tensor:
    """Sets the ratios and the mass of some items [edge], which may repeat. Returns the masses."""
    first_slot, size = item_field(forest, item, SLOT), item_field(forest, item, SIZE)
    total = tl.zeros_like(item)
    for first_substate in range(0, tl.max(size), tile_substates):
        substate = first_substate + tl.arange(0, tile_substates)[None, :]
        slot, present = first_slot[:, None] + substate, substate < size[:, None]
        mass = tl.load(forest.masses + slot, present, 0, volatile=True)
        ratio = log_of_mass(mass) - tl.load(forest.scores + slot, mass > 0, 0.0)
        tl.store(forest.ratios + slot, tl.where(mass > 0, ratio, ABSENT), present)
        total += tl.sum(mass, 1)
    tl.store(forest.items + item * ITEM_FIELDS + MASS, total, item != NO_CHILD)
    return total


@triton.jit
def _hand_down(
    forest: Forest, blocks: Blocks, first_row: tl.tensor,
    parent: tl.tensor, child: tl.tensor, sibling: tl.tensor,
    tile_substates: tl.constexpr, tile_entries: tl.constexpr,
) -> tl.tensor:  # fmt: skip
    """Adds the posteriors of some edges to the substates of one child. Returns them [edge]."""
    above = forest.ratios + item_field(forest, parent, SLOT)
    beside = forest.scores + item_field(forest, sibling, SLOT)
    first_slot, size = item_field(forest, child, SLOT), item_field(forest, child, SIZE)
    total = tl.zeros_like(child)
    for first_substate in range(0, tl.max(size), tile_substates):
        substate = first_substate + tl.arange(0, tile_substates)[None, :]
        slot, row = first_slot[:, None] + substate, first_row[:, None] + substate
        inside = tl.load(forest.scores + slot, substate < size[:, None], ABSENT)
        outside = row_sums(blocks, row, inside > ABSENT, above, beside, True, tile_entries)
        share = to_mass(inside + outside)
        tl.atomic_add(forest.masses + slot, share, share > 0, sem="relaxed")
        total += tl.sum(share, 1)
    return total


@triton.jit
def _vote(
    forest: Forest, blocks: Blocks, edge_count: tl.tensor,
    floor: tl.tensor, say: tl.tensor, same_rule: tl.tensor,
    tile_edges: tl.constexpr, tile_substates: tl.constexpr, tile_entries: tl.constexpr,
) -> None:  # fmt: skip
    """Hands the root's mass down, and changes each edge's vote by its posterior."""
    first = tl.zeros((), tl.int32)
    while first < edge_count:
        tl.debug_barrier()
        edge = first + tl.arange(0, tile_edges)
        parent = parents_in_stage(forest, edge, edge < edge_count, first)
        taken = parent != NO_CHILD
        vote = tl.load(forest.votes + edge, taken)
        mass = _settle_items(forest, parent, tile_substates)
        tl.debug_barrier()
        passing = mass > floor
        left = edge_field(forest, edge, LEFT, passing)
        right = edge_field(forest, edge, RIGHT, passing)
        rule = edge_field(forest, edge, RULE, passing)
        for facing in range(_FACING_LEFT, _FACING_RIGHT + 1):
            first_row = tl.load(blocks.first_rows + rule * FACINGS + facing, passing, 0)
            child = tl.where(facing == _FACING_LEFT, left, right)
            sibling = tl.where(facing == _FACING_LEFT, right, left)
            handed = _hand_down(
                forest, blocks, first_row, parent, child, sibling, tile_substates, tile_entries
            )
            # The edge of a word has no child, and all the mass of its tag.
            mass = tl.where(child != NO_CHILD, handed, mass)
        vote += tl.where(rule == same_rule, 0.0, say * log_of_mass(mass))
        tl.store(forest.votes + edge, tl.where(mass > floor, vote, ABSENT), taken)
        first += tl.sum(taken.to(tl.int32))


@triton.jit
def _compact_items(
    forest: Forest, count: tl.tensor, floor: tl.tensor, tile: tl.constexpr
) -> tl.tensor:
    """Moves up the items whose mass is over `floor`. Each new number stays at the old place."""
    kept = tl.zeros((), tl.int32)
    for first in range(0, count, tile):
        item = first + tl.arange(0, tile)
        old = tl.where(item < count, item, NO_CHILD)
        token, stage = item_field(forest, old, TOKEN), item_field(forest, old, STAGE)
        symbol, stays = item_field(forest, old, SYMBOL), item_field(forest, old, MASS) > floor
        number, kept = append(kept, stays)
        tl.debug_barrier()
        write_items(forest, number, stays, token, stage, symbol)
        numbers = forest.items + item * ITEM_FIELDS + NUMBER
        tl.store(numbers, tl.where(stays, number, _PRUNED), item < count)
    return kept


@triton.jit
def _renumbered(forest: Forest, item: tl.tensor, stays: tl.tensor) -> tuple[tl.tensor, tl.tensor]:
    """The new numbers of some edges' items, and which edges still stay."""
    number = item_field(forest, item, NUMBER)
    return tl.where(item == NO_CHILD, NO_CHILD, number), stays & (number != _PRUNED)


@triton.jit
def _compact_edges(forest: Forest, count: tl.tensor, tile: tl.constexpr) -> tl.tensor:
    kept = tl.zeros((), tl.int32)
    for first in range(0, count, tile):
        edge = first + tl.arange(0, tile)
        vote = tl.load(forest.votes + edge, edge < count, ABSENT)
        stays = vote > ABSENT
        rule = edge_field(forest, edge, RULE, stays)
        parent, stays = _renumbered(forest, edge_field(forest, edge, PARENT, stays), stays)
        left, stays = _renumbered(forest, edge_field(forest, edge, LEFT, stays), stays)
        right, stays = _renumbered(forest, edge_field(forest, edge, RIGHT, stays), stays)
        number, kept = append(kept, stays)
        tl.debug_barrier()
        write_edges(forest, number, stays, parent, rule, left, right, vote)
    return kept


@kernel
def prune_forests(
    storage: Storage, blocks: Blocks, lexicon: WordScores, words: Words,
    floor: tl.int64, say: tl.float32, same_rule: tl.int64, partitions: tl.tensor,
    tile: tl.constexpr,
    tile_edges: tl.constexpr, tile_substates: tl.constexpr, tile_entries: tl.constexpr,
) -> None:  # fmt: skip
    """`Forests.prune`, with the threshold as a mass."""
    sentence, floor, same_rule = tl.program_id(0), floor.to(tl.int32), same_rule.to(tl.int32)
    forest = forest_of(storage, sentence)
    item_count, edge_count = lay_out(storage, forest, blocks, sentence, tile)
    partition = fill_inside(
        forest, blocks, lexicon, words, edge_count, True, tile_edges, tile_substates, tile_entries
    )
    tl.store(partitions + sentence, partition)
    tl.store(forest.masses + ROOT_SLOT, WHOLE_MASS, partition > ABSENT)
    _vote(
        forest, blocks, edge_count, floor, say, same_rule, tile_edges, tile_substates, tile_entries
    )
    tl.debug_barrier()
    item_count = _compact_items(forest, item_count, floor, tile)
    tl.debug_barrier()
    tl.store(forest.counts + EDGE_COUNT, _compact_edges(forest, edge_count, tile))
    tl.store(forest.counts + ITEM_COUNT, item_count)
    tl.atomic_add(forest.counts + ITEMS_KEPT, item_count, sem="relaxed")
