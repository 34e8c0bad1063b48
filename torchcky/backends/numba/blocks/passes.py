"""Inside and outside passes over a forest, with vectors along the substates of each item."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from torchcky.backends.block_protocol import (
    FIRST,
    LEFT,
    RIGHT,
    RULE,
    SAME,
    SYMBOL,
    WORD,
    Forest,
    Words,
)
from torchcky.backends.numba.blocks.scaling import DEAD, exponent_of, power_of_two
from torchcky.backends.numba.blocks.tiles import MEDIUM, NARROW, WIDE, Tiles
from torchcky.backends.numba.compiling import inline, lean_kernel, step
from torchcky.backends.numba.vectors import (
    Vector,
    flush_denormals,
    loader,
    maximum,
    multiply_add,
    peek,
    poke,
    restore_denormals,
    splatter,
    store,
    total,
    where_above,
)
from torchcky.grammar.arrays import Floats, Integers

_Load = Callable[[Floats, int], Vector]
_load_narrow, _load_medium, _load_wide = loader(NARROW), loader(MEDIUM), loader(WIDE)
_splat = splatter(NARROW)

RESERVED = 2 * WIDE
"""Scores begin with the 1 of `NO_ITEM` and a vector of zeros."""
_ZEROS = WIDE


class Scores(NamedTuple):
    """Work space. `places` and `exponents` are indexed by item + 1, and `NO_ITEM` scores 1."""

    places: Integers
    """Where an item's substates lie in `inside` and `outside`, which hold a sentence at a time."""
    exponents: Integers
    inside: Floats
    outside: Floats
    """Scaled so that inside times outside is the posterior."""


@inline
def children_of(forest: Forest, scores: Scores, edge: int) -> tuple[int, int, int]:
    """The places of an edge's children, and the sum of their exponents."""
    left, right = peek(forest.edges, 3 * edge + LEFT) + 1, peek(forest.edges, 3 * edge + RIGHT) + 1
    exponent = peek(scores.exponents, left) + peek(scores.exponents, right)
    return peek(scores.places, left), peek(scores.places, right), exponent


@inline
def tile_product(tiles: Tiles, inside: Floats, tile: int, left: int, right: int) -> np.float32:
    first = peek(inside, left + peek(tiles.children, 2 * tile))
    return first * peek(inside, right + peek(tiles.children, 2 * tile + 1))


