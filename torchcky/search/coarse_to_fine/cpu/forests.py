"""Walks over forests that need no grammar."""

import numpy as np

from torchcky.grammar.arrays import Booleans, Floats, Integers
from torchcky.jit.compiling import lean_kernel
from torchcky.jit.records import record_at
from torchcky.jit.vectors import peek, poke
from torchcky.search.coarse_to_fine.forest import EDGE, ITEM, NO_ITEM, SAME, Forest


@lean_kernel
def _copy_live(
    forest: Forest,
    keep: Booleans,
    stand_ins: Integers,
    numbers: Integers,
    pruned: Forest,
    sources: Integers,
) -> tuple[int, int]:
    """`stand_ins` and `numbers` are zeroed scratch. They go by item + 1, as do the stand-ins."""
    offsets = forest.offsets
    # Upwards: an item stands for itself, for the only child it has by `SAME`, or (0) for nothing.
    stand_ins[0] = len(stand_ins)
    for item in range(len(forest.items) - 1, -1, -1):
        stand_in = 0
        for edge in range(peek(offsets, item), peek(offsets, item + 1)):
            own = record_at(forest.edges, edge)
            derived = (peek(stand_ins, own.left + 1) > 0) & (peek(stand_ins, own.right + 1) > 0)
            keep[edge] = live = keep[edge] & derived
            only = (stand_in == 0) & (own.rule == SAME)
            stand_in = ((own.left if only else item) + 1) if live else stand_in
        poke(stand_ins, item + 1, stand_in)
    # Downwards: `numbers` first marks the items that are reached, and then renumbers them.
    item_count = edge_count = 0
    for sentence in range(len(forest.roots) - 1):
        pruned.roots[sentence] = item_count
        root, end = forest.roots[sentence], forest.roots[sentence + 1]
        if root == end or not stand_ins[root + 1]:
            continue
        numbers[stand_ins[root + 1]] = 1
        for item in range(root, end):
            if not peek(numbers, item + 1):
                continue
            poke(numbers, item + 1, item_count)
            pruned.items[item_count] = record_at(forest.items, item)
            poke(pruned.offsets, item_count, edge_count)
            item_count += 1
            begin = edge_count
            for edge in range(peek(offsets, item), peek(offsets, item + 1)):
                poke(sources, edge_count, edge)
                edge_count += keep[edge]
            for place in range(begin, edge_count):
                old, new = (
                    record_at(forest.edges, peek(sources, place)),
                    record_at(pruned.edges, place),
                )
                left = 0 if old.left == NO_ITEM else peek(stand_ins, old.left + 1)
                right = 0 if old.right == NO_ITEM else peek(stand_ins, old.right + 1)
                new.rule, new.left, new.right = old.rule, left, right
                poke(numbers, left, 1)
                poke(numbers, right, 1)
    pruned.roots[-1], pruned.offsets[item_count], numbers[0] = item_count, edge_count, NO_ITEM
    for place in range(edge_count):
        new = record_at(pruned.edges, place)
        new.left, new.right = peek(numbers, new.left), peek(numbers, new.right)
    return item_count, edge_count


def prune(forest: Forest, keep: Booleans) -> tuple[Forest, Integers]:
    """The whole trees that the edges `keep` [edge] form, and the old number of each edge left."""
    most = int(np.count_nonzero(keep)) + 1
    pruned = empty_forest(len(forest.roots) - 1, min(most, len(forest.items)), most)
    stand_ins, numbers = np.zeros((2, len(forest.items) + 1), np.int32)
    sources = np.empty(most, np.int32)
    items, edges = _copy_live(forest, keep.copy(), stand_ins, numbers, pruned, sources)
    return cut_to_size(pruned, items, edges), sources[:edges]


def empty_forest(sentences: int, items: int, edges: int) -> Forest:
    roots, offsets = np.empty(sentences + 1, np.int32), np.empty(items + 1, np.int32)
    return Forest(roots, np.empty(items, ITEM), offsets, np.empty(edges, EDGE))


def cut_to_size(forest: Forest, items: int, edges: int) -> Forest:
    return Forest(
        forest.roots, forest.items[:items], forest.offsets[: items + 1], forest.edges[:edges]
    )


@lean_kernel
def _add_up(forest: Forest, scores: Floats, totals: Floats, losses: Floats) -> None:
    for item in range(len(forest.items) - 1, -1, -1):
        best, edges = -np.inf, range(forest.offsets[item], forest.offsets[item + 1])
        for edge in edges:
            own = record_at(forest.edges, edge)
            below = totals[own.left] + totals[own.right]
            losses[edge] = below + (0 if own.rule == SAME else scores[edge])
            best = max(best, losses[edge])
        for edge in edges:
            losses[edge] = best - losses[edge]
        totals[item] = best


def best_sums(forest: Forest, scores: Floats) -> tuple[Floats, Floats]:
    """The highest sum of `scores` [edge] over the rules and words of a tree in a pruned forest.

    Returns the sums [sentence], and how far each edge falls short of its item's best [edge].
    """
    totals, losses = np.zeros(len(forest.items) + 1), np.empty(len(forest.edges))
    _add_up(forest, scores, totals, losses)
    return np.where(np.diff(forest.roots) > 0, totals[forest.roots[:-1]], -np.inf), losses
