"""The way up a forest at one level, which pruning and decoding share.

A step takes the next few edges of one stage, and spreads them over [edge, substate, entry].
"""

import triton
import triton.language as tl

from torchcky.backends.triton.reductions import ABSENT, absorb, settle
from torchcky.grammar import grammar
from torchcky.search.coarse_to_fine.device import tables
from torchcky.search.coarse_to_fine.device.tables import Blocks, Words, WordScores
from torchcky.search.coarse_to_fine.triton.storage import (
    EDGE_COUNT,
    ITEM_COUNT,
    ITEM_FIELDS,
    LEFT,
    MASS,
    NO_CHILD,
    PARENT,
    RIGHT,
    RULE,
    SIZE,
    SLOT,
    STAGE,
    SYMBOL,
    TOKEN,
    Forest,
    Storage,
    append,
    edge_field,
    item_field,
    room_of,
)

FACINGS, FACING_PARENT = tl.constexpr(len(tables.FACINGS)), tl.constexpr(grammar.PARENT)
ROOT_SLOT = tl.constexpr(1)
"""Slot 0 holds a score of 1, which stands in for an absent child."""
_LOWEST, _LAST_EDGE = tl.constexpr(-1e30), tl.constexpr(2**31 - 1)


@triton.jit
def lay_out(
    storage: Storage, forest: Forest, blocks: Blocks, sentence: tl.tensor, tile: tl.constexpr
) -> tuple[tl.tensor, tl.tensor]:
    """Gives each item empty slots. Returns the counts of items and edges, or 0 if they overflow."""
    item_count, end = tl.load(forest.counts + ITEM_COUNT), tl.full((), ROOT_SLOT, tl.int32)
    for first in range(0, item_count, tile):
        item = first + tl.arange(0, tile)
        record, present = forest.items + item * ITEM_FIELDS, item < item_count
        size = tl.load(blocks.substates + tl.load(record + SYMBOL, present, 0), present, 0)
        slot, end = append(end, size)
        tl.store(record + SLOT, slot, present)
        tl.store(record + SIZE, size, present)
        tl.store(record + MASS, 0, present)
    fits = end <= room_of(storage.slot_starts, sentence)
    # Even an empty forest has a root slot, to say that there is no tree.
    end = tl.maximum(tl.where(fits, end, 0), ROOT_SLOT + 1)
    for first in range(0, end, tile):
        slot = first + tl.arange(0, tile)
        tl.store(forest.scores + slot, tl.where(slot < ROOT_SLOT, 0.0, ABSENT), slot < end)
        tl.store(forest.masses + slot, 0, slot < end)
    edge_count = tl.load(forest.counts + EDGE_COUNT)
    return tl.where(fits, item_count, 0), tl.where(fits, edge_count, 0)


@triton.jit
def parents_in_stage(
    forest: Forest, edge: tl.tensor, present: tl.tensor, lead: tl.tensor
) -> tl.tensor:
    """The parents of the edges that are `present` and in the stage of `lead`, else `NO_CHILD`."""
    parent = edge_field(forest, edge, PARENT, present)
    stage = item_field(forest, edge_field(forest, lead, PARENT, True), STAGE)
    return tl.where(item_field(forest, parent, STAGE) == stage, parent, NO_CHILD)


@triton.jit
def row_products(
    blocks: Blocks, entry: tl.tensor, present: tl.tensor, one: tl.tensor, other: tl.tensor
) -> tl.tensor:
    """The weights of some entries times their substates' scores in the runs `one` and `other`."""
    entry = tl.where(present, entry, 0)
    products = tl.load(one + tl.load(blocks.ones + entry)) + tl.load(blocks.weights + entry)
    return tl.where(present, products + tl.load(other + tl.load(blocks.others + entry)), ABSENT)


@triton.jit
def row_sums(
    blocks: Blocks, row: tl.tensor, present: tl.tensor, one: tl.tensor, other: tl.tensor,
    summing: tl.constexpr, tile_entries: tl.constexpr,
) -> tl.tensor:  # fmt: skip
    """The sum or the maximum of `row_products` over each `row` [edge, substate] of some blocks."""
    first = tl.load(blocks.offsets + tl.where(present, row, 0))
    size = tl.load(blocks.offsets + tl.where(present, row + 1, 0)) - first
    # Each thread keeps its own running sum, so that the loop needs no exchange between them.
    peak = tl.full((row.shape[0], row.shape[1], tile_entries), _LOWEST, tl.float32)
    total = tl.zeros_like(peak)
    for step in range(0, tl.max(size), tile_entries):
        place = step + tl.arange(0, tile_entries)[None, None, :]
        products = row_products(
            blocks, first[:, :, None] + place, place < size[:, :, None],
            one[:, None, None], other[:, None, None],
        )  # fmt: skip
        highest = tl.maximum(peak, products)
        if summing:
            total = total * tl.exp(peak - highest) + tl.exp(products - highest)
        peak = highest
    best = tl.max(peak, 2)
    score = settle(best, tl.sum(total * tl.exp(peak - best[:, :, None]), 2), summing)
    return tl.where(best > _LOWEST, score, ABSENT)


