"""The way down the unsplit chart, which visits only what is likely and leaves a forest."""

from typing import Any

import numpy as np

from torchcky.grammar.arrays import Integers
from torchcky.jit.compiling import inline, lean_kernel, step
from torchcky.jit.denormals import flush_denormals, restore_denormals
from torchcky.jit.records import Records, record_at
from torchcky.jit.vectors import lanes_above, lowest_bit, peek, poke, store
from torchcky.search.coarse_to_fine.cpu.chart import SPANS, Chart, ChartRules
from torchcky.search.coarse_to_fine.cpu.filling import (
    children_product,
    fill_chart,
    load,
    prepare_splits,
    row_of,
    splat,
)
from torchcky.search.coarse_to_fine.forest import LOWER, NO_ITEM, SAME, UPPER, WORD, Forest, Words

SIZES = np.dtype([(name, np.int64) for name in ("items", "edges", "substates")], align=True)
"""Of a forest: the most that it may have, or what it has so far."""


@inline
def _slot(place: int, layer: int) -> int:
    """Where `Chart.numbers` has the item of a place in the chart."""
    return 2 * place + layer


@inline
def _add_edge(forest: Forest, used: Any, rule: int, left: int, right: int) -> None:
    """As `_add_item`, it counts on past the end of the table, but writes no further."""
    edge = record_at(forest.edges, min(used.edges, len(forest.edges) - 1))
    edge.rule, edge.left, edge.right = rule, left, right
    used.edges += 1


@inline
def _add_item(forest: Forest, used: Any, first: int, width: int, symbol: int, layer: int) -> int:
    number = min(used.items, len(forest.items) - 1)
    item = record_at(forest.items, number)
    item.first, item.width, item.symbol, item.layer = first, width, symbol, layer
    poke(forest.offsets, number, used.edges)
    used.items += 1
    return number


@step
def _expand_upper(
    rules: ChartRules,
    chart: Chart,
    forest: Forest,
    used: Any,
    width: int,
    first: int,
    threshold: np.float32,
) -> bool:
    """Hands the upper layer's mass to `lower_mass`. False if there was none."""
    unary, before = rules.unary, used.items
    row, stride = row_of(rules, chart, width, first)
    count = len(rules.order) if width == 1 else rules.phrasal_count
    for index in range(count):
        store(chart.lower_mass, peek(rules.order, index) * SPANS, splat(chart.mass, 0))
    for index in range(count):
        symbol = peek(rules.order, index)
        lanes = lanes_above(load(chart.mass, row + symbol * stride), threshold)
        begin = peek(unary.starts, symbol)
        end = peek(unary.starts, symbol + 1) if width == 1 else peek(unary.phrasal_ends, symbol)
        while lanes:
            lane = lowest_bit(lanes)
            lanes &= lanes - 1
            place = row + symbol * stride + lane
            item = _add_item(forest, used, first + lane, width, symbol, UPPER)
            poke(chart.numbers, _slot(place, UPPER), item)
            ratio = peek(chart.mass, place) / peek(chart.upper, place)
            for rule in range(begin - 1, end):
                number, child, weight = SAME, symbol, np.float32(1)
                if rule >= begin:
                    number, child = peek(unary.numbers, rule), record_at(unary.children, rule).left
                    weight = peek(unary.weights, rule)
                below = row + child * stride + lane
                share = ratio * weight * peek(chart.lower, below)
                if share > threshold:
                    _add_edge(forest, used, number, _slot(below, LOWER), NO_ITEM)
                    slot = child * SPANS + lane
                    poke(chart.lower_mass, slot, peek(chart.lower_mass, slot) + share)
    return used.items > before


@inline
def _add_splits(
    rules: ChartRules,
    chart: Chart,
    forest: Forest,
    used: Any,
    width: int,
    word: int,
    rule: int,
    ratio: np.float32,
    threshold: np.float32,
) -> None:
    binary, upper, mass = rules.binary, chart.upper, chart.mass
    left, right = record_at(binary.children, rule).left, record_at(binary.children, rule).right
    number, ratio = peek(binary.numbers, rule), ratio * peek(binary.weights, rule)
    begin = 1 if rules.phrasal[right] else width - 1
    for split in range(begin, width if rules.phrasal[left] else 2):
        row, stride = row_of(rules, chart, split, word)
        one = row + left * stride
        row, stride = row_of(rules, chart, width - split, word + split)
        other = row + right * stride
        factor = peek(chart.factors, split * SPANS + (word & (SPANS - 1)))
        share = peek(upper, one) * factor * peek(upper, other) * ratio
        if share > threshold:
            _add_edge(forest, used, number, _slot(one, UPPER), _slot(other, UPPER))
            poke(mass, one, peek(mass, one) + share)
            poke(mass, other, peek(mass, other) + share)


