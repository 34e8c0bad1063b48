"""The kernel that finds each forest's best derivation."""

import triton
import triton.language as tl

from torchcky.backends.triton.launching import kernel
from torchcky.backends.triton.reductions import ABSENT, first_best
from torchcky.search.coarse_to_fine.device import protocol
from torchcky.search.coarse_to_fine.device.tables import Blocks, Words, WordScores
from torchcky.search.coarse_to_fine.triton.inside import (
    FACING_PARENT,
    FACINGS,
    ROOT_SLOT,
    fill_inside,
    lay_out,
    row_products,
)
from torchcky.search.coarse_to_fine.triton.storage import (
    LEFT,
    NO_CHILD,
    PARENT,
    RIGHT,
    RULE,
    SLOT,
    STAGE,
    Forest,
    Storage,
    edge_field,
    forest_of,
    item_field,
)

_RULES_PER_WORD = tl.constexpr(protocol.RULES_PER_WORD)


@triton.jit
def _best_children(
    forest: Forest, blocks: Blocks, row: tl.tensor, left: tl.tensor, right: tl.tensor,
    tile: tl.constexpr,
) -> tuple[tl.tensor, tl.tensor]:  # fmt: skip
    """The slots of two items that give the best product in a row of a block."""
    left_slot, right_slot = item_field(forest, left, SLOT), item_field(forest, right, SLOT)
    first, end = tl.load(blocks.offsets + row), tl.load(blocks.offsets + row + 1)
    best, choice = tl.full((), ABSENT, tl.float32), first.to(tl.int64)
    for step in range(first, end, tile):
        entry = step + tl.arange(0, tile)
        products = row_products(
            blocks, entry, entry < end, forest.scores + left_slot, forest.scores + right_slot
        )
        best, choice = first_best(best, choice, products, entry.to(tl.int64))
    return left_slot + tl.load(blocks.ones + choice), right_slot + tl.load(blocks.others + choice)


@kernel
def decode_forests(
    storage: Storage, blocks: Blocks, lexicon: WordScores, words: Words,
    word_starts: tl.tensor, totals: tl.tensor, rules: tl.tensor, tile: tl.constexpr,
    tile_edges: tl.constexpr, tile_substates: tl.constexpr, tile_entries: tl.constexpr,
) -> None:  # fmt: skip
    """`Forests.decode`. A position in `rules` holds its node's slot until the walk reaches it."""
    sentence = tl.program_id(0)
    forest = forest_of(storage, sentence)
    _, edge_count = lay_out(storage, forest, blocks, sentence, tile)
    total = fill_inside(
        forest, blocks, lexicon, words, edge_count, False, tile_edges, tile_substates, tile_entries
    )
    tl.store(totals + sentence, total)
    first_word, parsed = tl.load(word_starts + sentence), total > ABSENT
    length = tl.load(word_starts + sentence + 1) - first_word
    tree = rules + _RULES_PER_WORD * first_word
    tl.store(tree, ROOT_SLOT, parsed)
    for position in range(tl.where(parsed, _RULES_PER_WORD * length - 2, 0)):
        tl.debug_barrier()
        slot = tl.load(tree + position, volatile=True)
        edge = tl.load(forest.masses + slot, volatile=True)
        left, right = edge_field(forest, edge, LEFT, True), edge_field(forest, edge, RIGHT, True)
        rule, parent = edge_field(forest, edge, RULE, True), edge_field(forest, edge, PARENT, True)
        substate = slot - item_field(forest, parent, SLOT)
        row = tl.load(blocks.first_rows + rule * FACINGS + FACING_PARENT) + substate
        left_slot, right_slot = _best_children(forest, blocks, row, left, right, tile)
        after_left = _RULES_PER_WORD * (item_field(forest, left, STAGE) // 2) - 1
        tl.debug_barrier()
        tl.store(tree + position, rule)
        tl.store(tree + position + 1, left_slot, left != NO_CHILD)
        tl.store(tree + position + after_left, right_slot, right != NO_CHILD)