@triton.jit
def _word_scores(
    forest: Forest, lexicon: WordScores, words: Words, tag: tl.tensor, substate: tl.tensor,
    present: tl.tensor,
) -> tl.tensor:  # fmt: skip
    """[edge, substate], for the items `tag` [edge]. It is 0 where they are `NO_CHILD`."""
    token, runs = item_field(forest, tag, TOKEN), lexicon.runs + item_field(forest, tag, SYMBOL)
    weighted = (tag != NO_CHILD) & (tl.load(words.unweighted + token) == 0)
    present &= weighted[:, None]
    own_run = tl.load(runs + tl.load(words.own + token))
    backoff_run = tl.load(runs + tl.load(words.backoff + token))
    own = tl.load(lexicon.scores + own_run[:, None] + substate, present, 0.0)
    backoff = tl.load(lexicon.scores + backoff_run[:, None] + substate, present, ABSENT)
    backoff += tl.load(lexicon.backoff)
    peak, total = absorb(own, tl.where(own > ABSENT, 1.0, 0.0), backoff[:, None, :], True)
    return settle(peak, total, True)


@triton.jit
def fill_inside(
    forest: Forest, blocks: Blocks, lexicon: WordScores, words: Words, edge_count: tl.tensor,
    summing: tl.constexpr,
    tile_edges: tl.constexpr, tile_substates: tl.constexpr, tile_entries: tl.constexpr,
) -> tl.tensor:  # fmt: skip
    """Fills `scores` and returns the root's. A maximum also takes votes, and notes best edges."""
    end = edge_count
    while end > 0:
        tl.debug_barrier()
        edge = end - 1 - tl.arange(0, tile_edges)
        parent = parents_in_stage(forest, edge, edge >= 0, end - 1)
        taken = parent != NO_CHILD
        left, right = edge_field(forest, edge, LEFT, taken), edge_field(forest, edge, RIGHT, taken)
        lefts = forest.scores + item_field(forest, left, SLOT)
        rights = forest.scores + item_field(forest, right, SLOT)
        rule = edge_field(forest, edge, RULE, taken)
        tag = tl.where(left == NO_CHILD, parent, NO_CHILD)
        first_row = tl.load(blocks.first_rows + rule * FACINGS + FACING_PARENT, taken, 0)
        first_slot, size = item_field(forest, parent, SLOT), item_field(forest, parent, SIZE)
        # Of the edges that share a parent, the first adds up all their terms and alone writes.
        siblings = parent[:, None] == parent[None, :]
        writes = edge == tl.min(tl.where(siblings, edge[None, :], _LAST_EDGE), 1)
        for first_substate in range(0, tl.max(size), tile_substates):
            substate = first_substate + tl.arange(0, tile_substates)[None, :]
            slot, present = first_slot[:, None] + substate, substate < size[:, None]
            row = first_row[:, None] + substate
            terms = row_sums(blocks, row, present, lefts, rights, summing, tile_entries)
            terms += _word_scores(forest, lexicon, words, tag, substate, present)
            if not summing:
                terms += tl.load(forest.votes + edge, taken, 0.0)[:, None]
            terms = tl.where(siblings[:, :, None], terms[None, :, :], ABSENT)
            earlier = tl.load(forest.scores + slot, present, ABSENT)
            peak, total = absorb(earlier, tl.where(earlier > ABSENT, 1.0, 0.0), terms, summing)
            tl.debug_barrier()
            present &= writes[:, None]
            tl.store(forest.scores + slot, settle(peak, total, summing), present)
            if not summing:
                best = tl.where(terms == peak[:, None, :], edge[None, :, None], _LAST_EDGE)
                best = tl.min(best, 1)
                tl.store(forest.masses + slot, best, present & (best != _LAST_EDGE))
        end -= tl.sum(taken.to(tl.int32))
    tl.debug_barrier()
    return tl.load(forest.scores + ROOT_SLOT, volatile=True)
