"""The way down the unsplit chart, which visits only what is likely and leaves a forest."""

import numpy as np

from torchcky.grammar.arrays import Integers
from torchcky.jit.compiling import inline, lean_kernel, step
from torchcky.jit.denormals import flush_denormals, restore_denormals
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
from torchcky.search.coarse_to_fine.protocol import (
    LEFT,
    NO_ITEM,
    RIGHT,
    SAME,
    SYMBOL,
    WORD,
    Forest,
    Words,
)

_ITEMS, _EDGES, _COST = range(3)
"""Places in a sentence's room. `used` counts the first two over the whole batch."""
_NO_CHILD = np.int64(NO_ITEM)


@inline
def _append(table: Integers, used: Integers, counter: int, row: tuple[int, ...]) -> int:
    """Adds an item or an edge. It counts on past the end of the table, but writes no further."""
    place = min(peek(used, counter), len(table) - 1)
    for column in range(len(row)):
        poke(table, len(row) * place + column, row[column])
    poke(used, counter, peek(used, counter) + 1)
    return place


@inline
def _add_item(forest: Forest, used: Integers, row: tuple[int, int, int, int]) -> int:
    item = _append(forest.items, used, _ITEMS, row)
    poke(forest.offsets, item, peek(used, _EDGES))
    return item


@step
def _expand_unary(
    rules: ChartRules,
    chart: Chart,
    forest: Forest,
    used: Integers,
    width: int,
    first: int,
    threshold: np.float32,
) -> bool:
    """Hands the mass of layer 1 to `plain_mass`. False if there was none."""
    unary, before = rules.unary, used[_ITEMS]
    row, stride = row_of(rules, chart, width, first)
    count = len(rules.order) if width == 1 else rules.wide_count
    for index in range(count):
        store(chart.plain_mass, peek(rules.order, index) * SPANS, splat(chart.mass, 0))
    for index in range(count):
        symbol = peek(rules.order, index)
        lanes = lanes_above(load(chart.mass, row + symbol * stride), threshold)
        begin = peek(unary.starts, symbol)
        end = peek(unary.starts, symbol + 1) if width == 1 else peek(unary.wide_ends, symbol)
        while lanes:
            lane = lowest_bit(lanes)
            lanes &= lanes - 1
            place = row + symbol * stride + lane
            poke(
                chart.numbers,
                2 * place + 1,
                _add_item(forest, used, (first + lane, width, symbol, np.int64(1))),
            )
            ratio = peek(chart.mass, place) / peek(chart.top, place)
            for rule in range(begin - 1, end):
                number, child, weight = SAME, symbol, np.float32(1)
                if rule >= begin:
                    number, child = peek(unary.numbers, rule), peek(unary.children, 2 * rule)
                    weight = peek(unary.weights, rule)
                below = row + child * stride + lane
                share = ratio * weight * peek(chart.plain, below)
                if share > threshold:
                    _append(forest.edges, used, _EDGES, (number, 2 * below, _NO_CHILD))
                    slot = child * SPANS + lane
                    poke(chart.plain_mass, slot, peek(chart.plain_mass, slot) + share)
    return used[_ITEMS] > before


@inline
def _add_splits(
    rules: ChartRules,
    chart: Chart,
    forest: Forest,
    used: Integers,
    width: int,
    word: int,
    rule: int,
    ratio: np.float32,
    threshold: np.float32,
) -> None:
    binary, top, mass = rules.binary, chart.top, chart.mass
    left, right = peek(binary.children, 2 * rule), peek(binary.children, 2 * rule + 1)
    number, ratio = np.int64(peek(binary.numbers, rule)), ratio * peek(binary.weights, rule)
    begin = 1 if rules.is_wide[right] else width - 1
    for split in range(begin, width if rules.is_wide[left] else 2):
        row, stride = row_of(rules, chart, split, word)
        one = row + left * stride
        row, stride = row_of(rules, chart, width - split, word + split)
        other = row + right * stride
        factor = peek(chart.factors, split * SPANS + (word & (SPANS - 1)))
        share = peek(top, one) * factor * peek(top, other) * ratio
        if share > threshold:
            _append(forest.edges, used, _EDGES, (number, 2 * one + 1, 2 * other + 1))
            poke(mass, one, peek(mass, one) + share)
            poke(mass, other, peek(mass, other) + share)


