"""The outside pass: the steps of the inside pass, transposed and in reverse.

A *gradient* here is that of the log partition by a stored (scaled) value, so a gradient times its
value is an expected count.
"""

import math
from typing import NamedTuple

import numpy as np

from torchcky.backends.numba.arena import Arena
from torchcky.backends.numba.compiling import inline, lean_kernel, step
from torchcky.backends.numba.dense import steps
from torchcky.backends.numba.dense.chart import Chart, Inputs, span_of
from torchcky.backends.numba.dense.inside import Scales, scale_siblings
from torchcky.backends.numba.dense.semirings import Inside
from torchcky.backends.numba.dense.tables import BinaryRules, UnaryRules
from torchcky.backends.numba.vectors import (
    LANES,
    Vector,
    flush_denormals,
    lanes_above,
    load,
    multiply_add,
    peek,
    restore_denormals,
    splat,
    store,
    where_above,
)
from torchcky.grammar.arrays import Booleans, Floats, Integers


class Gradients(NamedTuple):
    """The first four are laid out as in `Chart`. All start at zero."""

    rights: Floats
    hooks: Floats
    siblings: Floats
    cells: Floats
    reached: Booleans
    """[width - 1, hook]: whether its gradient is other than zero."""
    members: Floats
    """[2, member]: scratch for the unary rounds."""
    channels: Floats
    """[channel + 1]: scratch for the counts of one cell."""
    binary: Floats
    """[entry]: expected counts of each lane, less the factor of the rule's weight."""
    unary: Floats
    """[rule]: likewise."""
    unsettled: Floats
    """One vector: the expected count of chains that the unary rounds cut short."""
    tags: Floats
    """[sentence, position, tag]: expected counts, less the factor of the tag's score."""
    spans: Floats
    """[sentence, first, last, channel]: expected counts."""
    negligible: float
    """An item with a smaller expected count passes nothing down, which saves most of the work."""


@inline
def _add(array: Floats, offset: int, left: Vector, right: Vector) -> None:
    store(array, offset, multiply_add(left, right, load(array, offset)))


@inline
def _unfold_group(
    chart: Chart,
    rules: BinaryRules,
    gradients: Gradients,
    group: int,
    gradient: Vector,
    tile: int,
    width: int,
) -> Vector:
    """Passes a group's gradient to its rules and left children. Returns the folded children."""
    cell, stored = steps.cell_at(chart, width), steps.stored_at(chart, tile, width)
    folded = splat(chart.cells, 0)
    for entry in range(peek(rules.offsets, group), peek(rules.offsets, group + 1)):
        column, weight = peek(rules.lefts, entry) * LANES, peek(rules.weights, entry)
        left = load(chart.items, stored + column)
        folded = multiply_add(left, weight, folded)
        _add(gradients.binary, entry * LANES, gradient, left)
        _add(gradients.cells, cell + column, gradient, weight)
    return folded


@step
def _collect(chart: Chart, rules: BinaryRules, gradients: Gradients, tile: int, width: int) -> None:
    """Completes a cell's gradient with its uses as a right child and in hooks."""
    cell, stage, last = steps.cell_at(chart, width), min(width - 1, 1), rules.narrow_count
    for slot in range(0 if width == 1 else last, len(rules.rights)):
        right = load(gradients.rights, steps.right_at(chart, rules, width, slot, tile * LANES))
        _add(gradients.cells, cell + peek(rules.rights, slot) * LANES, right, 1)
    row = (width - 1) * chart.hook_stride
    for group in range(rules.sections[stage, last], rules.sections[stage, last + 1]):
        hook = row + peek(rules.targets, group)
        if peek(gradients.reached, hook):
            gradient = load(gradients.hooks, hook * LANES)
            _unfold_group(chart, rules, gradients, group, gradient, tile, width)
    for hook in range(row, row + chart.hook_stride):
        if peek(gradients.reached, hook):
            gradients.reached[hook] = False
            steps.clear(gradients.hooks, hook * LANES, 1, 0.0)


@inline
def _gated(chart: Chart, inputs: Inputs, symbol: int, gradient: Vector) -> Vector:
    return gradient * steps.gate_of(chart, inputs, symbol) if inputs.span_scores.size else gradient


