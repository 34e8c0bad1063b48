"""The cubic part: each hook meets its right child at every split."""

from torchcky.backends.cpu.cky import steps
from torchcky.backends.cpu.cky.chart import BLOCK, Chart
from torchcky.backends.cpu.cky.tables import BinaryRules
from torchcky.backends.cpu.cky.wide_spans import NARROWEST, Interval, blocked_splits, gather_block
from torchcky.grammar.arrays import Integers
from torchcky.jit.compiling import inline, step
from torchcky.jit.vectors import (
    LANES,
    Vector,
    halves_add,
    halves_minimum,
    load,
    peek,
    prefetch,
    splat,
    store,
)
from torchcky.search.rounded.cells import NOTHING, Cell, Quad, hook_at, put, quad_stride
from torchcky.search.rounded.tables import QUAD, Completions


@inline
def _lower(chart: Chart, least: Vector, hook: Vector, sibling: int) -> Vector:
    return halves_minimum(least, halves_add(hook, load(chart.siblings, sibling)))


@inline
def _load_quad(array: Integers, offset: int) -> Quad:
    first, second = load(array, offset), load(array, offset + LANES)
    return first, second, load(array, offset + 2 * LANES), load(array, offset + 3 * LANES)


@step
def _sum_block(chart: Chart, loop: BinaryRules, hooks: Completions, tile: int, width: int) -> None:
    """As `wide_spans.sum_block`."""
    stride, slot = quad_stride(chart, tile), -1
    for hook in range(hooks.lexical_count * QUAD, len(hooks.parents)):
        if peek(hooks.slots, hook) != slot:
            slot = peek(hooks.slots, hook)
            gather_block(chart, loop, tile, width, slot)
        first = second = third = fourth = splat(chart.cells, NOTHING)
        for split in range(*blocked_splits(chart, width)):
            left, row = load(chart.hooks, hook_at(stride, hook, split)), split * BLOCK * LANES
            prefetch(chart.hooks, hook_at(stride, hook, split) + stride)
            first = _lower(chart, first, left, row)
            second = _lower(chart, second, left, row + LANES)
            third = _lower(chart, third, left, row + 2 * LANES)
            fourth = _lower(chart, fourth, left, row + 3 * LANES)
        sums = first, second, third, fourth
        for later in range(BLOCK):
            store(chart.block_sums, (later * chart.hook_stride + hook) * LANES, sums[later])


@inline
def _meet(
    chart: Chart, slots: Integers, head: int, stride: int, splits: Interval, sums: Quad
) -> Quad:
    """For the quad whose first hook is `head`."""
    first, second, third, fourth = sums
    for split in range(*splits):
        row = hook_at(stride, head, split)
        for member in range(QUAD):
            prefetch(chart.hooks, row + 2 * stride + member * LANES)
        one, two, three, four = _load_quad(chart.hooks, row)
        first = _lower(chart, first, one, steps.sibling_at(chart, peek(slots, head), split))
        second = _lower(chart, second, two, steps.sibling_at(chart, peek(slots, head + 1), split))
        third = _lower(chart, third, three, steps.sibling_at(chart, peek(slots, head + 2), split))
        fourth = _lower(chart, fourth, four, steps.sibling_at(chart, peek(slots, head + 3), split))
    return first, second, third, fourth


@step
def complete(
    chart: Chart, loop: BinaryRules, hooks: Completions, tile: int, width: int, cell: Cell
) -> Cell:
    stride, blocked = quad_stride(chart, tile), blocked_splits(chart, width)
    if width >= NARROWEST and width % BLOCK == 0:
        _sum_block(chart, loop, hooks, tile, width)
    steps.gather_siblings(chart, loop, tile, width, blocked)
    nothing = splat(chart.cells, NOTHING)
    for quad in range(len(hooks.kinds)):
        head, items, splits = quad * QUAD, (nothing, nothing, nothing, nothing), Interval(1, 2)
        if quad >= hooks.lexical_count:
            splits = Interval(blocked.stop, width)
            if blocked.start < blocked.stop:
                sums = (width % BLOCK * chart.hook_stride + head) * LANES
                items = _load_quad(chart.block_sums, sums)
                items = _meet(chart, hooks.slots, head, stride, Interval(1, blocked.start), items)
        items, kind = (
            _meet(chart, hooks.slots, head, stride, splits, items),
            peek(hooks.kinds, quad),
        )
        for member in range(QUAD):
            cell = put(chart, cell, kind, peek(hooks.parents, head + member), items[member])
    return cell
