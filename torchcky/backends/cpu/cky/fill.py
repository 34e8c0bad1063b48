"""Filling a whole chart in the two semirings that need no scaling."""

from typing import Any

import numpy as np

from torchcky.backends.cpu.cky import steps
from torchcky.backends.cpu.cky.chart import Chart, Inputs, span_of, widest_of
from torchcky.backends.cpu.cky.tables import BinaryRules, UnaryRules
from torchcky.grammar.arrays import Floats, Integers
from torchcky.jit.compiling import lean_kernel, step
from torchcky.jit.vectors import (
    LANES,
    finish_stores,
    load,
    maximum,
    peek,
    poke,
    splat,
    store,
    store_uncached,
    where_above,
)


@step
def _apply_threshold(chart: Chart, inputs: Inputs, tile: int, width: int) -> None:
    cell = steps.cell_at(chart, width)
    for lane in range(LANES):
        sentence, first = span_of(chart, tile, lane)
        last = first + width - 1
        following = inputs.lengths[sentence] - 1 - last
        for symbol in range(chart.symbol_count if following >= 0 else 0):
            bound = inputs.before[sentence, first, symbol] + inputs.after[sentence, last, symbol]
            if inputs.context.size:
                bound += inputs.context[first, following, symbol]
            item = cell + symbol * LANES + lane
            if not peek(chart.cells, item) + bound >= inputs.floors[sentence]:
                poke(chart.cells, item, -np.inf)


@step
def _keep_and_count(semiring: Any, chart: Chart, tile: int, width: int, edges: Integers) -> None:
    cell, stored = steps.cell_at(chart, width), steps.stored_at(chart, tile, width)
    counts, best = splat(chart.cells, 0), splat(chart.cells, -np.inf)
    for column in range(chart.columns - 1):
        item = load(chart.cells, cell + column * LANES)
        store_uncached(chart.items, stored + column * LANES, item)
        if column < chart.symbol_count:
            counts += where_above(item, semiring.zero, 1, 0)
            best = maximum(best, item)
    store_uncached(chart.items, stored + (chart.columns - 1) * LANES, best)
    store(chart.members, 0, counts)
    for lane in range(LANES):
        edges[span_of(chart, tile, lane)[0]] += int(chart.members[lane])


@lean_kernel
def fill(
    semiring: Any,
    chart: Chart,
    inputs: Inputs,
    rules: BinaryRules,
    unary: UnaryRules,
    edges: Integers,
) -> None:
    """Fills `chart.items`, and adds each sentence's number of items to `edges`."""
    for tile in range(len(chart.tile_offsets) - 2, -1, -1):
        for width in range(1, widest_of(chart, tile) + 1):
            steps.clear(chart.cells, steps.cell_at(chart, width), chart.symbol_count, semiring.zero)
            steps.build(semiring, chart, inputs, rules, tile, width)
            steps.apply_span_scores(semiring, chart, inputs, tile, width)
            steps.apply_unaries(semiring, chart, inputs, unary, width)
            if inputs.floors.size:
                _apply_threshold(chart, inputs, tile, width)
            steps.publish(semiring, chart, rules, tile, width)
            _keep_and_count(semiring, chart, tile, width, edges)
    finish_stores()


@lean_kernel
def unpack(chart: Chart, lengths: Integers, scores: Floats) -> None:
    """Copies the items to `scores` [sentence, first, last, symbol]."""
    for sentence in range(len(lengths)):
        for first in range(lengths[sentence]):
            for last in range(first, lengths[sentence]):
                place = chart.place_of(sentence, first, last - first + 1)
                for symbol in range(chart.symbol_count):
                    scores[sentence, first, last, symbol] = chart.items[place + symbol * LANES]
