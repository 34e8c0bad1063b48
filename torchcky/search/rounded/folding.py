"""The quadratic part: a finished cell as the left child of every rule."""

from torchcky.backends.cpu.cky import steps
from torchcky.backends.cpu.cky.chart import Chart, right_at
from torchcky.backends.cpu.cky.tables import BinaryRules
from torchcky.jit.compiling import inline, step
from torchcky.jit.vectors import (
    LANES,
    Vector,
    halves_add,
    halves_minimum,
    lanes_unlike,
    load,
    peek,
    poke,
    prefetch,
    splat,
    store,
)
from torchcky.search.rounded.cells import NOTHING, Cell, Quad, hook_at, put, quad_stride
from torchcky.search.rounded.tables import HOOK, PADDING, QUAD, STAGES, Folds

_FETCHED = 6
"""Columns fetched with each quad, as the cubic loop has pushed the cell out of the near caches."""


@inline
def _fold_entry(chart: Chart, folds: Folds, lefts: int, entry: int, least: Vector) -> Vector:
    left = load(chart.cells, lefts + peek(folds.lefts, entry))
    return halves_minimum(least, halves_add(left, peek(folds.costs, entry)))


@inline
def _fold_quad(chart: Chart, folds: Folds, lefts: int, quad: int, wanted: bool) -> Quad:
    first = second = third = fourth = splat(chart.cells, NOTHING)
    entry, end = peek(folds.offsets, quad), peek(folds.offsets, quad + 1)
    while wanted and entry < end:
        first = _fold_entry(chart, folds, lefts, entry, first)
        second = _fold_entry(chart, folds, lefts, entry + 1, second)
        third = _fold_entry(chart, folds, lefts, entry + 2, third)
        fourth = _fold_entry(chart, folds, lefts, entry + 3, fourth)
        entry += QUAD
    return first, second, third, fourth


@inline
def _gather_words(chart: Chart, loop: BinaryRules, span: int) -> None:
    """Here `Chart.siblings` and `Chart.alive` are by lexical slot."""
    for slot in range(loop.lexical_count):
        word = load(chart.rights, right_at(chart, loop, 1, slot, span))
        store(chart.siblings, slot * LANES, word)
        poke(chart.alive, slot, lanes_unlike(word, NOTHING))


@step
def fold(chart: Chart, loop: BinaryRules, folds: Folds, tile: int, width: int, wider: Cell) -> Cell:
    """Folds a cell into its hooks, and with the next word into the `wider` cell."""
    lefts, stride = steps.cell_at(chart, width), quad_stride(chart, tile)
    _gather_words(chart, loop, tile * LANES + width * chart.sentence_count)
    stage = min(width, STAGES) - 1
    for quad in range(folds.stages[stage], folds.stages[stage + 1]):
        column = (quad - folds.stages[stage]) * _FETCHED
        if column < chart.symbol_count:
            for ahead in range(_FETCHED):
                prefetch(chart.cells, lefts + (column + ahead) * LANES)
        kind, head = peek(folds.kinds, quad), quad * QUAD
        if kind == HOOK:
            folded = _fold_quad(chart, folds, lefts, quad, True)
            for member in range(QUAD):
                hook = peek(folds.targets, head + member)
                if hook > PADDING:
                    store(chart.hooks, hook_at(stride, hook, width), folded[member])
            continue
        alive = 0
        for member in range(QUAD):
            alive |= peek(chart.alive, peek(folds.slots, head + member))
        folded = _fold_quad(chart, folds, lefts, quad, alive != 0)
        for member in range(QUAD):
            word = load(chart.siblings, peek(folds.slots, head + member) * LANES)
            parent = peek(folds.targets, head + member)
            wider = put(chart, wider, kind, parent, halves_add(folded[member], word))
    return wider