@inline
def _add_edge(
    tiles: Tiles,
    scores: Scores,
    rule: int,
    places: tuple[int, int, int],
    factor: np.float32,
    best: bool,
    load: _Load,
    lanes: int,
) -> None:
    inside, weights, (parent, left, right) = scores.inside, tiles.weights, places
    for panel in range(peek(tiles.rule_panels, rule), peek(tiles.rule_panels, rule + 1)):
        tile, end = peek(tiles.panels, 3 * panel), peek(tiles.panels, 3 * panel + 3)
        weight, target = (
            peek(tiles.panels, 3 * panel + 1),
            parent + peek(tiles.panels, 3 * panel + 2),
        )
        one = other = load(inside, _ZEROS)
        while tile < end:
            product = tile_product(tiles, inside, tile, left, right)
            # Two accumulators take turns, so that no tile waits for the one before it.
            if best:
                one, other = other, maximum(load(weights, weight) * product, one)
            else:
                one, other = other, multiply_add(load(weights, weight), product, one)
            tile, weight = tile + 1, weight + lanes
        if best:
            store(inside, target, maximum(maximum(one, other) * factor, load(inside, target)))
        else:
            store(inside, target, multiply_add(one + other, factor, load(inside, target)))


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
    inside, place = scores.inside, RESERVED
    root = forest.roots[sentence]
    for item in range(forest.roots[sentence + 1] - 1, root - 1, -1):
        symbol = peek(forest.items, 4 * item + SYMBOL)
        size = peek(tiles.sizes, symbol)
        begin, end = peek(forest.offsets, item), peek(forest.offsets, item + 1)
        for offset in range(place, place + size, NARROW):
            store(inside, offset, _splat(inside, 0))
            store(scores.outside, offset, _splat(inside, 0))
        largest = DEAD // 2
        for edge in range(begin, end):
            largest = max(largest, children_of(forest, scores, edge)[2])
        for edge in range(begin, end):
            left, right, exponent = children_of(forest, scores, edge)
            rule, factor = peek(forest.edges, 3 * edge + RULE), power_of_two(exponent - largest)
            if factor == 0:
                continue
            if rule == WORD:
                token = words.offsets[sentence] + peek(forest.items, 4 * item + FIRST)
                row = token * words.scores.shape[1] + tiles.columns[symbol]
                for substate in range(tiles.columns[symbol + 1] - tiles.columns[symbol]):
                    poke(inside, place + substate, peek(words.scores, row + substate))
            elif rule == SAME:
                for offset in range(0, size, NARROW):
                    own = _load_narrow(inside, place + offset)
                    added = _load_narrow(inside, left + offset) * factor
                    store(inside, place + offset, maximum(own, added) if best else own + added)
            elif size == NARROW:
                _add_edge(
                    tiles, scores, rule, (place, left, right), factor, best, _load_narrow, NARROW
                )
            elif size == MEDIUM:
                _add_edge(
                    tiles, scores, rule, (place, left, right), factor, best, _load_medium, MEDIUM
                )
            else:
                _add_edge(tiles, scores, rule, (place, left, right), factor, best, _load_wide, WIDE)
        sums = _splat(inside, 0)
        for offset in range(place, place + size, NARROW):
            sums += _load_narrow(inside, offset)
        shift = exponent_of(total(sums)) if scaled else 0
        for offset in range(place, place + size, NARROW):
            store(inside, offset, _load_narrow(inside, offset) * power_of_two(-shift))
        poke(scores.exponents, item + 1, largest + shift if total(sums) > 0 else DEAD)
        poke(scores.places, item + 1, place)
        place += size
    if place == RESERVED or scores.exponents[root + 1] == DEAD:
        return -np.inf
    scaled_score = np.float64(inside[scores.places[root + 1]])
    return math.log(scaled_score) + scores.exponents[root + 1] * math.log(2)


@inline
def _pass_down(
    tiles: Tiles,
    scores: Scores,
    rule: int,
    places: tuple[int, int, int],
    factor: np.float32,
    load: _Load,
    lanes: int,
) -> np.float32:
    """Adds to the outside scores of an edge's children, and returns its posterior."""
    inside, outside, (parent, left, right) = scores.inside, scores.outside, places
    posterior = np.float32(0)
    for panel in range(peek(tiles.rule_panels, rule), peek(tiles.rule_panels, rule + 1)):
        above = load(outside, parent + peek(tiles.panels, 3 * panel + 2)) * factor
        weight = peek(tiles.panels, 3 * panel + 1)
        for tile in range(peek(tiles.panels, 3 * panel), peek(tiles.panels, 3 * panel + 3)):
            context = total(above * load(tiles.weights, weight))
            one = left + peek(tiles.children, 2 * tile)
            other = right + peek(tiles.children, 2 * tile + 1)
            share = context * peek(inside, other)
            poke(outside, one, peek(outside, one) + share)
            poke(outside, other, peek(outside, other) + context * peek(inside, one))
            posterior += share * peek(inside, one)
            weight += lanes
    return posterior


