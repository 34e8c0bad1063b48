"""The first pass: the grammar loop over 16-bit costs, which fit twice as many to a vector.

A cost is a negated log weight, scaled and rounded down, and sums saturate. So an item's cost is
never above its true one.
"""

from typing import NamedTuple

import numpy as np

from torchcky.backends.cpu.cky import steps
from torchcky.backends.cpu.cky.chart import Chart, Inputs, span_of, widest_of
from torchcky.backends.cpu.cky.semirings import Costs
from torchcky.backends.cpu.cky.tables import BinaryRules, UnaryRules
from torchcky.grammar.arrays import Floats, Integers
from torchcky.jit.compiling import lean_kernel, step
from torchcky.jit.vectors import (
    LANES,
    finish_stores,
    halves_add,
    halves_minimum,
    halves_subtract,
    load,
    splat,
    store,
    store_uncached,
)

DEAD = 0xFFFF
BOTH = 0x10001
"""A number times this is in both halves of a lane."""


class TileRules(NamedTuple):
    binary: BinaryRules
    symbol_count: int


@lean_kernel
def round_words(tag_scores: Floats, scale: float, shifts: Floats, costs: Integers) -> None:
    """Sets `costs` [pair, position, tag], each against the best tag of its word.

    `shifts` [sentence] gains those best scores. A lone last sentence is paired with a dead one.
    """
    for sentence in range(2 * len(costs)):
        for position in range(costs.shape[1]):
            words = tag_scores[min(sentence, len(shifts) - 1), position]
            best, pair = -np.inf, costs[sentence >> 1, position]
            for tag in range(len(words) if sentence < len(shifts) else 0):
                best = max(best, words[tag])
            for tag in range(len(words)):
                cost = int(min((best - words[tag]) * scale, DEAD)) if best > -np.inf else DEAD
                pair[tag] = pair[tag] | cost << 16 if sentence & 1 else cost
            if best > -np.inf:
                shifts[sentence] += best


@step
def _keep_and_count(
    chart: Chart, tile: int, width: int, symbol_count: int, edges: Integers
) -> None:
    """The last column of a stored cell is the least cost in it."""
    cell, stored = steps.cell_at(chart, width), steps.stored_at(chart, tile, width)
    dead, least = splat(chart.cells, 0), splat(chart.cells, DEAD * BOTH)
    for column in range(symbol_count):
        item = load(chart.cells, cell + column * LANES)
        store_uncached(chart.items, stored + column * LANES, item)
        dead = halves_add(dead, halves_subtract(item, (DEAD - 1) * BOTH))
        least = halves_minimum(least, item)
    store(chart.cells, cell + (chart.columns - 1) * LANES, least)
    for column in range(chart.symbol_count, chart.columns):
        item = load(chart.cells, cell + column * LANES)
        store_uncached(chart.items, stored + column * LANES, item)
    store(chart.members, 0, dead)
    for lane in range(LANES):
        pair = span_of(chart, tile, lane)[0]
        edges[2 * pair] += symbol_count - (chart.members[lane] & DEAD)
        edges[2 * pair + 1] += symbol_count - (chart.members[lane] >> 16)


@lean_kernel
def fill_costs(
    chart: Chart,
    inputs: Inputs,
    first: TileRules,
    later: TileRules,
    unary: UnaryRules,
    edges: Integers,
) -> None:
    """Each sentence of `chart` and `inputs` is a pair; `edges` has a count for each of the two."""
    semiring = Costs(DEAD * BOTH, 0)
    for tile in range(len(chart.tile_offsets) - 2, -1, -1):
        rules, symbol_count = later if tile else first
        for width in range(1, widest_of(chart, tile) + 1):
            steps.clear(chart.cells, steps.cell_at(chart, width), symbol_count, semiring.zero)
            steps.build(semiring, chart, inputs, rules, tile, width)
            steps.apply_unaries(semiring, chart, inputs, unary, width)
            steps.publish(semiring, chart, rules, tile, width)
            _keep_and_count(chart, tile, width, symbol_count, edges)
    finish_stores()
