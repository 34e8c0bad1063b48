"""The inside pass over a forest, with vectors along the substates of each item."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from torchcky.grammar.arrays import Floats, Integers, offsets_of
from torchcky.jit.compiling import inline, step
from torchcky.jit.records import record_at
from torchcky.jit.vectors import (
    Vector,
    aligned_empty,
    loader,
    maximum,
    multiply_add,
    peek,
    poke,
    splatter,
    store,
    total,
)
from torchcky.search.coarse_to_fine.cpu.scaling import DEAD, exponent_of, power_of_two
from torchcky.search.coarse_to_fine.cpu.tiles import NARROW, WIDE, Tiles
from torchcky.search.coarse_to_fine.forest import SAME, WORD, Forest, Words

Load = Callable[[Floats, int | np.int64], Vector]
load, load_wide, splat = loader(NARROW), loader(WIDE), splatter(NARROW)

# Scores begin with the 1 of `NO_ITEM`, and then a wide vector of zeros.
_ZEROS, _RESERVED = WIDE, 2 * WIDE


class Scores(NamedTuple):
    """`places` and `exponents` are indexed by item + 1, so that `NO_ITEM` has both."""

    places: Integers
    """Where an item's substates lie in `inside` and `outside`, which hold a sentence at a time."""
    exponents: Integers
    inside: Floats
    outside: Floats
    """Scaled so that inside times outside is the posterior."""


def make_scores(tiles: Tiles, forest: Forest) -> Scores:
    ends = offsets_of(tiles.sizes.take(forest.items["symbol"]))[forest.roots]
    size, count = _RESERVED + int(np.diff(ends).max()), len(forest.items) + 1
    inside, outside = aligned_empty(size, np.float32), aligned_empty(size, np.float32)
    inside[:_RESERVED] = outside[:_RESERVED] = 0
    inside[0] = 1
    return Scores(np.zeros(count, np.int64), np.zeros(count, np.int32), inside, outside)


@inline
def children_of(scores: Scores, edge: Any) -> tuple[int, int, int]:
    """The places of an edge's children, and the sum of their exponents."""
    left, right = edge.left + 1, edge.right + 1
    exponent = peek(scores.exponents, left) + peek(scores.exponents, right)
    return peek(scores.places, left), peek(scores.places, right), exponent


@inline
def _add_rule(
    tiles: Tiles,
    inside: Floats,
    rule: int,
    places: tuple[int, int, int],
    factor: np.float32,
    best: bool,
    load_tile: Load,
    lanes: int,
) -> None:
    parent, left, right = places
    for panel in range(peek(tiles.rule_panels, rule), peek(tiles.rule_panels, rule + 1)):
        first, end = record_at(tiles.panels, panel), record_at(tiles.panels, panel + 1)
        weight, target = np.int64(first.weight), parent + first.substate
        # Two accumulators take turns, so that no tile waits for the one before it.
        one = other = load_tile(inside, _ZEROS)
        for tile in range(first.tile, end.tile):
            pair = record_at(tiles.children, tile)
            product = peek(inside, left + pair.left) * peek(inside, right + pair.right)
            weights = load_tile(tiles.weights, weight)
            added = maximum(weights * product, one) if best else multiply_add(weights, product, one)
            one, other, weight = other, added, weight + lanes
        own = load_tile(inside, target)
        if best:
            store(inside, target, maximum(maximum(one, other) * factor, own))
        else:
            store(inside, target, multiply_add(one + other, factor, own))


@step
def fill_inside(
    tiles: Tiles,
    forest: Forest,
    words: Words,
    scores: Scores,
    sentence: int,
    scaled: bool,
    best: bool,
) -> float:
    """The log of the sum over a sentence's derivations or, if `best`, of their maximum."""
    inside, place, root = scores.inside, np.int64(_RESERVED), forest.roots[sentence]
    for item in range(forest.roots[sentence + 1] - 1, root - 1, -1):
        symbol = record_at(forest.items, item).symbol
        size = peek(tiles.sizes, symbol)
        edges = range(peek(forest.offsets, item), peek(forest.offsets, item + 1))
        for offset in range(place, place + size, NARROW):
            store(inside, offset, splat(inside, 0))
            store(scores.outside, offset, splat(inside, 0))
        largest = DEAD // 2
        for edge in edges:
            _, _, exponent = children_of(scores, record_at(forest.edges, edge))
            largest = max(largest, exponent)
        for edge in edges:
            left, right, exponent = children_of(scores, record_at(forest.edges, edge))
            rule, places = record_at(forest.edges, edge).rule, (place, left, right)
            factor = power_of_two(exponent - largest)
            if factor == 0:
                continue
            if rule == WORD:
                token = peek(words.offsets, sentence) + record_at(forest.items, item).first
                begin, end = peek(tiles.columns, symbol), peek(tiles.columns, symbol + 1)
                for column in range(begin, end):
                    score = peek(words.scores, token * words.scores.shape[1] + column)
                    poke(inside, place + column - begin, score)
            elif rule == SAME:
                for offset in range(0, size, NARROW):
                    own, added = load(inside, place + offset), load(inside, left + offset) * factor
                    store(inside, place + offset, maximum(own, added) if best else own + added)
            elif size == NARROW:
                _add_rule(tiles, inside, rule, places, factor, best, load, NARROW)
            else:
                _add_rule(tiles, inside, rule, places, factor, best, load_wide, WIDE)
        sums = splat(inside, 0)
        for offset in range(place, place + size, NARROW):
            sums += load(inside, offset)
        shift = exponent_of(total(sums)) if scaled else 0
        for offset in range(place, place + size, NARROW):
            store(inside, offset, load(inside, offset) * power_of_two(-shift))
        poke(scores.exponents, item + 1, largest + shift if total(sums) > 0 else DEAD)
        poke(scores.places, item + 1, place)
        place += size
    if place == _RESERVED or peek(scores.exponents, root + 1) == DEAD:
        return -np.inf
    fraction = np.float64(peek(inside, peek(scores.places, root + 1)))
    return math.log(fraction) + peek(scores.exponents, root + 1) * math.log(2)