@step
def _fill_outside(
    tiles: Tiles, forest: Forest, scores: Scores, sentence: int, threshold: float, found: Floats
) -> None:
    inside, outside, root = scores.inside, scores.outside, forest.roots[sentence]
    outside[scores.places[root + 1]] = 1 / inside[scores.places[root + 1]]
    for item in range(root, forest.roots[sentence + 1]):
        size = peek(tiles.sizes, peek(forest.items, 4 * item + SYMBOL))
        place, masses = peek(scores.places, item + 1), _splat(inside, 0)
        for offset in range(place, place + size, NARROW):
            below = _load_narrow(inside, offset)
            # Nothing bounds the outside score of a substate that cannot be.
            above = where_above(below, 0, _load_narrow(outside, offset), 0)
            store(outside, offset, above)
            masses = multiply_add(above, below, masses)
        if not total(masses) > threshold:
            continue
        for edge in range(peek(forest.offsets, item), peek(forest.offsets, item + 1)):
            left, right, exponent = children_of(forest, scores, edge)
            rule, places = peek(forest.edges, 3 * edge + RULE), (place, left, right)
            factor = power_of_two(exponent - peek(scores.exponents, item + 1))
            if factor == 0:
                continue
            if rule == WORD:
                posterior = total(masses)
            elif rule == SAME:
                shares = _splat(inside, 0)
                for offset in range(0, size, NARROW):
                    above = _load_narrow(outside, place + offset) * factor
                    store(outside, left + offset, _load_narrow(outside, left + offset) + above)
                    shares = multiply_add(above, _load_narrow(inside, left + offset), shares)
                posterior = total(shares)
            elif size == NARROW:
                posterior = _pass_down(tiles, scores, rule, places, factor, _load_narrow, NARROW)
            elif size == MEDIUM:
                posterior = _pass_down(tiles, scores, rule, places, factor, _load_medium, MEDIUM)
            else:
                posterior = _pass_down(tiles, scores, rule, places, factor, _load_wide, WIDE)
            poke(found, edge, posterior)


@lean_kernel
def weigh_edges(
    tiles: Tiles,
    forest: Forest,
    words: Words,
    scores: Scores,
    scaled: bool,
    best: bool,
    threshold: float,
    totals: Floats,
    found: Floats,
) -> None:
    """Sets `totals` [sentence], and in `found` [edge] the posteriors or 1 along the best tree."""
    flags = flush_denormals()
    for sentence in range(len(totals)):
        totals[sentence] = fill_inside(tiles, forest, words, scores, sentence, scaled, best)
        if totals[sentence] == -np.inf:
            continue
        if best:
            _trace_best(tiles, forest, scores, sentence, found)
        else:
            _fill_outside(tiles, forest, scores, sentence, threshold, found)
    restore_denormals(flags)


@step
def _trace_best(tiles: Tiles, forest: Forest, scores: Scores, sentence: int, found: Floats) -> None:
    """The substates on the best derivation are marked with an outside score of 1."""
    inside, outside, root = scores.inside, scores.outside, forest.roots[sentence]
    outside[scores.places[root + 1]] = 1
    for item in range(root, forest.roots[sentence + 1]):
        size, place = tiles.sizes[forest.items[item, SYMBOL]], scores.places[item + 1]
        substate = 0
        while substate < size and not outside[place + substate]:
            substate += 1
        if substate == size:
            continue
        best, best_edge, best_left, best_right = 0.0, forest.offsets[item], 0, 0
        for edge in range(forest.offsets[item], forest.offsets[item + 1]):
            left, right, exponent = children_of(forest, scores, edge)
            rule = forest.edges[edge, RULE]
            factor = np.float64(power_of_two(exponent - scores.exponents[item + 1]))
            if rule == SAME and factor * inside[left + substate] > best:
                best, best_edge, best_left = factor * inside[left + substate], edge, left + substate
            if rule < 0:
                continue
            for panel in range(tiles.rule_panels[rule], tiles.rule_panels[rule + 1]):
                lane, first = substate - tiles.panels[panel, 2], tiles.panels[panel, 0]
                for tile in range(first, tiles.panels[panel + 1, 0] if 0 <= lane < WIDE else first):
                    weight = tiles.panels[panel, 1] + (tile - first) * min(size, WIDE) + lane
                    score = (
                        factor
                        * tiles.weights[weight]
                        * tile_product(tiles, inside, tile, left, right)
                    )
                    if score > best:
                        best, best_edge = score, edge
                        best_left = left + tiles.children[tile, 0]
                        best_right = right + tiles.children[tile, 1]
        found[best_edge] = outside[best_left] = outside[best_right] = 1
