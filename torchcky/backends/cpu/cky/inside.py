"""The inside pass, in probability space with a power of two as the scale of each span.

Symbols of one span can lie further apart than a float reaches. `Inside.floor` makes that visible:
with it the result is an upper bound and without it a lower one, and the outside pass finds how much
of the total is owed to it.
"""

import math
from typing import NamedTuple

import numpy as np

from torchcky.backends.cpu.cky import steps
from torchcky.backends.cpu.cky.chart import Chart, Inputs, span_of, widest_of
from torchcky.backends.cpu.cky.semirings import Inside
from torchcky.backends.cpu.cky.tables import BinaryRules, UnaryRules
from torchcky.backends.cpu.cky.wide_spans import NO_SPLITS
from torchcky.grammar.arrays import Floats, Integers
from torchcky.jit.compiling import inline, lean_kernel, step
from torchcky.jit.denormals import flush_denormals, restore_denormals
from torchcky.jit.vectors import (
    LANES,
    finish_stores,
    load,
    maximum,
    multiply_add,
    peek,
    poke,
    splat,
    store,
    store_uncached,
)

_CLOSED = -(1 << 40)
"""The exponent of a span that holds nothing."""
_HALVINGS = np.append(0.5 ** np.arange(1022), 0.0)


class Scales(NamedTuple):
    exponents: Integers
    """[width - 1, span]: an item stands for its value times 2 to this power."""
    raw_exponents: Integers
    """[width - 1, span]: the same before the cell was normalised."""
    factors: Floats
    """[split, lane]: what brings each split's product to the raw scale. Row 0 normalises."""
    largest_shift: int
    """Normalising by more than this power of two might overflow."""


def make_scales(chart: Chart) -> Scales:
    dtype, shape = chart.items.dtype, (chart.size, chart.span_count)
    return Scales(
        exponents=np.full(shape, _CLOSED),
        raw_exponents=np.zeros(shape, np.int64),
        factors=np.zeros(chart.size * LANES, dtype),
        largest_shift=np.finfo(dtype).maxexp // 2,
    )


@inline
def _split_exponent(chart: Chart, scales: Scales, span: int, width: int, split: int) -> int:
    right = (width - split - 1) * chart.span_count + span + split * chart.sentence_count
    left = (split - 1) * chart.span_count + span
    return peek(scales.exponents, left) + peek(scales.exponents, right)


@inline
def split_factor(chart: Chart, scales: Scales, span: int, width: int, split: int) -> float:
    """What brings the product of a split's children to the raw scale of their parent."""
    raw = peek(scales.raw_exponents, (width - 1) * chart.span_count + span)
    halvings = raw - _split_exponent(chart, scales, span, width, split)
    return _HALVINGS[min(halvings, len(_HALVINGS) - 1)]


@step
def _scale_siblings(
    chart: Chart, rules: BinaryRules, scales: Scales, tile: int, width: int
) -> None:
    """Takes the largest split's scale for the cell, and brings every right child to it."""
    for lane in range(LANES):
        span, raw = tile * LANES + lane, _CLOSED
        for split in range(1, width):
            raw = max(raw, _split_exponent(chart, scales, span, width, split))
        scales.raw_exponents[width - 1, span] = raw
        for split in range(1, width):
            share = split_factor(chart, scales, span, width, split)
            poke(scales.factors, split * LANES + lane, share)
    for split in range(1, width):
        factor = load(scales.factors, split * LANES)
        for slot in range(0 if split == width - 1 else rules.lexical_count, len(rules.rights)):
            sibling = steps.sibling_at(chart, slot, split)
            store(chart.siblings, sibling, load(chart.siblings, sibling) * factor)


@step
def _add_floor(chart: Chart, symbols: Integers, width: int, floor: float) -> None:
    for symbol in symbols:
        item = steps.cell_at(chart, width) + symbol * LANES
        store(chart.cells, item, load(chart.cells, item) + floor)


@step
def _normalise_and_keep(
    semiring: Inside, chart: Chart, inputs: Inputs, scales: Scales, tile: int, width: int
) -> None:
    cells, cell = chart.cells, steps.cell_at(chart, width)
    largest = splat(cells, 0)
    for symbol in range(chart.symbol_count):
        largest = maximum(largest, load(cells, cell + symbol * LANES))
    store(scales.factors, 0, largest)
    for lane in range(LANES):
        sentence, first = span_of(chart, tile, lane)
        span, factor, exponent = tile * LANES + lane, 0.0, _CLOSED
        if steps.is_open(inputs, sentence, first, width):
            shift = max(math.frexp(peek(scales.factors, lane))[1], -scales.largest_shift)
            factor = math.ldexp(1.0, -shift)
            exponent = max(scales.raw_exponents[width - 1, span] + shift, _CLOSED)
        scales.factors[lane], scales.exponents[width - 1, span] = factor, exponent
    factors, stored = load(scales.factors, 0), steps.stored_at(chart, tile, width)
    floors = maximum(factors, 1) * semiring.floor
    for symbol in range(chart.symbol_count):
        item = multiply_add(load(cells, cell + symbol * LANES), factors, floors)
        store(cells, cell + symbol * LANES, item)
        store_uncached(chart.items, stored + symbol * LANES, item)


@lean_kernel
def fill_inside(
    semiring: Inside,
    chart: Chart,
    inputs: Inputs,
    rules: BinaryRules,
    unary: UnaryRules,
    scales: Scales,
) -> None:
    """Fills `chart.items` and `scales`. No tag score or binary weight may be above 1."""
    denormals = flush_denormals()
    for tile in range(len(chart.tile_offsets) - 2, -1, -1):
        for width in range(1, widest_of(chart, tile) + 1):
            steps.clear(chart.cells, steps.cell_at(chart, width), chart.symbol_count, 0.0)
            if width == 1:
                steps.put_words(chart, inputs, tile)
            else:
                steps.gather_siblings(chart, rules, tile, width, NO_SPLITS)
                _scale_siblings(chart, rules, scales, tile, width)
                steps.attach_words(semiring, chart, rules, width)
                steps.complete_hooks(semiring, chart, rules, width, NO_SPLITS)
            steps.apply_span_scores(semiring, chart, inputs, tile, width)
            _add_floor(chart, unary.members, width, semiring.floor)
            steps.apply_unaries(semiring, chart, inputs, unary, width)
            _normalise_and_keep(semiring, chart, inputs, scales, tile, width)
            steps.publish(semiring, chart, rules, tile, width)
    finish_stores()
    restore_denormals(denormals)
