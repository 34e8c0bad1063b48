"""Passing gradients down binary rules.

The cubic work is memory traffic, so it is arranged to write little. A hook gathers its gradient
from all wider parents at once. Right children in later tiles get theirs when the tile is done, slot
by slot, with all that is needed in the first cache.
"""

from torchcky.backends.cpu.cky import steps
from torchcky.backends.cpu.cky.chart import Chart, right_at, widest_of
from torchcky.backends.cpu.cky.inside import Scales, split_factor
from torchcky.backends.cpu.cky.tables import BinaryRules
from torchcky.backends.cpu.cky.wide_spans import Interval
from torchcky.backends.cpu.outside.gradients import Gradients, HookOrders, add_to
from torchcky.jit.compiling import inline, step
from torchcky.jit.vectors import (
    LANES,
    Vector,
    lanes_above,
    load,
    multiply_add,
    peek,
    poke,
    prefetch,
    splat,
    store,
)

_AHEAD = 3
"""Hooks."""


@inline
def _pair_at(chart: Chart, width: int, split: int) -> int:
    return ((width - 1) * chart.size + split - 1) * LANES


@inline
def _owner_at(gradients: Gradients, owner: int, width: int) -> int:
    return ((width - 1) * gradients.owner_stride + owner) * LANES


@inline
def _unfold_group(
    chart: Chart,
    rules: BinaryRules,
    gradients: Gradients,
    group: int,
    gradient: Vector,
    cell: int,
    stored: int,
) -> Vector:
    """Passes a group's gradient to its rules and left children. Returns the folded children.

    The children's cell is at `cell` among the gradients, and at `stored` among the items.
    """
    folded = splat(chart.cells, 0)
    for entry in range(peek(rules.offsets, group), peek(rules.offsets, group + 1)):
        column, weight = peek(rules.lefts, entry) * LANES, peek(rules.weights, entry)
        left = load(chart.items, stored + column)
        folded = multiply_add(left, weight, folded)
        add_to(gradients.binary, entry * LANES, gradient, left)
        add_to(gradients.cells, cell + column, gradient, weight)
    return folded


@step
def note_parents(
    chart: Chart, orders: HookOrders, scales: Scales, gradients: Gradients, tile: int, width: int
) -> None:
    """Keeps what narrower cells need of a cell whose gradient is complete."""
    for owner in range(len(orders.owners)):
        symbol = peek(orders.owners, owner)
        gradient = load(gradients.cells, steps.cell_at(chart, width) + symbol * LANES)
        store(gradients.owners, _owner_at(gradients, owner, width), gradient)
        reached = peek(gradients.reached, owner) | (lanes_above(gradient, 0) != 0)
        poke(gradients.reached, owner, reached)
    for split in range(1, width):
        for lane in range(LANES):
            factor = split_factor(chart, scales, tile * LANES + lane, width, split)
            poke(gradients.factors, _pair_at(chart, width, split) + lane, factor)


@step
def descend_words(
    chart: Chart, rules: BinaryRules, gradients: Gradients, tile: int, width: int
) -> None:
    """The rules of a cell whose right child is its last word."""
    cell, stage = steps.cell_at(chart, width), min(width - 2, 1)
    lefts, stored = steps.cell_at(chart, width - 1), steps.stored_at(chart, tile, width - 1)
    factor = load(gradients.factors, _pair_at(chart, width, width - 1))
    for slot in range(rules.lexical_count):
        word = right_at(chart, rules, 1, slot, tile * LANES + (width - 1) * chart.sentence_count)
        right, total = load(chart.rights, word) * factor, splat(chart.cells, 0)
        if not lanes_above(right, 0):
            continue
        for group in range(rules.sections[stage, slot], rules.sections[stage, slot + 1]):
            gradient = load(gradients.cells, cell + peek(rules.targets, group) * LANES)
            if lanes_above(gradient, 0):
                left = _unfold_group(
                    chart, rules, gradients, group, gradient * right, lefts, stored
                )
                total = multiply_add(gradient, left, total)
        add_to(gradients.rights, word, total, factor)


