"""The relaxation's backward pass, one position at a time: bounds on what lies to the right.

When rows are filled from the last to the first, every right sibling that an item can ever meet is
already in the chart. So calls need no relaxing: they take real inside scores, and the bound is far
tighter than one made before parsing. It stays a bound on the best tree although the chart is
pruned, because that tree's own items are never pruned.
"""

import numpy as np

from torchcky.grammar.arrays import Floats
from torchcky.jit.compiling import inline, step
from torchcky.jit.vectors import (
    LANES,
    lanes_above,
    loader,
    lowest_bit,
    maximum,
    peek,
    poke,
    splat,
    splatter,
    store,
)
from torchcky.search.bounded.chart import (
    HAS_RIGHTS,
    ITEM_END,
    ITEM_FIRST,
    USES,
    SparseChart,
    span_at,
)
from torchcky.search.bounded.tables import SHORT, Rules

_NOTICEABLE = np.float32(1e-6)
_load, _splat = loader(SHORT), splatter(SHORT)


@inline
def set_run(array: Floats, first: int, count: int, value: float) -> None:
    """Sets `count` elements, rounded up to whole vectors."""
    for offset in range(first, first + count, LANES):
        store(array, offset, splat(array, value))


@inline
def row_at(chart: SparseChart, position: int) -> int:
    return position * chart.symbol_stride


@step
def begin_position(chart: SparseChart, rules: Rules, position: int) -> None:
    set_run(chart.after, row_at(chart, position), chart.symbol_stride, -np.inf)
    set_run(chart.use_heads, row_at(chart, position), chart.symbol_stride, -1)
    hook_count = len(rules.hook_parents)
    for hook in range(rules.slot_hooks[len(rules.slot_tags)], hook_count, SHORT):
        store(chart.closings, position * hook_count + hook, _splat(chart.closings, -np.inf))


@step
def descend(chart: SparseChart, rules: Rules, position: int, count: int) -> None:
    """Closes a position under unary rules and returns, from the first `count` of `chart.live`."""
    row, closings = row_at(chart, position), position * len(rules.hook_parents)
    links, queue, ring = rules.descents, chart.live, rules.symbol_count + 1
    head, tail = 0, count
    for place in range(count):
        poke(chart.queued, peek(queue, place), 1)
    while head != tail:
        symbol, head = peek(queue, head), head + 1 if head + 1 < ring else 0
        poke(chart.queued, symbol, 0)
        score = peek(chart.after, row + symbol)
        for link in range(
            peek(rules.closings.offsets, symbol), peek(rules.closings.offsets, symbol + 1)
        ):
            poke(chart.closings, closings + peek(rules.closings.targets, link), score)
        for link in range(peek(links.offsets, symbol), peek(links.offsets, symbol + 1)):
            child, offer = peek(links.targets, link), score + peek(links.weights, link)
            # Rounding must not carry a score round a cycle of weight 1 for ever.
            if offer > peek(chart.after, row + child) + _NOTICEABLE * abs(offer):
                poke(chart.after, row + child, offer)
                if not peek(chart.queued, child):
                    poke(chart.queued, child, 1)
                    poke(queue, tail, child)
                    tail = tail + 1 if tail + 1 < ring else 0


@step
def see_word(chart: SparseChart, rules: Rules, words: Floats, position: int) -> None:
    """Clears the outlooks, and sets those of the word slots. `words` is [position, tag]."""
    set_run(chart.outlooks, 0, len(rules.hook_parents), -np.inf)
    following = row_at(chart, position + 1)
    for slot in range(len(rules.slot_tags)):
        word = words[position, rules.slot_tags[slot]]
        if word > -np.inf:
            for hook in range(rules.slot_hooks[slot], rules.slot_hooks[slot + 1]):
                parent = peek(chart.after, following + peek(rules.hook_parents, hook))
                poke(chart.outlooks, hook, word + parent)