@step
def _expand_plain(
    rules: ChartRules,
    chart: Chart,
    forest: Forest,
    used: Integers,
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
    for index in range(len(rules.order) if width == 1 else rules.wide_count):
        symbol = peek(rules.order, index)
        masses = load(chart.plain_mass, symbol * SPANS)
        lanes = lanes_above(masses, threshold)
        if not lanes:
            continue
        # Few rules reach the threshold even summed over splits, and vectors find those few.
        ratios, hits = masses / load(chart.plain, row + symbol * stride), 0
        end = binary.starts[symbol + 1] if width == 2 else binary.wide_ends[symbol]
        for rule in range(binary.starts[symbol], end if width > 1 else 0):
            shares = children_product(rules, chart, rule) * peek(binary.weights, rule) * ratios
            above = lanes_above(shares, threshold)
            poke(chart.hits, hits, rule << SPANS | above)
            hits += above != 0
        while lanes:
            lane = lowest_bit(lanes)
            lanes &= lanes - 1
            word, place = first + lane, row + symbol * stride + lane
            poke(
                chart.numbers,
                2 * place,
                _add_item(forest, used, (word, width, symbol, np.int64(0))),
            )
            if width == 1:
                _append(forest.edges, used, _EDGES, (np.int64(WORD), _NO_CHILD, _NO_CHILD))
            ratio = peek(chart.plain_mass, symbol * SPANS + lane) / peek(chart.plain, place)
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
    costs: Integers,
    rooms: Integers,
    forest: Forest,
    used: Integers,
) -> None:
    """Fills `forest`, which has room for one item and one edge more than `rooms` allows.

    `rooms` [sentence, 3] limits a sentence's items, its edges, and its items' `costs` [symbol].
    A sentence that outgrows them starts its way down again, at a higher threshold.
    """
    flags = flush_denormals()
    for sentence in range(len(rooms)):
        scores = words.scores[words.offsets[sentence] : words.offsets[sentence + 1]]
        length, floor = len(scores), np.float32(threshold)
        items, edges, room = used[_ITEMS], used[_EDGES], rooms[sentence]
        forest.roots[sentence] = items
        fill_chart(rules, chart, scores, scaled)
        row, stride = row_of(rules, chart, length, 0)
        root = row + rules.start * stride
        if not ((length == 1 or rules.is_wide[rules.start]) and chart.top[root] > 0):
            continue
        chart.mass[root], width, cost = 1, length, 0
        while width:
            before = used[_ITEMS]
            for first in range(0, length - width + 1, SPANS):
                if _expand_unary(rules, chart, forest, used, width, first, floor):
                    _expand_plain(rules, chart, forest, used, width, first, floor)
            for item in range(before, min(used[_ITEMS], len(forest.items))):
                cost += peek(costs, peek(forest.items, 4 * item + SYMBOL))
            width -= 1
            too_many = used[_ITEMS] - items > room[_ITEMS] or used[_EDGES] - edges > room[_EDGES]
            if too_many or cost > room[_COST]:
                used[_ITEMS], used[_EDGES], floor = items, edges, np.float32(4 * floor + 1e-12)
                for place in range(row + len(rules.order) * stride):
                    poke(chart.mass, place, 0)
                chart.mass[root], width, cost = 1, length, 0
        # Edges came before their children were items, and hold places in `numbers` until now.
        for edge in range(edges, used[_EDGES]):
            for side in (LEFT, RIGHT):
                place = peek(forest.edges, 3 * edge + side)
                if place != NO_ITEM:
                    poke(forest.edges, 3 * edge + side, peek(chart.numbers, place))
    forest.roots[len(rooms)] = used[_ITEMS]
    forest.offsets[used[_ITEMS]] = used[_EDGES]
    restore_denormals(flags)