@step
def _descend_unaries(
    chart: Chart, inputs: Inputs, unary: UnaryRules, gradients: Gradients, tile: int, width: int
) -> None:
    """Adds to each symbol's gradient that of the chains above it.

    Counts of nodes and rules take it that the rounds reached a fixed point. Span scores can keep a
    cycle from one, so under them a further round measures what is still on its way.
    """
    cells, cell, stage = gradients.cells, steps.cell_at(chart, width), min(width - 1, 1)
    fresh, arriving = 0, len(unary.members) * LANES
    for member in range(len(unary.members)):
        gradient = load(cells, cell + peek(unary.members, member) * LANES)
        store(gradients.members, fresh + member * LANES, gradient)
    for round_index in range(unary.rounds + (inputs.span_scores.size > 0)):
        steps.clear(gradients.members, arriving, len(unary.members), 0.0)
        for group in range(unary.sections[stage], unary.sections[stage + 1]):
            member = peek(unary.parents, group)
            gradient = load(gradients.members, fresh + member * LANES)
            if lanes_above(gradient, 0):
                gradient = _gated(chart, inputs, peek(unary.members, member), gradient)
                for entry in range(peek(unary.offsets, group), peek(unary.offsets, group + 1)):
                    child = arriving + peek(unary.children, entry) * LANES
                    _add(gradients.members, child, gradient, peek(unary.weights, entry))
        moving = 0
        for member in range(len(unary.members)):
            gradient = load(gradients.members, arriving + member * LANES)
            column = peek(unary.members, member) * LANES
            if round_index < unary.rounds:
                _add(cells, cell + column, gradient, 1)
            else:
                item = load(chart.items, steps.stored_at(chart, tile, width) + column)
                _add(gradients.unsettled, 0, gradient, item)
            moving |= lanes_above(gradient, 0)
        if not moving:
            break
        fresh, arriving = arriving, fresh


@step
def _count_nodes(
    chart: Chart, inputs: Inputs, scales: Scales, gradients: Gradients, tile: int, width: int
) -> None:
    """Counts the nodes of each channel, and takes the gradients to the cell's raw scale."""
    cells, cell = gradients.cells, steps.cell_at(chart, width)
    stored, factors = steps.stored_at(chart, tile, width), load(scales.factors, 0)
    channel_count = gradients.spans.shape[3]
    steps.clear(gradients.channels, 0, channel_count + 1, 0.0)
    for symbol in range(chart.symbol_count):
        gradient = load(cells, cell + symbol * LANES)
        count = gradient * load(chart.items, stored + symbol * LANES)
        gradient = _gated(chart, inputs, symbol, gradient * factors)
        store(cells, cell + symbol * LANES, where_above(count, gradients.negligible, gradient, 0))
        if channel_count:
            channel = (peek(inputs.channels, symbol) + 1) * LANES
            _add(gradients.channels, channel, where_above(count, gradients.negligible, count, 0), 1)
    for lane in range(LANES):
        sentence, first = span_of(chart, tile, lane)
        for channel in range(channel_count if steps.is_open(inputs, sentence, first, width) else 0):
            found = gradients.channels[(channel + 1) * LANES + lane]
            gradients.spans[sentence, first, first + width - 1, channel] = found


@step
def _count_unaries(
    chart: Chart, rules: Integers, scales: Scales, gradients: Gradients, tile: int, width: int
) -> None:
    cell, stored = steps.cell_at(chart, width), steps.stored_at(chart, tile, width)
    factors = load(scales.factors, 0)
    inverses = where_above(factors, 0, splat(chart.cells, 1) / factors, 0)
    for rule in range(len(rules)):
        gradient = load(gradients.cells, cell + rules[rule, 0] * LANES) * inverses
        _add(
            gradients.unary,
            rule * LANES,
            gradient,
            load(chart.items, stored + rules[rule, 1] * LANES),
        )


@step
def _descend_binaries(
    chart: Chart, rules: BinaryRules, gradients: Gradients, tile: int, width: int
) -> None:
    cell, stage, stride = steps.cell_at(chart, width), min(width - 2, 1), chart.hook_stride
    for slot in range(rules.narrow_count):
        sibling = steps.sibling_at(chart, slot, width - 1)
        right = load(chart.siblings, sibling)
        if not lanes_above(right, 0):
            continue
        for group in range(rules.sections[stage, slot], rules.sections[stage, slot + 1]):
            gradient = load(gradients.cells, cell + peek(rules.targets, group) * LANES)
            if lanes_above(gradient, 0):
                left = _unfold_group(
                    chart, rules, gradients, group, gradient * right, tile, width - 1
                )
                _add(gradients.siblings, sibling, gradient, left)
    for hook in range(len(rules.hook_parents)):
        gradient = load(gradients.cells, cell + peek(rules.hook_parents, hook) * LANES)
        if not lanes_above(gradient, 0):
            continue
        sibling = steps.sibling_at(chart, peek(rules.hook_slots, hook), 1)
        for split in range(width - 1 if hook < rules.wide_hook_count else 1):
            left, right = split * stride + hook, sibling + split * LANES
            gradients.reached[left] = True
            _add(gradients.hooks, left * LANES, gradient, load(chart.siblings, right))
            _add(gradients.siblings, right, gradient, load(chart.hooks, left * LANES))


