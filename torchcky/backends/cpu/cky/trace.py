"""Reading the best tree off a Viterbi chart. No back-pointers are stored; each is found again."""

from typing import Any

import numpy as np
from numba.extending import register_jitable

from torchcky.backends.cpu.cky.chart import Chart, Inputs
from torchcky.backends.cpu.cky.tables import Expansions, UnaryRules
from torchcky.backends.cpu.trees import PackedTrees, put_chain, put_node
from torchcky.grammar.arrays import Floats, Integers
from torchcky.jit.compiling import inline, kernel, step
from torchcky.jit.growing import with_room
from torchcky.jit.records import Records, record_type

ITEM = record_type("sentence first width symbol", bits=64)


@inline
def span_score_at(inputs: Inputs, sentence: int, first: int, width: int, symbol: int) -> Any:
    if inputs.span_scores.size == 0 or inputs.symbol_labels[symbol] < 0:
        return inputs.span_scores.dtype.type(0)
    return inputs.span_scores[sentence, first, first + width - 1, inputs.symbol_labels[symbol]]


@inline
def split_range(rules: Expansions, rule: int, width: int) -> tuple[int, int]:
    """The widths that a rule's left child can have, as a half-open range."""
    lowest = 1 if rules.phrasal[rules.rights[rule]] else max(width - 1, 1)
    return lowest, width if rules.phrasal[rules.lefts[rule]] else min(2, width)


@step
def _best_link(
    unary: UnaryRules, member: int, span_score: float, before: float, below: Floats
) -> tuple[float, int]:
    """A member's score after one more round, and the entry that gives it, or -1 for none."""
    best, chosen = before, -1
    for entry in range(unary.offsets[member], unary.offsets[member + 1]):
        score = below[unary.children[entry]] + unary.weights[entry] + span_score
        if score > best:
            best, chosen = score, entry
    return best, chosen


@step
def _best_split(
    chart: Chart, rules: Expansions, item: Any, span_score: float, target: float
) -> tuple[int, int]:
    """The first rule and split that give `target`, by the very arithmetic of the fill."""
    sentence, first, width = item.sentence, item.first, item.width
    for rule in range(rules.offsets[item.symbol], rules.offsets[item.symbol + 1]):
        weight = chart.items.dtype.type(rules.weights[rule])
        for split in range(*split_range(rules, rule, width)):
            right_place = chart.place_of(sentence, first + split, width - split)
            right = chart.item_at(right_place, rules.rights[rule])
            if right > -np.inf:
                left = chart.item_at(chart.place_of(sentence, first, split), rules.lefts[rule])
                if left + weight + right + span_score >= target:
                    return rule, split
    raise AssertionError("a chart item has no derivation")


@step
def _replay(chart: Chart, inputs: Inputs, unary: UnaryRules, item: Any, levels: Floats) -> None:
    """Sets `levels` [round, member] to a span's scores at the start of each unary round."""
    place = chart.place_of(item.sentence, item.first, item.width)
    for member in range(len(unary.members)):
        levels[0, member] = chart.item_at(place, chart.symbol_count + member)
    for level in range(1, unary.rounds):
        for member, symbol in enumerate(unary.members):
            added = span_score_at(inputs, item.sentence, item.first, item.width, symbol)
            best, _ = _best_link(unary, member, added, levels[0, member], levels[level - 1])
            levels[level, member] = best


@inline
def set_item(item: Any, sentence: int, first: int, width: int, symbol: int) -> None:
    item.sentence, item.first, item.width, item.symbol = sentence, first, width, symbol


@register_jitable(error_model="numpy", no_cpython_wrapper=True, no_cfunc_wrapper=True)
def append_best_tree(
    chart: Chart,
    inputs: Inputs,
    rules: Expansions,
    unary: UnaryRules,
    tag_scores: Floats,
    goal: Any,
    nodes: Integers,
    count: int,
) -> tuple[Integers, int, float]:
    """The nodes and their count with the tree of an `ITEM`, and its score summed anew in float64.

    Any chart with the columns and methods of `Chart` will do, so each caller caches its own copy.
    """
    sentence, total, depth = goal.sentence, 0.0, 1
    if chart.item_at(chart.place_of(sentence, goal.first, goal.width), goal.symbol) == -np.inf:
        return nodes, count, -np.inf
    levels = np.empty((unary.rounds, len(unary.members)), chart.items.dtype)
    stack = np.empty(chart.size + 1, ITEM)
    stack[0] = goal
    while depth:
        depth -= 1
        item = stack[depth]
        first, width, place = (
            item.first,
            item.width,
            chart.place_of(sentence, item.first, item.width),
        )
        target, member, level = chart.item_at(place, item.symbol), unary.member_of[item.symbol], 0
        if member >= 0 and chart.item_at(place, chart.symbol_count + member) < target:
            level = unary.rounds
            _replay(chart, inputs, unary, item, levels)
        nodes = with_room(nodes, count + level * rules.longest_chain + 1)
        span_score = span_score_at(inputs, sentence, first, width, item.symbol)
        while level:
            level -= 1
            score, entry = _best_link(unary, member, span_score, levels[0, member], levels[level])
            if score > levels[level, member]:
                count = put_chain(nodes, count, rules, item.symbol, entry)
                total += rules.unary_weights[entry] + span_score
                member, item.symbol = unary.children[entry], rules.unary_children[entry]
                span_score = span_score_at(inputs, sentence, first, width, item.symbol)
            target = levels[0, member]
        count = put_node(nodes, count, item.symbol, 0 if width == 1 else 2)
        if width == 1:
            total += tag_scores[sentence, first, rules.tag_of[item.symbol]] + span_score
            continue
        rule, split = _best_split(chart, rules, item, span_score, target)
        total += rules.weights[rule] + span_score
        set_item(stack[depth], sentence, first + split, width - split, rules.rights[rule])
        set_item(stack[depth + 1], sentence, first, split, rules.lefts[rule])
        depth += 2
    return nodes, count, total


@kernel
def trace(
    chart: Chart,
    inputs: Inputs,
    rules: Expansions,
    unary: UnaryRules,
    tag_scores: Floats,
    goals: Records,
) -> PackedTrees:
    nodes, count = np.empty((8 * chart.size, 2), np.int32), np.int64(0)
    offsets, scores = np.zeros(len(goals) + 1, np.int64), np.empty(len(goals))
    for tree in range(len(goals)):
        nodes, count, scores[tree] = append_best_tree(
            chart, inputs, rules, unary, tag_scores, goals[tree], nodes, count
        )
        offsets[tree + 1] = count
    return PackedTrees(nodes, offsets, scores)
