"""Most splits of several wide cells at once.

Over wide spans the hooks of a tile outgrow the caches, and the cubic loop waits for memory. But
nearly all splits of the next few widths have both children finished already, so each hook can be
loaded once for all of them. The sums wait in `Chart.block_sums` for their cells.
"""

from typing import Any, NamedTuple

from torchcky.backends.cpu.cky.chart import BLOCK, Chart, right_at, widest_of
from torchcky.backends.cpu.cky.semirings import add_product
from torchcky.backends.cpu.cky.tables import BinaryRules
from torchcky.jit.compiling import inline, step
from torchcky.jit.vectors import LANES, load, peek, prefetch, splat, store

NARROWEST = 12
"""Under this width the sums cost more than they save. A multiple of `BLOCK`."""


class Interval(NamedTuple):
    start: int
    stop: int


NO_SPLITS = Interval(1, 1)


@inline
def blocked_splits(chart: Chart, width: int) -> Interval:
    """The splits of a cell that `sum_block` has summed."""
    # A narrower left child may have its sibling in a cell of the block itself.
    lowest = min(BLOCK, LANES // chart.sentence_count)
    return Interval(lowest, width - width % BLOCK - 1) if width >= NARROWEST else NO_SPLITS


@inline
def gather_block(chart: Chart, rules: BinaryRules, tile: int, width: int, slot: int) -> None:
    """One slot's right children, into `Chart.siblings` as [split, width of the block]."""
    widest = widest_of(chart, tile)
    for split in range(*blocked_splits(chart, width)):
        span = tile * LANES + split * chart.sentence_count
        for later in range(BLOCK):
            right = right_at(chart, rules, min(width + later, widest) - split, slot, span)
            prefetch(chart.rights, right + chart.span_count)
            store(chart.siblings, (split * BLOCK + later) * LANES, load(chart.rights, right))


@step
def sum_block(semiring: Any, chart: Chart, rules: BinaryRules, tile: int, width: int) -> None:
    """For the `BLOCK` widths from `width`, when all narrower cells of the tile are filled."""
    stride, (lowest, end), slot = chart.hook_stride * LANES, blocked_splits(chart, width), -1
    for place in range(rules.phrasal_hook_count):
        hook = peek(rules.phrasal_by_slot, place)
        ahead = peek(rules.phrasal_by_slot, min(place + 1, rules.phrasal_hook_count - 1))
        first = second = third = fourth = splat(chart.cells, semiring.zero)
        if peek(chart.alive, hook):
            if peek(rules.hook_slots, hook) != slot:
                slot = peek(rules.hook_slots, hook)
                gather_block(chart, rules, tile, width, slot)
            for split in range(lowest, end):
                left = load(chart.hooks, (split - 1) * stride + hook * LANES)
                prefetch(chart.hooks, (split - 1) * stride + ahead * LANES)
                rights, row = chart.siblings, split * BLOCK * LANES
                first = add_product(semiring, first, left, load(rights, row))
                second = add_product(semiring, second, left, load(rights, row + LANES))
                third = add_product(semiring, third, left, load(rights, row + 2 * LANES))
                fourth = add_product(semiring, fourth, left, load(rights, row + 3 * LANES))
        store(chart.block_sums, hook * LANES, first)
        store(chart.block_sums, hook * LANES + stride, second)
        store(chart.block_sums, hook * LANES + 2 * stride, third)
        store(chart.block_sums, hook * LANES + 3 * stride, fourth)
