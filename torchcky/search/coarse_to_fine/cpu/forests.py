"""Walks over forests that need no grammar. They run on the host, whichever backend weighs edges."""

import numpy as np

from torchcky.grammar.arrays import Booleans, Floats, Integers
from torchcky.jit.compiling import lean_kernel
from torchcky.jit.vectors import peek, poke
from torchcky.search.coarse_to_fine.protocol import LEFT, NO_ITEM, RIGHT, RULE, SAME, Forest


@lean_kernel
def _copy_live(
    forest: Forest, keep: Booleans, standing: Integers, pruned: Forest, sources: Integers
) -> tuple[int, int]:
    """`standing` [2, item + 1] is zeroed scratch, indexed from `NO_ITEM`."""
    edges, offsets, stand_ins, numbers = forest.edges, forest.offsets, standing[0], standing[1]
    # Upwards: an item stands for itself, for the only child it has by `SAME`, or (0) for nothing.
    stand_ins[0] = len(stand_ins)
    for item in range(len(forest.items) - 1, -1, -1):
        stand_in = 0
        for edge in range(peek(offsets, item), peek(offsets, item + 1)):
            left, right = peek(edges, 3 * edge + LEFT), peek(edges, 3 * edge + RIGHT)
            live = keep[edge] & (peek(stand_ins, left + 1) > 0) & (peek(stand_ins, right + 1) > 0)
            keep[edge] = live
            only = (stand_in == 0) & (peek(edges, 3 * edge + RULE) == SAME)
            stand_in = ((left if only else item) + 1) if live else stand_in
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
            for column in range(4):
                poke(pruned.items, 4 * item_count + column, peek(forest.items, 4 * item + column))
            poke(pruned.offsets, item_count, edge_count)
            item_count += 1
            begin = edge_count
            for edge in range(peek(offsets, item), peek(offsets, item + 1)):
                poke(sources, edge_count, edge)
                edge_count += keep[edge]
            for place in range(begin, edge_count):
                edge = peek(sources, place)
                poke(pruned.edges, 3 * place + RULE, peek(edges, 3 * edge + RULE))
                for side in (LEFT, RIGHT):
                    child = peek(edges, 3 * edge + side)
                    child = 0 if child == NO_ITEM else peek(stand_ins, child + 1)
                    poke(pruned.edges, 3 * place + side, child)
                    poke(numbers, child, 1)
    pruned.roots[-1], pruned.offsets[item_count], numbers[0] = item_count, edge_count, NO_ITEM
    for place in range(edge_count):
        for side in (LEFT, RIGHT):
            poke(
                pruned.edges, 3 * place + side, peek(numbers, peek(pruned.edges, 3 * place + side))
            )
    return item_count, edge_count


def prune(forest: Forest, keep: Booleans) -> tuple[Forest, Integers]:
    """The whole trees that the edges `keep` [edge] form, and the old number of each edge left."""
    most = int(np.count_nonzero(keep)) + 1
    pruned = Forest(
        np.empty_like(forest.roots),
        np.empty((min(most, len(forest.items)), 4), np.int32),
        np.empty(min(most, len(forest.items)) + 1, np.int32),
        np.empty((most, 3), np.int32),
    )
    sources, standing = np.empty(most, np.int32), np.zeros((2, len(forest.items) + 1), np.int32)
    items, edges = _copy_live(forest, keep.copy(), standing, pruned, sources)
    return cut_to_size(pruned, items, edges), sources[:edges]


def cut_to_size(forest: Forest, items: int, edges: int) -> Forest:
    return Forest(
        forest.roots, forest.items[:items], forest.offsets[: items + 1], forest.edges[:edges]
    )


@lean_kernel
def _add_up(forest: Forest, scores: Floats, totals: Floats, losses: Floats) -> None:
    for item in range(len(forest.items) - 1, -1, -1):
        best, edges = -np.inf, range(forest.offsets[item], forest.offsets[item + 1])
        for edge in edges:
            below = totals[forest.edges[edge, LEFT]] + totals[forest.edges[edge, RIGHT]]
            losses[edge] = below + (0 if forest.edges[edge, RULE] == SAME else scores[edge])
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