@step
def _expand_lower(
    rules: ChartRules,
    chart: Chart,
    forest: Forest,
    used: Any,
    width: int,
    first: int,
    threshold: np.float32,
) -> None:
    binary = rules.binary
    row, stride = row_of(rules, chart, width, first)
    if width > 1:
        prepare_splits(rules, chart, width, first)
        pairs = len(rules.pair_rights)
        stored = (chart.bases[width] + first) * pairs
        for pair in range(pairs):
            store(chart.work, (1 + pair) * SPANS, load(chart.pairs, stored + pair * SPANS))
    for index in range(len(rules.order) if width == 1 else rules.phrasal_count):
        symbol = peek(rules.order, index)
        masses = load(chart.lower_mass, symbol * SPANS)
        lanes = lanes_above(masses, threshold)
        if not lanes:
            continue
        # Few rules reach the threshold even summed over splits, and vectors find those few.
        ratios, hits = masses / load(chart.lower, row + symbol * stride), 0
        end = binary.starts[symbol + 1] if width == 2 else binary.phrasal_ends[symbol]
        for rule in range(binary.starts[symbol], end if width > 1 else 0):
            shares = children_product(rules, chart, rule) * peek(binary.weights, rule) * ratios
            above = lanes_above(shares, threshold)
            poke(chart.hits, hits, rule << SPANS | above)
            hits += above != 0
        while lanes:
            lane = lowest_bit(lanes)
            lanes &= lanes - 1
            word, place = first + lane, row + symbol * stride + lane
            item = _add_item(forest, used, word, width, symbol, LOWER)
            poke(chart.numbers, _slot(place, LOWER), item)
            if width == 1:
                _add_edge(forest, used, WORD, NO_ITEM, NO_ITEM)
            ratio = peek(chart.lower_mass, symbol * SPANS + lane) / peek(chart.lower, place)
            for hit in range(hits):
                if peek(chart.hits, hit) >> lane & 1:
                    rule = peek(chart.hits, hit) >> SPANS
                    _add_splits(rules, chart, forest, used, width, word, rule, ratio, threshold)


@lean_kernel
def seed_forest(
    rules: ChartRules,
    chart: Chart,
    words: Words,
    threshold: float,
    scaled: bool,
    substates: Integers,
    rooms: Records,
    forest: Forest,
    used: Any,
) -> None:
    """Hands posterior mass down each sentence's inside chart, from 1 at the upper root.

    An item with a mass over `threshold` joins the forest, and shares its mass among its edges in
    proportion to their inside scores. An edge whose share is over `threshold` joins too, and adds
    that share to the mass of each child. Items may be left without edges.

    A sentence that outgrows its `rooms` [sentence], in which an item counts as its `substates`
    [symbol], starts again at a higher threshold. `forest` has one item and one edge to spare, and
    `used` counts those of the batch.
    """
    flags = flush_denormals()
    for sentence in range(len(rooms)):
        scores = words.scores[words.offsets[sentence] : words.offsets[sentence + 1]]
        length, floor = len(scores), np.float32(threshold)
        items, edges, room = used.items, used.edges, rooms[sentence]
        forest.roots[sentence] = items
        fill_chart(rules, chart, scores, scaled)
        row, stride = row_of(rules, chart, length, 0)
        root = row + rules.start * stride
        if not ((length == 1 or rules.phrasal[rules.start]) and chart.upper[root] > 0):
            continue
        chart.mass[root], width, cost = 1, length, 0
        while width:
            before = used.items
            for first in range(0, length - width + 1, SPANS):
                if _expand_upper(rules, chart, forest, used, width, first, floor):
                    _expand_lower(rules, chart, forest, used, width, first, floor)
            for item in range(before, min(used.items, len(forest.items))):
                cost += peek(substates, record_at(forest.items, item).symbol)
            width -= 1
            too_many = used.items - items > room.items or used.edges - edges > room.edges
            if too_many or cost > room.substates:
                used.items, used.edges, floor = items, edges, np.float32(4 * floor + 1e-12)
                for place in range(row + len(rules.order) * stride):
                    poke(chart.mass, place, 0)
                chart.mass[root], width, cost = 1, length, 0
        # Edges came before their children were items, and hold slots of `numbers` until now.
        for number in range(edges, used.edges):
            edge = record_at(forest.edges, number)
            edge.left = NO_ITEM if edge.left == NO_ITEM else peek(chart.numbers, edge.left)
            edge.right = NO_ITEM if edge.right == NO_ITEM else peek(chart.numbers, edge.right)
    forest.roots[-1] = used.items
    forest.offsets[used.items] = used.edges
    restore_denormals(flags)
