"""The ways to build an item, found in the chart a band of scores at a time and kept in a heap."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from torchcky.backends.cpu.cky.chart import Chart, Inputs, item_at, place_of
from torchcky.backends.cpu.cky.tables import Expansions
from torchcky.backends.cpu.cky.trace import gate_at, split_range
from torchcky.grammar.arrays import Floats, Integers
from torchcky.jit.compiling import inline, step
from torchcky.jit.growing import record_type
from torchcky.jit.vectors import peek

Records = NDArray[Any]


# An item's `candidates` are a heap. It has accepted the list from `head` to `tail`; `pending` waits
# for its children's best derivations, and `latest` for its own successors to be offered.
ITEM = record_type(
    "first width symbol same_span candidates head tail pending latest busy exhausted"
)
# `left` and `right` are derivations, `lower` and `higher` link the heap, and `following` the list.
# `digest` and `shift` are a polynomial hash of the brackets, and the base to their length.
DERIVATION = record_type(
    "item arity rule split left right lower higher following digest shift", "priority score"
)
NONE, SCAN = -1, -1
_FIRST_BAND = 5.0


class Problem(NamedTuple):
    chart: Chart
    inputs: Inputs
    rules: Expansions
    """With the unary rules themselves, not their closure."""
    labels: Integers
    """[symbol]: equal numbers for equal labels, and -1 for a helper."""
    tag_scores: Floats
    sentence: int
    places: Integers
    """[split, 2]: scratch for the left and right cells of one span."""
    best_lefts: Floats
    """[split]: scratch for the best item of each left cell."""
    reaches: Floats
    """[symbol]: see `_reach`."""
    scans: Integers
    """[symbol + 1]: the scan that its reach is of, and last the number of scans."""


@step
def merge(found: Records, heap: int, other: int) -> int:
    """Joins two skew heaps. Among equals, the older candidate comes first."""
    root = parent = NONE
    while heap != NONE and other != NONE:
        gap = found[other].priority - found[heap].priority
        if gap > 0 or (gap == 0 and other < heap):
            heap, other = other, heap
        if parent == NONE:
            root = heap
        else:
            found[parent].lower = heap
        parent, heap = heap, found[heap].higher
        found[parent].higher = found[parent].lower
    rest = max(heap, other)
    if parent == NONE:
        return rest
    found[parent].lower = rest
    return root


@step
def offer(
    items: Records,
    found: Records,
    count: int,
    item: int,
    priority: float,
    edge: tuple[int, int, int],
    children: tuple[int, int],
) -> int:
    """Adds a candidate; `edge` is its arity, rule and split. Returns the new count."""
    new = found[count]
    new.item, new.priority = item, priority
    new.arity, new.rule, new.split = edge
    new.left, new.right = children
    new.lower = new.higher = new.following = NONE
    items[item].candidates = merge(found, items[item].candidates, count)
    return count + 1


@inline
def _reach(problem: Problem, right: int, width: int, number: int) -> float:
    """The most that a right child and any left one score together; worked out once a scan."""
    chart, places = problem.chart, problem.places
    if peek(problem.scans, right) != number:
        best = -np.inf
        for split in range(width - 1 if problem.rules.narrow[right] else 1, width):
            sibling = item_at(chart, peek(places, 2 * split + 1), right)
            best = max(best, sibling + peek(problem.best_lefts, split))
        problem.reaches[right], problem.scans[right] = best, number
    return peek(problem.reaches, right)


@step
def scan(
    problem: Problem, items: Records, found: Records, count: int, item: int, ceiling: float
) -> int:
    """Offers the ways to build an item in one band of scores under `ceiling`.

    Most ways are never wanted, so one more scan stands in the heap for all those below the band.
    """
    chart, rules, sentence = problem.chart, problem.rules, problem.sentence
    first, width, symbol = items[item].first, items[item].width, items[item].symbol
    place, real = place_of(chart, sentence, first, width), chart.items.dtype.type
    best, gate = (
        item_at(chart, place, symbol),
        gate_at(problem.inputs, sentence, first, width, symbol),
    )
    if best == -np.inf:
        return count
    floor = min(ceiling, best) - max(_FIRST_BAND, best - ceiling)
    unresolved, rest = (NONE, NONE), -np.inf
    if width == 1 and rules.tag_of[symbol] >= 0 and ceiling == np.inf:
        score = real(problem.tag_scores[sentence, first, rules.tag_of[symbol]]) + gate
        if score > -np.inf:
            count = offer(items, found, count, item, score, (0, 0, 0), unresolved)
    places = problem.places
    for split in range(1, width):
        places[split, 0] = place_of(chart, sentence, first, split)
        places[split, 1] = place_of(chart, sentence, first + split, width - split)
        # The margin covers any difference in rounding between the bounds and the scores.
        left = item_at(chart, places[split, 0], chart.columns - 1)
        problem.best_lefts[split] = left + gate + 1e-5 * (1 + abs(best) + abs(floor) + abs(gate))
    problem.scans[-1] += 1
    for rule in range(rules.offsets[symbol], rules.offsets[symbol + 1] if width > 1 else 0):
        weight = peek(rules.weights, rule)
        bound = weight + _reach(problem, peek(rules.rights, rule), width, problem.scans[-1])
        if bound < floor:
            rest = max(rest, bound)
            continue
        for split in range(*split_range(rules, rule, width)):
            right = item_at(chart, peek(places, 2 * split + 1), peek(rules.rights, rule))
            bound = weight + right + peek(problem.best_lefts, split)
            if bound < floor:
                rest = max(rest, bound)
                continue
            left = item_at(chart, peek(places, 2 * split), peek(rules.lefts, rule))
            score = left + real(weight) + right + gate
            if score < floor:
                rest = max(rest, score)
            elif score < ceiling:
                count = offer(items, found, count, item, score, (2, rule, split), unresolved)
    for rule in range(rules.unary_offsets[symbol], rules.unary_offsets[symbol + 1]):
        child = item_at(chart, place, rules.unary_children[rule])
        score = child + real(rules.unary_weights[rule]) + gate
        if score > -np.inf and ceiling == np.inf:
            count = offer(items, found, count, item, score, (1, rule, width), unresolved)
    if rest > -np.inf:
        count = offer(items, found, count, item, rest, (SCAN, 0, 0), unresolved)
        found[count - 1].score = floor
    return count