@step
def descend_hooks(
    chart: Chart,
    rules: BinaryRules,
    orders: HookOrders,
    gradients: Gradients,
    tile: int,
    split: int,
) -> None:
    """From all wider cells to the left children of width `split`. Folds their hooks again too."""
    widest, span = widest_of(chart, tile), tile * LANES + split * chart.sentence_count
    for width in range(split + 1, widest + 1):
        factor = load(gradients.factors, _pair_at(chart, width, split))
        for slot in range(rules.lexical_count, len(rules.rights)):
            right = load(chart.rights, right_at(chart, rules, width - split, slot, span))
            store(chart.siblings, steps.sibling_at(chart, slot, width), right * factor)
    lefts, stored = steps.cell_at(chart, split), steps.stored_at(chart, tile, split)
    stage, row = min(split - 1, 1), (split - 1) * chart.hook_stride
    end = rules.sections[stage, rules.lexical_count + 1]
    for group in range(rules.sections[stage, rules.lexical_count], end):
        hook = peek(rules.targets, group)
        owner, slot = peek(orders.owner_of, hook), peek(rules.hook_slots, hook)
        gradient = folded = splat(chart.cells, 0)
        if peek(gradients.reached, owner):
            ahead = peek(orders.owner_of, peek(rules.targets, min(group + _AHEAD, end - 1)))
            for width in range(split + 1, widest + 1):
                prefetch(gradients.owners, _owner_at(gradients, ahead, width))
                parent = load(gradients.owners, _owner_at(gradients, owner, width))
                right = load(chart.siblings, steps.sibling_at(chart, slot, width))
                gradient = multiply_add(parent, right, gradient)
        if lanes_above(gradient, 0):
            folded = _unfold_group(chart, rules, gradients, group, gradient, lefts, stored)
        store(chart.hooks, (row + hook) * LANES, folded)


@inline
def _meet(
    chart: Chart,
    orders: HookOrders,
    gradients: Gradients,
    hook: int,
    widths: Interval,
    splits: Interval,
) -> None:
    for width in range(*widths):
        parent = load(gradients.owners, _owner_at(gradients, peek(orders.owner_of, hook), width))
        if lanes_above(parent, 0):
            for split in range(splits.start, min(splits.stop, width)):
                left = load(chart.hooks, ((split - 1) * chart.hook_stride + hook) * LANES)
                add_to(gradients.siblings, _pair_at(chart, width, split), parent, left)


@step
def descend_rights(
    chart: Chart,
    rules: BinaryRules,
    orders: HookOrders,
    gradients: Gradients,
    tile: int,
    widths: Interval,
    splits: Interval,
) -> None:
    """From parents to their phrasal right children, for some widths and splits."""
    for slot in range(rules.lexical_count, len(rules.rights)):
        for place in range(orders.slot_offsets[slot], orders.slot_offsets[slot + 1]):
            hook = peek(orders.by_slot, place)
            if not peek(gradients.reached, peek(orders.owner_of, hook)):
                continue
            ahead = peek(orders.by_slot, min(place + 1, len(orders.by_slot) - 1))
            for split in range(*splits):
                prefetch(chart.hooks, ((split - 1) * chart.hook_stride + ahead) * LANES)
            for width in range(*widths):
                owner = peek(orders.owner_of, ahead)
                prefetch(gradients.owners, _owner_at(gradients, owner, width))
            stop = splits.stop if hook < rules.phrasal_hook_count else min(splits.stop, 2)
            _meet(chart, orders, gradients, hook, widths, Interval(splits.start, stop))
        for width in range(*widths):
            for split in range(splits.start, min(splits.stop, width)):
                pair = _pair_at(chart, width, split)
                span = tile * LANES + split * chart.sentence_count
                right = right_at(chart, rules, width - split, slot, span)
                gradient = load(gradients.siblings, pair)
                add_to(gradients.rights, right, gradient, load(gradients.factors, pair))
                steps.clear(gradients.siblings, pair, 1, 0.0)
