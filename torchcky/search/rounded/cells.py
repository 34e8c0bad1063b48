"""What the steps of the first pass share: the cell that they fill, and where hooks lie."""

from typing import NamedTuple

from torchcky.backends.cpu.cky import steps
from torchcky.backends.cpu.cky.chart import Chart, span_of, widest_of
from torchcky.grammar.arrays import Integers
from torchcky.jit.compiling import inline, step
from torchcky.jit.vectors import (
    LANES,
    Vector,
    halves_add,
    halves_minimum,
    halves_subtract,
    load,
    splat,
    store,
    store_uncached,
)
from torchcky.search.rounded.tables import BOTH, DEAD, OWN_PARENT, PADDING, QUAD, TileRules

NOTHING = DEAD * BOTH
Quad = tuple[Vector, Vector, Vector, Vector]


class Cell(NamedTuple):
    """A cell that is being filled, and what is known of its items so far."""

    at_hand: int
    """Its offset in `Chart.cells`."""
    stored: int
    """Its offset in `Chart.items`."""
    dead: Vector
    """How many symbols have no item."""
    least: Vector


@inline
def quad_stride(chart: Chart, tile: int) -> int:
    """Here `Chart.hooks` is [quad, width - 1, hook], so that the cubic loop reads it in order."""
    return (widest_of(chart, tile) - 1 | 1) * QUAD * LANES


@inline
def hook_at(stride: int, hook: int, width: int) -> int:
    return hook // QUAD * stride + ((width - 1) * QUAD + hook % QUAD) * LANES


@inline
def begin(chart: Chart, rules: TileRules, tile: int, width: int) -> Cell:
    at_hand, stored = steps.cell_at(chart, width), steps.stored_at(chart, tile, width)
    steps.clear(chart.cells, at_hand, rules.shared_count, NOTHING)
    return Cell(at_hand, stored, splat(chart.cells, 0), splat(chart.cells, NOTHING))


@inline
def _counted(cell: Cell, item: Vector) -> Cell:
    dead = halves_add(cell.dead, halves_subtract(item, (DEAD - 1) * BOTH))
    return Cell(cell.at_hand, cell.stored, dead, halves_minimum(cell.least, item))


@inline
def put(chart: Chart, cell: Cell, kind: int, parent: int, item: Vector) -> Cell:
    """Most of the chart is written here, between sums, so that memory is seldom waited for."""
    if parent == PADDING:
        return cell
    place = cell.at_hand + parent * LANES
    if kind != OWN_PARENT:
        store(chart.cells, place, halves_minimum(item, load(chart.cells, place)))
        return cell
    store(chart.cells, place, item)
    store_uncached(chart.items, cell.stored + parent * LANES, item)
    return _counted(cell, item)


@step
def keep(
    chart: Chart, rules: TileRules, tile: int, width: int, cell: Cell, edges: Integers
) -> None:
    """Stores the shared items, which the second pass reads most, and last the least of all."""
    for symbol in range(rules.kept_shared):
        item = load(chart.cells, cell.at_hand + symbol * LANES)
        store(chart.items, cell.stored + symbol * LANES, item)
        cell = _counted(cell, item)
    store(chart.items, cell.stored + (chart.columns - 1) * LANES, cell.least)
    store(chart.members, 0, cell.dead)
    symbol_count = rules.kept_shared + (rules.kept_own if width > 1 else 0)
    for lane in range(LANES):
        pair = span_of(chart, tile, lane)[0]
        edges[2 * pair] += symbol_count - (chart.members[lane] & DEAD)
        edges[2 * pair + 1] += symbol_count - (chart.members[lane] >> 16)