@step
def see_row(chart: SparseChart, rules: Rules, position: int, length: int) -> None:
    """Sets the outlooks of the other slots from the finished items that begin at `position`."""
    for width in range(1, length - position + 1):
        span = span_at(chart, position, width)
        if not chart.spans[span, HAS_RIGHTS]:
            continue
        closings = (position + width) * len(rules.hook_parents)
        for item in range(chart.spans[span, ITEM_FIRST], chart.spans[span, ITEM_END]):
            symbol = peek(chart.columns, item)
            slot = peek(rules.slot_of, symbol) if symbol < rules.symbol_count else -1
            if slot >= len(rules.slot_tags):
                score = peek(chart.items, item)
                for hook in range(
                    peek(rules.slot_hooks, slot), peek(rules.slot_hooks, slot + 1), SHORT
                ):
                    offer = _load(chart.closings, closings + hook) + score
                    store(chart.outlooks, hook, maximum(offer, _load(chart.outlooks, hook)))


@step
def list_uses(
    chart: SparseChart, rules: Rules, position: int, calls: Floats, floor: float, endings: int
) -> int:
    """Lists the rules of each hook on a path above `floor`, under their left children.

    `endings` has a bit for each tag of the word before. Returns how many symbols have a list; they
    are in `chart.live`, and `chart.after` has their bounds.
    """
    row, lefts, count, use = row_at(chart, position), rules.lefts, 0, chart.counts[USES]
    for slot in range(len(calls)):
        if calls[slot] == -np.inf:
            continue
        least = floor - calls[slot]
        for first in range(peek(rules.slot_hooks, slot), peek(rules.slot_hooks, slot + 1), SHORT):
            bits = lanes_above(_load(chart.outlooks, first) + _load(rules.refunds, first), least)
            while bits:
                hook, bits = first + lowest_bit(bits), bits & (bits - 1)
                outlook = peek(chart.outlooks, hook)
                for rule in range(peek(lefts.offsets, hook), peek(lefts.offsets, hook + 1)):
                    left, weight = peek(lefts.targets, rule), peek(lefts.weights, rule)
                    if not peek(rules.endings, left) & endings:
                        continue
                    head = peek(chart.use_heads, row + left)
                    poke(chart.live, count, left)
                    count += head < 0
                    poke(chart.use_links, 2 * use, head)
                    poke(chart.use_links, 2 * use + 1, hook)
                    poke(chart.use_scores, 2 * use, weight)
                    poke(chart.use_scores, 2 * use + 1, weight + outlook)
                    poke(chart.use_heads, row + left, use)
                    poke(
                        chart.after,
                        row + left,
                        max(weight + outlook, peek(chart.after, row + left)),
                    )
                    use += 1
    chart.counts[USES] = use
    return count


@inline
def endings_of(words: Floats, position: int) -> np.int64:
    endings = np.int64(0)
    for tag in range(words.shape[1]):
        endings |= np.int64(words[position, tag] > -np.inf) << (tag & 63)
    return endings


@step
def end_sentence(chart: SparseChart, rules: Rules, length: int) -> None:
    begin_position(chart, rules, length)
    chart.after[row_at(chart, length) + rules.start], chart.live[0] = 0, rules.start
    descend(chart, rules, length, np.int64(1))


@step
def see_relaxed(chart: SparseChart, rules: Rules, words: Floats, position: int) -> None:
    """In place of `see_row`, without a chart: a call may go on by any tag of the word."""
    best, following = np.float32(-np.inf), row_at(chart, position + 1)
    for tag in range(len(rules.tags)):
        best = max(best, words[position, tag] + chart.after[following + rules.tags[tag]])
    for hook in range(rules.slot_hooks[len(rules.slot_tags)], len(rules.hook_parents)):
        if rules.refunds[hook] > -np.inf:
            chart.outlooks[hook] = best - rules.refunds[hook]


@step
def see_any(chart: SparseChart, rules: Rules, words: Floats, position: int) -> None:
    """Outlooks that bound nothing: they only shut out the tags that the word lacks."""
    for hook in range(len(rules.hook_parents)):
        slot = rules.hook_slots[hook]
        lacking = slot < len(rules.slot_tags) and words[position, rules.slot_tags[slot]] == -np.inf
        chart.outlooks[hook] = -np.inf if lacking else 0
