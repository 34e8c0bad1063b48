"""The order of the outside pass, and its steps within one cell."""

import math

from torchcky.backends.cpu.cky import steps
from torchcky.backends.cpu.cky.chart import Chart, Inputs, right_at, span_of, widest_of
from torchcky.backends.cpu.cky.inside import Scales
from torchcky.backends.cpu.cky.semirings import Inside
from torchcky.backends.cpu.cky.tables import BinaryRules, UnaryRules
from torchcky.backends.cpu.cky.wide_spans import Interval
from torchcky.backends.cpu.outside import binary
from torchcky.backends.cpu.outside.gradients import Gradients, HookOrders, add_to
from torchcky.grammar.arrays import Integers
from torchcky.jit.compiling import inline, lean_kernel, step
from torchcky.jit.denormals import flush_denormals, restore_denormals
from torchcky.jit.vectors import LANES, Vector, lanes_above, load, peek, splat, store, where_above


@step
def _collect(chart: Chart, rules: BinaryRules, gradients: Gradients, tile: int, width: int) -> None:
    """Adds to a cell's gradient that of its uses as a right child."""
    cell = steps.cell_at(chart, width)
    for slot in range(0 if width == 1 else rules.lexical_count, len(rules.rights)):
        right = load(gradients.rights, right_at(chart, rules, width, slot, tile * LANES))
        add_to(gradients.cells, cell + peek(rules.rights, slot) * LANES, right, 1)


@inline
def _scored(chart: Chart, inputs: Inputs, symbol: int, gradient: Vector) -> Vector:
    if inputs.span_scores.size:
        return gradient * steps.span_score_of(chart, inputs, symbol)
    return gradient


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
                gradient = _scored(chart, inputs, peek(unary.members, member), gradient)
                for entry in range(peek(unary.offsets, group), peek(unary.offsets, group + 1)):
                    child = arriving + peek(unary.children, entry) * LANES
                    add_to(gradients.members, child, gradient, peek(unary.weights, entry))
        moving = 0
        for member in range(len(unary.members)):
            gradient = load(gradients.members, arriving + member * LANES)
            column = peek(unary.members, member) * LANES
            if round_index < unary.rounds:
                add_to(cells, cell + column, gradient, 1)
            else:
                item = load(chart.items, steps.stored_at(chart, tile, width) + column)
                add_to(gradients.unsettled, 0, gradient, item)
            moving |= lanes_above(gradient, 0)
        if not moving:
            break
        fresh, arriving = arriving, fresh


@step
def _count_nodes(
    chart: Chart, inputs: Inputs, scales: Scales, gradients: Gradients, tile: int, width: int
) -> None:
    """Counts the nodes of each label, and takes the gradients to the cell's raw scale."""
    cells, cell = gradients.cells, steps.cell_at(chart, width)
    stored, factors = steps.stored_at(chart, tile, width), load(scales.factors, 0)
    label_count = gradients.spans.shape[3]
    steps.clear(gradients.labels, 0, label_count + 1, 0.0)
    for symbol in range(chart.symbol_count):
        gradient = load(cells, cell + symbol * LANES)
        count = gradient * load(chart.items, stored + symbol * LANES)
        gradient = _scored(chart, inputs, symbol, gradient * factors)
        store(cells, cell + symbol * LANES, where_above(count, gradients.negligible, gradient, 0))
        if label_count:
            label = (peek(inputs.symbol_labels, symbol) + 1) * LANES
            add_to(gradients.labels, label, where_above(count, gradients.negligible, count, 0), 1)
    for lane in range(LANES):
        sentence, first = span_of(chart, tile, lane)
        for label in range(label_count if steps.is_open(inputs, sentence, first, width) else 0):
            found = gradients.labels[(label + 1) * LANES + lane]
            gradients.spans[sentence, first, first + width - 1, label] = found


@step
def _count_unaries(
    chart: Chart, rules: Integers, scales: Scales, gradients: Gradients, tile: int, width: int
) -> None:
    cell, stored = steps.cell_at(chart, width), steps.stored_at(chart, tile, width)
    factors = load(scales.factors, 0)
    inverses = where_above(factors, 0, splat(chart.cells, 1) / factors, 0)
    for rule in range(len(rules)):
        parent, child = peek(rules, 2 * rule), peek(rules, 2 * rule + 1)
        gradient = load(gradients.cells, cell + parent * LANES) * inverses
        add_to(gradients.unary, rule * LANES, gradient, load(chart.items, stored + child * LANES))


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


@step
def _fetch(chart: Chart, tile: int, width: int) -> None:
    """Reads a cell's items in order, which memory serves far faster than the order of the rules."""
    stored, total = steps.stored_at(chart, tile, width), splat(chart.cells, 0)
    for symbol in range(chart.symbol_count):
        total += load(chart.items, stored + symbol * LANES)
    store(chart.cells, 0, total)


@lean_kernel
def fill_outside(
    semiring: Inside,
    chart: Chart,
    inputs: Inputs,
    rules: BinaryRules,
    orders: HookOrders,
    unary: UnaryRules,
    unary_pairs: Integers,
    scales: Scales,
    gradients: Gradients,
    start: int,
) -> None:
    """Fills the counts in `gradients` after `fill_inside`. `unary_pairs` is `Grammar.unary`."""
    denormals = flush_denormals()
    # Splits under this have right children in their parent's own tile, which cannot wait.
    far = LANES // chart.sentence_count
    for tile in range(len(chart.tile_offsets) - 1):
        widest = widest_of(chart, tile)
        gradients.reached[:] = False
        steps.clear(chart.hooks, 0, chart.hook_stride, 0.0)
        for split in range(1, min(far, widest)):
            stored = steps.stored_at(chart, tile, split)
            steps.fold_hooks(semiring, chart, rules, split, chart.items, stored)
        for width in range(widest, 0, -1):
            _begin_cell(chart, inputs, scales, gradients, start, tile, width)
            _collect(chart, rules, gradients, tile, width)
            binary.descend_hooks(chart, rules, orders, gradients, tile, width)
            steps.read_span_scores(semiring, chart, inputs, tile, width)
            _descend_unaries(chart, inputs, unary, gradients, tile, width)
            _count_nodes(chart, inputs, scales, gradients, tile, width)
            _count_unaries(chart, unary_pairs, scales, gradients, tile, width)
            if width == 1:
                _count_tags(chart, inputs, gradients, tile)
            else:
                binary.note_parents(chart, orders, scales, gradients, tile, width)
                if far > 1:
                    widths, splits = Interval(width, width + 1), Interval(1, min(far, width))
                    binary.descend_rights(chart, rules, orders, gradients, tile, widths, splits)
                _fetch(chart, tile, width - 1)
                binary.descend_words(chart, rules, gradients, tile, width)
            steps.clear(gradients.cells, steps.cell_at(chart, width), chart.symbol_count, 0.0)
        widths, splits = Interval(far + 1, widest + 1), Interval(far, widest)
        binary.descend_rights(chart, rules, orders, gradients, tile, widths, splits)
    restore_denormals(denormals)