@step
def _scatter_siblings(
    chart: Chart, rules: BinaryRules, scales: Scales, gradients: Gradients, tile: int, width: int
) -> None:
    for split in range(1, width):
        span = tile * LANES + split * chart.sentence_count
        for slot in range(0 if split == width - 1 else rules.narrow_count, len(rules.rights)):
            sibling = steps.sibling_at(chart, slot, split)
            right = steps.right_at(chart, rules, width - split, slot, span)
            gradient = load(gradients.siblings, sibling)
            _add(gradients.rights, right, gradient, load(scales.factors, split * LANES))
            steps.clear(gradients.siblings, sibling, 1, 0.0)


@step
def _begin_cell(
    chart: Chart,
    inputs: Inputs,
    scales: Scales,
    gradients: Gradients,
    start: int,
    tile: int,
    width: int,
) -> None:
    """Recalls each lane's normaliser, and seeds the gradient where a lane is a whole sentence."""
    for lane in range(LANES):
        sentence, first = span_of(chart, tile, lane)
        span, factor = tile * LANES + lane, 0.0
        if steps.is_open(inputs, sentence, first, width):
            shift = scales.exponents[width - 1, span] - scales.raw_exponents[width - 1, span]
            factor = math.ldexp(1.0, -shift)
            if width == inputs.lengths[sentence]:
                root = start * LANES + lane
                inverse = 1 / chart.items[steps.stored_at(chart, tile, width) + root]
                gradients.cells[steps.cell_at(chart, width) + root] = inverse
        scales.factors[lane] = factor


@step
def _count_tags(chart: Chart, inputs: Inputs, gradients: Gradients, tile: int) -> None:
    for lane in range(LANES):
        sentence, first = span_of(chart, tile, lane)
        for tag in range(len(inputs.tags) if first < inputs.lengths[sentence] else 0):
            item = steps.cell_at(chart, 1) + inputs.tags[tag] * LANES + lane
            gradients.tags[sentence, first, tag] = gradients.cells[item]


@lean_kernel
def fill_outside(
    semiring: Inside,
    chart: Chart,
    inputs: Inputs,
    rules: BinaryRules,
    unary: UnaryRules,
    unary_pairs: Integers,
    scales: Scales,
    gradients: Gradients,
    start: int,
) -> None:
    """Fills the counts in `gradients` after `fill_inside`. `unary_pairs` is `Grammar.unary`."""
    denormals = flush_denormals()
    for tile in range(len(chart.tile_offsets) - 1):
        widest = chart.tile_offsets[tile + 1] - chart.tile_offsets[tile]
        for width in range(1, widest):
            stored = steps.stored_at(chart, tile, width)
            steps.fold_hooks(semiring, chart, rules, width, chart.items, stored)
        for width in range(widest, 0, -1):
            _begin_cell(chart, inputs, scales, gradients, start, tile, width)
            _collect(chart, rules, gradients, tile, width)
            steps.read_gates(semiring, chart, inputs, tile, width)
            _descend_unaries(chart, inputs, unary, gradients, tile, width)
            _count_nodes(chart, inputs, scales, gradients, tile, width)
            _count_unaries(chart, unary_pairs, scales, gradients, tile, width)
            if width == 1:
                _count_tags(chart, inputs, gradients, tile)
            else:
                steps.gather_siblings(chart, rules, tile, width)
                scale_siblings(chart, rules, scales, tile, width)
                _descend_binaries(chart, rules, gradients, tile, width)
                _scatter_siblings(chart, rules, scales, gradients, tile, width)
            steps.clear(gradients.cells, steps.cell_at(chart, width), chart.symbol_count, 0.0)
    restore_denormals(denormals)


def make_gradients(
    chart: Chart, inputs: Inputs, rules: BinaryRules, unary_count: int, channel_count: int
) -> Gradients:
    dtype = chart.items.dtype
    sizes = [len(chart.rights), len(chart.hooks), len(chart.siblings), len(chart.cells)]
    sizes += [2 * len(chart.rounds), (channel_count + 1) * LANES]
    sizes += [len(rules.lefts) * LANES, unary_count * LANES, LANES]
    arrays = Arena().divide(sizes, dtype)
    for array in arrays:
        array.fill(0)
    rights, hooks, siblings, cells, members, channels, binary, unary, unsettled = arrays
    return Gradients(
        *(rights, hooks, siblings, cells, np.zeros(len(hooks) // LANES, np.bool_)),
        *(members, channels, binary, unary, unsettled, np.zeros_like(inputs.tag_scores)),
        np.zeros((chart.sentence_count, chart.size, chart.size, channel_count), dtype),
        1e-10 if dtype == np.float32 else 1e-30,
    )
