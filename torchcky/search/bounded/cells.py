"""Filling one cell from lists: Bodenstab's cell cross-product, with both of his filters.

Only items that can be left children are walked, already folded into hooks; right children are
looked up by slot, and a split whose right cell has none is skipped.
"""

from typing import NamedTuple

import numpy as np

from torchcky.grammar.arrays import Floats, Integers
from torchcky.jit.compiling import inline, step
from torchcky.jit.vectors import peek, poke
from torchcky.search.bounded.chart import (
    EDGES,
    HAS_RIGHTS,
    HOOK_END,
    HOOK_FIRST,
    HOOKS,
    ITEM_END,
    ITEM_FIRST,
    ITEMS,
    WORD_HOOK_FIRST,
    SparseChart,
    find_item,
    span_at,
)
from torchcky.search.bounded.lookahead import row_at
from torchcky.search.bounded.tables import Rules


class Cut(NamedTuple):
    """An item of the cell stays if its score plus `bounds[row + symbol]` is above `floor`."""

    bounds: Floats
    row: int
    floor: np.float32


@inline
def _offer(chart: SparseChart, cut: Cut, symbol: int, score: float, count: int) -> int:
    if score + peek(cut.bounds, cut.row + symbol) > cut.floor:
        known = peek(chart.scores, symbol)
        poke(chart.scores, symbol, max(known, score))
        poke(chart.live, count, symbol)
        count += known == -np.inf
    return count


@step
def take_word(chart: SparseChart, rules: Rules, cut: Cut, words: Floats, position: int) -> int:
    """Each step returns how many symbols are in `chart.live`."""
    count = 0
    for tag in range(len(rules.tags)):
        count = _offer(chart, cut, rules.tags[tag], words[position, tag], count)
    return count


@step
def cross(chart: SparseChart, rules: Rules, cut: Cut, words: Floats, first: int, width: int) -> int:
    count, slot_count = 0, len(rules.slot_hooks) - 1
    for split in range(1, width):
        left, right = span_at(chart, first, split), span_at(chart, first + split, width - split)
        if peek(chart.spans, 6 * right + HAS_RIGHTS):
            for hook in range(
                peek(chart.spans, 6 * left + HOOK_FIRST), peek(chart.spans, 6 * left + HOOK_END)
            ):
                sibling = peek(chart.rights, right * slot_count + peek(chart.hook_slots, hook))
                score = peek(chart.hook_scores, hook) + sibling
                count = _offer(chart, cut, peek(chart.hook_parents, hook), score, count)
    left = span_at(chart, first, width - 1)
    for hook in range(chart.spans[left, WORD_HOOK_FIRST], chart.spans[left, HOOK_FIRST]):
        word = words[first + width - 1, peek(rules.slot_tags, peek(chart.hook_slots, hook))]
        score = peek(chart.hook_scores, hook) + word
        count = _offer(chart, cut, peek(chart.hook_parents, hook), score, count)
    return count


@inline
def _append(chart: SparseChart, span: int, item: int, column: int, score: float) -> int:
    poke(chart.columns, item, column)
    poke(chart.items, item, score)
    poke(chart.filters, span, peek(chart.filters, span) | 1 << (column & 63))
    return item + 1


@step
def climb(
    chart: SparseChart, rules: Rules, member_of: Integers, cut: Cut, span: int, count: int
) -> int:
    """Applies the unary closure, and notes its members' scores from before it."""
    first = item = chart.counts[ITEMS]
    chart.spans[span, ITEM_FIRST], chart.filters[span] = first, 0
    for place in range(count):
        symbol = peek(chart.live, place)
        if peek(member_of, symbol) >= 0:
            column = rules.symbol_count + peek(member_of, symbol)
            poke(chart.live_hooks, item - first, symbol)
            item = _append(chart, span, item, column, peek(chart.scores, symbol))
    chart.counts[ITEMS], chains = item, rules.chains
    for member in range(first, item):
        symbol, score = peek(chart.live_hooks, member - first), peek(chart.items, member)
        for link in range(peek(chains.offsets, symbol), peek(chains.offsets, symbol + 1)):
            offer = score + peek(chains.weights, link)
            count = _offer(chart, cut, peek(chains.targets, link), offer, count)
    return count


@step
def finish(chart: SparseChart, rules: Rules, span: int, end: int, floor: float, count: int) -> None:
    """Stores the live items and folds them into the hooks that are worth more than `floor`."""
    item, row, slot_count = chart.counts[ITEMS], row_at(chart, end), len(rules.slot_hooks) - 1
    has_rights, hook_count = False, 0
    for place in range(count):
        symbol = peek(chart.live, place)
        score, slot = peek(chart.scores, symbol), peek(rules.slot_of, symbol)
        poke(chart.scores, symbol, -np.inf)
        item = _append(chart, span, item, symbol, score)
        if slot >= len(rules.slot_tags):
            for other in range(0 if has_rights else slot_count):
                poke(chart.rights, span * slot_count + other, -np.inf)
            poke(chart.rights, span * slot_count + slot, score)
            has_rights = True
        use = peek(chart.use_heads, row + symbol)
        while use >= 0:
            if score + peek(chart.use_scores, 2 * use + 1) > floor:
                hook = peek(chart.use_links, 2 * use + 1)
                known = peek(chart.folded, hook)
                poke(chart.folded, hook, max(known, score + peek(chart.use_scores, 2 * use)))
                poke(chart.live_hooks, hook_count, hook)
                hook_count += known == -np.inf
            use = peek(chart.use_links, 2 * use)
    chart.counts[ITEMS] = chart.spans[span, ITEM_END] = item
    chart.counts[EDGES] += count
    chart.spans[span, HAS_RIGHTS] = has_rights
    _store_hooks(chart, rules, span, hook_count)


@step
def _store_hooks(chart: SparseChart, rules: Rules, span: int, count: int) -> None:
    """Those that wait for a word go to the front of the span's run, and the others to its back."""
    front = chart.spans[span, WORD_HOOK_FIRST] = chart.counts[HOOKS]
    back = chart.spans[span, HOOK_END] = chart.counts[HOOKS] = front + count
    for place in range(count):
        hook = peek(chart.live_hooks, place)
        slot = peek(rules.hook_slots, hook)
        for_word = slot < len(rules.slot_tags)
        target = front if for_word else back - 1
        front, back = front + for_word, back - (not for_word)
        poke(chart.hook_parents, target, peek(rules.hook_parents, hook))
        poke(chart.hook_slots, target, slot)
        poke(chart.hook_scores, target, peek(chart.folded, hook))
        poke(chart.folded, hook, -np.inf)
    chart.spans[span, HOOK_FIRST] = front


@step
def keep_words(chart: SparseChart, rules: Rules, words: Floats, position: int) -> None:
    """Adds the tags that serve as right children, as those are never pruned."""
    span, item = span_at(chart, position, 1), chart.counts[ITEMS]
    for tag in rules.slot_tags:
        if words[position, tag] > -np.inf and find_item(chart, span, rules.tags[tag]) == -np.inf:
            item = _append(chart, span, item, rules.tags[tag], words[position, tag])
            chart.counts[EDGES] += 1
    chart.counts[ITEMS] = chart.spans[span, ITEM_END] = item
