"""The posteriors of a forest's edges."""

import numpy as np

from torchcky.grammar.arrays import Floats
from torchcky.jit.compiling import inline, lean_kernel
from torchcky.jit.denormals import flush_denormals, restore_denormals
from torchcky.jit.records import record_at
from torchcky.jit.vectors import multiply_add, peek, poke, store, total, where_above
from torchcky.search.coarse_to_fine.cpu.inside import (
    Load,
    Scores,
    children_of,
    fill_inside,
    load,
    load_wide,
    splat,
)
from torchcky.search.coarse_to_fine.cpu.scaling import power_of_two
from torchcky.search.coarse_to_fine.cpu.tiles import NARROW, WIDE, Tiles
from torchcky.search.coarse_to_fine.forest import SAME, WORD, Forest, Words


@inline
def _pass_down(
    tiles: Tiles,
    scores: Scores,
    rule: int,
    places: tuple[int, int, int],
    factor: np.float32,
    load_tile: Load,
    lanes: int,
) -> np.float32:
    """Adds to the outside scores of an edge's children, and returns its posterior."""
    inside, outside, (parent, left, right) = scores.inside, scores.outside, places
    posterior = np.float32(0)
    for panel in range(peek(tiles.rule_panels, rule), peek(tiles.rule_panels, rule + 1)):
        first, end = record_at(tiles.panels, panel), record_at(tiles.panels, panel + 1)
        above = load_tile(outside, parent + first.substate) * factor
        weight = np.int64(first.weight)
        for tile in range(first.tile, end.tile):
            context = total(above * load_tile(tiles.weights, weight))
            pair = record_at(tiles.children, tile)
            one, other = left + pair.left, right + pair.right
            share, below = context * peek(inside, other), peek(inside, one)
            poke(outside, one, peek(outside, one) + share)
            poke(outside, other, peek(outside, other) + context * below)
            posterior += share * below
            weight += lanes
    return posterior


@lean_kernel
def find_posteriors(
    tiles: Tiles,
    forest: Forest,
    words: Words,
    scores: Scores,
    scaled: bool,
    threshold: float,
    totals: Floats,
    posteriors: Floats,
) -> None:
    """Sets `totals` [sentence] and `posteriors` [edge], which comes zeroed."""
    flags, inside, outside = flush_denormals(), scores.inside, scores.outside
    for sentence in range(len(totals)):
        totals[sentence] = fill_inside(tiles, forest, words, scores, sentence, scaled, False)
        if totals[sentence] == -np.inf:
            continue
        root = peek(scores.places, forest.roots[sentence] + 1)
        poke(outside, root, 1 / peek(inside, root))
        for item in range(forest.roots[sentence], forest.roots[sentence + 1]):
            size = peek(tiles.sizes, record_at(forest.items, item).symbol)
            place, masses = peek(scores.places, item + 1), splat(inside, 0)
            for offset in range(place, place + size, NARROW):
                # Nothing bounds the outside score of a substate that cannot be.
                above = where_above(load(inside, offset), 0, load(outside, offset), 0)
                store(outside, offset, above)
                masses = multiply_add(above, load(inside, offset), masses)
            if not total(masses) > threshold:
                continue
            for edge in range(peek(forest.offsets, item), peek(forest.offsets, item + 1)):
                left, right, exponent = children_of(scores, record_at(forest.edges, edge))
                rule, places = record_at(forest.edges, edge).rule, (place, left, right)
                factor = power_of_two(exponent - peek(scores.exponents, item + 1))
                if factor == 0:
                    continue
                if rule == WORD:
                    posterior = total(masses)
                elif rule == SAME:
                    shares = splat(inside, 0)
                    for offset in range(0, size, NARROW):
                        above = load(outside, place + offset) * factor
                        store(outside, left + offset, load(outside, left + offset) + above)
                        shares = multiply_add(above, load(inside, left + offset), shares)
                    posterior = total(shares)
                elif size == NARROW:
                    posterior = _pass_down(tiles, scores, rule, places, factor, load, NARROW)
                else:
                    posterior = _pass_down(tiles, scores, rule, places, factor, load_wide, WIDE)
                poke(posteriors, edge, posterior)
    restore_denormals(flags)
