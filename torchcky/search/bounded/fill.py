"""Whole passes of the cross-product, for a group of sentences."""

from typing import NamedTuple

import numpy as np

from torchcky.backends.cpu.cky.chart import Inputs
from torchcky.backends.cpu.cky.tables import Expansions, UnaryRules
from torchcky.backends.cpu.cky.trace import trace
from torchcky.grammar.arrays import Floats, Integers
from torchcky.jit.compiling import inline, kernel, lean_kernel, step
from torchcky.jit.growing import with_room
from torchcky.search.bounded import cells, lookahead
from torchcky.search.bounded.cells import Cut
from torchcky.search.bounded.chart import (
    EDGES,
    HOOKS,
    ITEMS,
    OVERFLOW,
    USES,
    SparseChart,
    span_at,
)
from torchcky.search.bounded.lookahead import row_at
from torchcky.search.bounded.tables import Rules

LOOKAHEAD, BY_WIDTH, LEFT_CORNER = range(3)


class Pruning(NamedTuple):
    order: int
    """LOOKAHEAD fills rows from the last, under the relaxation; the others use `context`."""
    floors: Floats
    """[sentence]: no item is kept whose bound is at or under this. NaN skips the sentence."""
    calls: Floats
    """[sentence, position, slot], from `Prefixes`."""
    entries: Floats
    """[sentence, position], likewise."""
    context: Floats
    """[words to the left, words to the right, symbol]; one row of zeros for no bound."""


@inline
def _has_room(chart: SparseChart, rules: Rules) -> bool:
    return (
        chart.counts[ITEMS] + 2 * rules.symbol_count <= len(chart.items)
        and chart.counts[HOOKS] + len(rules.hook_parents) <= len(chart.hook_scores)
        and 2 * (chart.counts[USES] + len(rules.lefts.targets)) <= len(chart.use_scores)
    )


@step
def _fill_cell(
    chart: SparseChart,
    rules: Rules,
    member_of: Integers,
    cut: Cut,
    words: Floats,
    span: tuple[int, int],
    hook_floor: float,
) -> None:
    first, width = span
    if width == 1:
        count = cells.take_word(chart, rules, cut, words, first)
    else:
        count = cells.cross(chart, rules, cut, words, first, width)
    place = span_at(chart, first, width)
    count = cells.climb(chart, rules, member_of, cut, place, count)
    cells.finish(chart, rules, place, first + width, hook_floor, count)
    if width == 1:
        cells.keep_words(chart, rules, words, first)


@step
def _fill_with_lookahead(
    chart: SparseChart,
    rules: Rules,
    member_of: Integers,
    words: Floats,
    pruning: Pruning,
    sentence: int,
) -> bool:
    length, floor = len(words), pruning.floors[sentence]
    lookahead.end_sentence(chart, rules, length)
    for first in range(length - 1, -1, -1):
        entry = pruning.entries[sentence, first]
        least = np.float32(floor - entry if entry > -np.inf else np.inf)
        for width in range(1, length - first + 1):
            cut = Cut(chart.after, row_at(chart, first + width), least)
            _fill_cell(chart, rules, member_of, cut, words, (first, width), least)
            if not _has_room(chart, rules):
                return False
        if first:
            calls = pruning.calls[sentence, first]
            lookahead.begin_position(chart, rules, first)
            lookahead.see_word(chart, rules, words, first)
            lookahead.see_row(chart, rules, first, length)
            endings = lookahead.endings_of(words, first - 1)
            count = lookahead.list_uses(chart, rules, first, calls, floor, endings)
            lookahead.descend(chart, rules, first, count)
    return True


@step
def _fill_with_context(
    chart: SparseChart,
    rules: Rules,
    member_of: Integers,
    words: Floats,
    pruning: Pruning,
    sentence: int,
) -> bool:
    length, context, never = len(words), pruning.context, np.float32(-np.inf)
    lookahead.begin_position(chart, rules, length)
    for position in range(1, length):
        lookahead.begin_position(chart, rules, position)
        lookahead.see_any(chart, rules, words, position)
        endings = lookahead.endings_of(words, position - 1)
        lookahead.list_uses(
            chart, rules, position, pruning.calls[sentence, position], never, endings
        )
        if not _has_room(chart, rules):
            return False
    for outer in range(length):
        for inner in range(length - outer if pruning.order == BY_WIDTH else outer + 1):
            first, width = (
                (inner, outer + 1) if pruning.order == BY_WIDTH else (outer - inner, inner + 1)
            )
            row = (first * len(context) + length - first - width) * rules.symbol_count
            cut = Cut(context.reshape(-1), row if len(context) > 1 else 0, pruning.floors[sentence])
            _fill_cell(chart, rules, member_of, cut, words, (first, width), never)
            if not _has_room(chart, rules):
                return False
    return True


@kernel
def parse_group(
    chart: SparseChart,
    rules: Rules,
    inputs: Inputs,
    pruning: Pruning,
    expansions: Expansions,
    unary: UnaryRules,
    tag_scores: Floats,
) -> tuple[Integers, Integers, Floats, Integers]:
    """Each sentence's best surviving tree, as `trace` returns them, and its number of edges."""
    count = len(inputs.lengths)
    nodes, offsets = np.empty((4 * chart.size * count, 2), np.int32), np.zeros(count + 1, np.int64)
    scores, edges = np.full(count, -np.inf), np.zeros(count, np.int64)
    goal = np.zeros((1, 4), np.int64)
    for sentence in range(count):
        end = offsets[sentence + 1] = offsets[sentence]
        if np.isnan(pruning.floors[sentence]):
            continue
        words = inputs.tag_scores[sentence, : inputs.lengths[sentence]]
        chart.counts[ITEMS] = chart.counts[HOOKS] = chart.counts[USES] = chart.counts[EDGES] = 0
        if pruning.order == LOOKAHEAD:
            fits = _fill_with_lookahead(chart, rules, unary.member_of, words, pruning, sentence)
        else:
            fits = _fill_with_context(chart, rules, unary.member_of, words, pruning, sentence)
        edges[sentence] = chart.counts[EDGES] if fits else OVERFLOW
        if fits:
            goal[0, 0], goal[0, 2], goal[0, 3] = sentence, len(words), rules.start
            tree, ends, score = trace(chart, inputs, expansions, unary, tag_scores, goal)
            nodes = with_room(nodes, end + ends[1])
            for node in range(ends[1]):
                nodes[end + node, 0], nodes[end + node, 1] = tree[node, 0], tree[node, 1]
            offsets[sentence + 1], scores[sentence] = end + ends[1], score[0]
    return nodes, offsets, scores, edges


@lean_kernel
def fill_suffixes(
    chart: SparseChart, rules: Rules, words: Floats, calls: Floats, after: Floats
) -> None:
    """Sets `after` [last word, symbol] to the bounds that need no chart: calls are relaxed too."""
    length = len(words)
    lookahead.end_sentence(chart, rules, length)
    for position in range(length - 1, -1, -1):
        following = row_at(chart, position + 1)
        for symbol in range(rules.symbol_count):
            after[position, symbol] = chart.after[following + symbol]
        if position:
            chart.counts[USES] = 0
            lookahead.begin_position(chart, rules, position)
            lookahead.see_word(chart, rules, words, position)
            lookahead.see_relaxed(chart, rules, words, position)
            never, endings = np.float32(-np.inf), lookahead.endings_of(words, position - 1)
            count = lookahead.list_uses(chart, rules, position, calls[position], never, endings)
            lookahead.descend(chart, rules, position, count)
