"""The memory of the sparse kernels: one sentence's lists of live items."""

from typing import NamedTuple

import numpy as np

from torchcky.grammar.arrays import Floats, Integers
from torchcky.jit.arena import Arena
from torchcky.jit.compiling import inline
from torchcky.jit.vectors import LANES, peek
from torchcky.search.bounded.tables import Rules

_MOST_ENTRIES = 1 << 21
"""A list that outgrows this has not been pruned enough to beat the dense kernel."""

OVERFLOW = -1
"""In place of a count of edges: the lists outgrew their memory."""

ITEM_FIRST, ITEM_END, WORD_HOOK_FIRST, HOOK_FIRST, HOOK_END, HAS_RIGHTS = range(6)
ITEMS, HOOKS, USES, EDGES = range(4)


class SparseChart(NamedTuple):
    """A span is numbered `first * size + width - 1`. Position p lies just before word p."""

    size: int
    symbol_count: int
    symbol_stride: int
    counts: Integers
    """How many of ITEMS, HOOKS and USES are taken, and the EDGES kept."""
    spans: Integers
    """[span, 6]: where its items and hooks lie."""
    filters: Integers
    """[span]: bit `column % 64` of each of its items."""
    columns: Integers
    """[item]: as in the dense chart: a symbol, or a unary member before unary rules."""
    items: Floats
    rights: Floats
    """[span, slot]: the right children again, for look-up. Valid where HAS_RIGHTS."""
    hook_parents: Integers
    """[live hook]"""
    hook_slots: Integers
    hook_scores: Floats
    use_heads: Integers
    """[position, symbol]: a list of the rules worth trying on a left child that ends there."""
    use_links: Integers
    """[use, 2]: the next of the list, or -1; and the hook."""
    use_scores: Floats
    """[use, 2]: the rule's weight; and a bound on that with all that follows."""
    after: Floats
    """[position, symbol]: a bound on all that follows an item that ends there."""
    closings: Floats
    """[position, hook]: `after` of the hook's parent."""
    outlooks: Floats
    """[hook]: a bound on the right child and all that follows, at the position at hand."""
    scores: Floats
    """[symbol]: the cell at hand. All -inf between cells."""
    folded: Floats
    """[hook]: likewise."""
    live: Integers
    """Scratch: the symbols that have a score, or that wait to be passed on."""
    live_hooks: Integers
    queued: Integers
    """[symbol]: 1 while it waits. All 0 between positions."""


def _stride(rules: Rules) -> int:
    return -(-rules.symbol_count // LANES) * LANES


def _sizes(rules: Rules, columns: int, size: int) -> list[int]:
    symbols, hooks, spans = _stride(rules), len(rules.hook_parents), size * (size + 1) // 2
    items, live_hooks, uses = (
        min(count * each, _MOST_ENTRIES) + 2 * each
        for count, each in ((spans, columns), (spans, hooks), (size, len(rules.lefts.targets)))
    )
    positions = size + 1
    sizes = [6 * size * size, items, items, size * size * (len(rules.slot_hooks) - 1)]
    sizes += [live_hooks] * 3 + [positions * symbols, 2 * uses, 2 * uses, positions * symbols]
    sizes += [positions * hooks, hooks, symbols, hooks, symbols + 1, hooks + symbols, symbols]
    return [(count // LANES + 2) * LANES for count in sizes]


def chart_bytes(rules: Rules, columns: int, size: int) -> int:
    return 4 * sum(_sizes(rules, columns, size))


def make_chart(rules: Rules, columns: int, size: int, arena: Arena) -> SparseChart:
    parts = arena.divide(_sizes(rules, columns, size), np.float32)
    for whole in (0, 1, 4, 5, 7, 8, 15, 16, 17):
        parts[whole] = parts[whole].view(np.int32)
    spans = parts[0][: 6 * size * size].reshape(-1, 6)
    counts, filters = np.zeros(4, np.int64), np.zeros(size * size, np.int64)
    chart = SparseChart(
        size, rules.symbol_count, _stride(rules), counts, spans, filters, *parts[1:]
    )
    chart.scores[:], chart.folded[:], chart.queued[:] = -np.inf, -np.inf, 0
    return chart


@inline
def span_at(chart: SparseChart, first: int, width: int) -> int:
    return first * chart.size + width - 1


@inline
def find_item(chart: SparseChart, place: int, column: int) -> float:
    if chart.filters[place] >> (column & 63) & 1:
        for item in range(chart.spans[place, ITEM_FIRST], chart.spans[place, ITEM_END]):
            if peek(chart.columns, item) == column:
                return peek(chart.items, item)
    return np.float32(-np.inf)  # type: ignore[return-value]
