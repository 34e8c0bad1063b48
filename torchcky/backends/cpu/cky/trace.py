"""Reading the best tree off a Viterbi chart. No back-pointers are stored; each is found again."""

from typing import Any

import numpy as np

from torchcky.backends.cpu.cky import chart as dense
from torchcky.backends.cpu.cky.chart import Inputs
from torchcky.backends.cpu.cky.tables import Expansions, UnaryRules
from torchcky.grammar.arrays import Floats, Integers
from torchcky.jit.compiling import inline, kernel, special_for, step
from torchcky.jit.growing import with_room
from torchcky.search.bounded.chart import SparseChart, find_item, span_at

Chart = dense.Chart | SparseChart


@special_for({SparseChart: lambda chart, sentence, first, width: span_at(chart, first, width)})
def place_of(chart: Chart, sentence: int, first: int, width: int) -> Any:
    return dense.place_of(chart, sentence, first, width)


@special_for({SparseChart: lambda chart, place, column: find_item(chart, place, column)})
def item_at(chart: Chart, place: int, column: int) -> Any:
    return dense.item_at(chart, place, column)


@inline
def gate_at(inputs: Inputs, sentence: int, first: int, width: int, symbol: int) -> Any:
    if inputs.span_scores.size == 0 or inputs.channels[symbol] < 0:
        return inputs.span_scores.dtype.type(0)
    return inputs.span_scores[sentence, first, first + width - 1, inputs.channels[symbol]]


@inline
def split_range(rules: Expansions, rule: int, width: int) -> tuple[int, int]:
    """The widths that a rule's left child can have, as a half-open range."""
    lowest = max(width - 1, 1) if rules.narrow[rules.rights[rule]] else 1
    return lowest, min(2, width) if rules.narrow[rules.lefts[rule]] else width


@step
def _best_link(
    unary: UnaryRules, member: int, gate: float, before: float, below: Floats
) -> tuple[float, int]:
    """A member's score after one more round, and the entry that gives it, or -1 for none."""
    best, chosen = before, -1
    for entry in range(unary.offsets[member], unary.offsets[member + 1]):
        score = below[unary.children[entry]] + unary.weights[entry] + gate
        if score > best:
            best, chosen = score, entry
    return best, chosen


@step
def _best_split(
    chart: Chart,
    rules: Expansions,
    sentence: int,
    first: int,
    width: int,
    symbol: int,
    gate: float,
    target: float,
) -> tuple[int, int]:
    """The first rule and split that give `target`, by the very arithmetic of the fill."""
    for rule in range(rules.offsets[symbol], rules.offsets[symbol + 1]):
        weight = chart.items.dtype.type(rules.weights[rule])
        lowest, end = split_range(rules, rule, width)
        for split in range(lowest, end):
            right_place = place_of(chart, sentence, first + split, width - split)
            right = item_at(chart, right_place, rules.rights[rule])
            if right > -np.inf:
                left = item_at(chart, place_of(chart, sentence, first, split), rules.lefts[rule])
                if left + weight + right + gate >= target:
                    return rule, split
    raise AssertionError("a chart item has no derivation")


@kernel
def trace(
    chart: Chart,
    inputs: Inputs,
    rules: Expansions,
    unary: UnaryRules,
    tag_scores: Floats,
    goals: Integers,
) -> tuple[Integers, Integers, Floats]:
    """The best trees of some `goals` [goal, 4]: sentence, first word, width and symbol.

    Returns their nodes end to end, the offsets of each, and their scores, summed anew in float64
    from the rules and `tag_scores`.
    """
    nodes, count = np.empty((8 * chart.size * len(goals), 2), np.int32), 0
    offsets, scores = np.zeros(len(goals) + 1, np.int64), np.full(len(goals), -np.inf)
    levels = np.empty((unary.rounds, len(unary.members)), chart.items.dtype)
    stack = np.empty((chart.size + 1, 3), np.int64)
    for goal in range(len(goals)):
        sentence, first, width, symbol = goals[goal]
        stack[0, 0], stack[0, 1], stack[0, 2], depth = first, width, symbol, 0
        if item_at(chart, place_of(chart, sentence, first, width), symbol) > -np.inf:
            depth, scores[goal] = 1, 0.0
        while depth:
            depth -= 1
            first, width, symbol = stack[depth]
            place = place_of(chart, sentence, first, width)
            target, member = item_at(chart, place, symbol), unary.member_of[symbol]
            level = 0
            if member >= 0 and item_at(chart, place, chart.symbol_count + member) < target:
                level = unary.rounds
                _replay_rounds(chart, inputs, unary, sentence, first, width, levels)
            while level:
                level -= 1
                gate = gate_at(inputs, sentence, first, width, symbol)
                score, entry = _best_link(unary, member, gate, levels[0, member], levels[level])
                if score > levels[level, member]:
                    path = rules.path_symbols[
                        rules.path_offsets[entry] : rules.path_offsets[entry + 1]
                    ]
                    nodes = with_room(nodes, count + len(path) + 1)
                    nodes[count : count + len(path) + 1, 1] = 1
                    nodes[count, 0] = symbol
                    for link in range(len(path)):
                        nodes[count + 1 + link, 0] = path[link]
                    count += len(path) + 1
                    scores[goal] += rules.unary_weights[entry] + gate
                    member, symbol = unary.children[entry], rules.unary_children[entry]
                target = levels[0, member]
            gate = gate_at(inputs, sentence, first, width, symbol)
            nodes = with_room(nodes, count + 1)
            nodes[count, 0], nodes[count, 1] = symbol, 0 if width == 1 else 2
            count += 1
            if width == 1:
                scores[goal] += tag_scores[sentence, first, rules.tag_of[symbol]] + gate
                continue
            rule, split = _best_split(chart, rules, sentence, first, width, symbol, gate, target)
            scores[goal] += rules.weights[rule] + gate
            stack[depth, 0], stack[depth, 1] = first + split, width - split
            stack[depth + 1, 0], stack[depth + 1, 1] = first, split
            stack[depth, 2], stack[depth + 1, 2] = rules.rights[rule], rules.lefts[rule]
            depth += 2
        offsets[goal + 1] = count
    return nodes, offsets, scores


@step
def _replay_rounds(
    chart: Chart,
    inputs: Inputs,
    unary: UnaryRules,
    sentence: int,
    first: int,
    width: int,
    levels: Floats,
) -> None:
    """Sets `levels` [round, member] to a span's scores at the start of each unary round."""
    place = place_of(chart, sentence, first, width)
    for member in range(len(unary.members)):
        levels[0, member] = item_at(chart, place, chart.symbol_count + member)
    for level in range(1, unary.rounds):
        for member in range(len(unary.members)):
            gate = gate_at(inputs, sentence, first, width, unary.members[member])
            below = levels[level - 1]
            levels[level, member] = _best_link(unary, member, gate, levels[0, member], below)[0]
