"""Distinct trees off a Viterbi chart, best first: the lazy algorithm of Huang and Chiang (2005).

An item works out its next derivation only when a parent asks for it. It passes over any whose
labelled brackets it has produced already, so annotated symbols cause no flood of equal trees.
"""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from torchcky.backends.numba.compiling import inline, kernel, step
from torchcky.backends.numba.dense.chart import Chart, Inputs, item_at, place_of
from torchcky.backends.numba.dense.tables import Expansions
from torchcky.backends.numba.dense.trace import gate_at, split_range
from torchcky.backends.numba.growing import record_type, with_room
from torchcky.backends.numba.vectors import peek
from torchcky.grammar.arrays import Floats, Integers

Records = NDArray[Any]


# An item's `candidates` are a heap. It has accepted the list from `head` to `tail`; `pending` waits
# for its children's best derivations, and `latest` for its own successors to be offered.
_ITEM = record_type(
    "first width symbol same_span candidates head tail pending latest busy exhausted"
)
# `left` and `right` are derivations, `lower` and `higher` link the heap, and `following` the list.
# `digest` and `shift` are a polynomial hash of the brackets, and the base to their length.
_DERIVATION = record_type(
    "item arity rule split left right lower higher following digest shift", "priority score"
)
_NONE, _SCAN = -1, -1
_BASE = 0x2545F4914F6CDD1D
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
def _merge(found: Records, heap: int, other: int) -> int:
    """Joins two skew heaps. Among equals, the older candidate comes first."""
    root = parent = _NONE
    while heap != _NONE and other != _NONE:
        gap = found[other].priority - found[heap].priority
        if gap > 0 or (gap == 0 and other < heap):
            heap, other = other, heap
        if parent == _NONE:
            root = heap
        else:
            found[parent].lower = heap
        parent, heap = heap, found[heap].higher
        found[parent].higher = found[parent].lower
    rest = max(heap, other)
    if parent == _NONE:
        return rest
    found[parent].lower = rest
    return root


@step
def _offer(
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
    new.lower = new.higher = new.following = _NONE
    items[item].candidates = _merge(found, items[item].candidates, count)
    return count + 1


@inline
def _reach(problem: Problem, right: int, width: int, scan: int) -> float:
    """The most that a right child and any left one score together; worked out once a scan."""
    chart, places = problem.chart, problem.places
    if peek(problem.scans, right) != scan:
        best = -np.inf
        for split in range(width - 1 if problem.rules.narrow[right] else 1, width):
            sibling = item_at(chart, peek(places, 2 * split + 1), right)
            best = max(best, sibling + peek(problem.best_lefts, split))
        problem.reaches[right], problem.scans[right] = best, scan
    return peek(problem.reaches, right)


@step
def _scan(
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
    unresolved, rest = (_NONE, _NONE), -np.inf
    if width == 1 and rules.tag_of[symbol] >= 0 and ceiling == np.inf:
        score = real(problem.tag_scores[sentence, first, rules.tag_of[symbol]]) + gate
        if score > -np.inf:
            count = _offer(items, found, count, item, score, (0, 0, 0), unresolved)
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
                count = _offer(items, found, count, item, score, (2, rule, split), unresolved)
    for rule in range(rules.unary_offsets[symbol], rules.unary_offsets[symbol + 1]):
        child = item_at(chart, place, rules.unary_children[rule])
        score = child + real(rules.unary_weights[rule]) + gate
        if score > -np.inf and ceiling == np.inf:
            count = _offer(items, found, count, item, score, (1, rule, width), unresolved)
    if rest > -np.inf:
        count = _offer(items, found, count, item, rest, (_SCAN, 0, 0), unresolved)
        found[count - 1].score = floor
    return count


@step
def _find_item(
    items: Records, count: int, spans: Integers, first: int, width: int, symbol: int
) -> int:
    """An item's number, which is `count` if it is new. `spans` heads a list for each span."""
    item = spans[first, width]
    while item != _NONE and items[item].symbol != symbol:
        item = items[item].same_span
    if item != _NONE:
        return item
    new = items[count]
    new.first, new.width, new.symbol, new.same_span = first, width, symbol, spans[first, width]
    new.candidates = new.head = new.tail = new.pending = new.latest = _NONE
    new.busy = new.exhausted = 0
    spans[first, width] = count
    return count


@inline
def _append(whole: Any, digest: int, shift: int) -> None:
    whole.digest, whole.shift = whole.digest * shift + digest, whole.shift * shift


@inline
def _evaluate(problem: Problem, items: Records, found: Records, derivation: int) -> None:
    """Sets the score, in float64, and the hash of a derivation whose children are known."""
    rules, own = problem.rules, found[derivation]
    item = items[own.item]
    label = problem.labels[item.symbol]
    own.score = gate_at(problem.inputs, problem.sentence, item.first, item.width, item.symbol)
    own.digest, own.shift = (label + 3, _BASE) if label >= 0 else (0, 1)
    if own.arity == 0:
        own.score += problem.tag_scores[problem.sentence, item.first, rules.tag_of[item.symbol]]
        _append(own, 1, _BASE)
    else:
        own.score += rules.weights[own.rule] if own.arity == 2 else rules.unary_weights[own.rule]
    for child in (own.left, own.right):
        if child != _NONE:
            own.score += found[child].score
            _append(own, found[child].digest, found[child].shift)
    if label >= 0:
        _append(own, 2, _BASE)


@inline
def _varies(items: Records, found: Records, derivation: int, side: int) -> int:
    """The child on that side, if its successor gives a new candidate; each is reached one way."""
    left, right = found[derivation].left, found[derivation].right
    if side:
        return right
    return left if right == _NONE or right == items[found[right].item].head else _NONE


@step
def _offer_successors(items: Records, found: Records, count: int, item: int) -> tuple[int, int]:
    """Returns the new count, and any item that must first find its next derivation."""
    latest = items[item].latest
    for side in range(2):
        child = _varies(items, found, latest, side)
        if child != _NONE and found[child].following == _NONE:
            owner = found[child].item
            if not items[owner].busy and not items[owner].exhausted:
                return count, owner
    own = found[latest]
    for side in range(2):
        child = _varies(items, found, latest, side)
        if child != _NONE and found[child].following != _NONE:
            following = found[child].following
            priority = own.priority + found[following].priority - found[child].priority
            children = (own.left, following) if side else (following, own.right)
            count = _offer(
                items, found, count, item, priority, (own.arity, own.rule, own.split), children
            )
    items[item].latest = _NONE
    return count, _NONE


@inline
def _resolve(
    rules: Expansions, items: Records, count: int, spans: Integers, own: Any
) -> tuple[int, int]:
    """Gives a fresh candidate its children's best derivations.

    Returns the new count of items, and any item that must first find its best derivation.
    """
    first, width = items[own.item].first, items[own.item].width
    if own.arity and own.left == _NONE:
        symbol = rules.lefts[own.rule] if own.arity == 2 else rules.unary_children[own.rule]
        child = _find_item(items, count, spans, first, own.split, symbol)
        count, own.left = max(count, child + 1), items[child].head
        if own.left == _NONE:
            return count, child
    if own.arity == 2 and own.right == _NONE:
        symbol = rules.rights[own.rule]
        child = _find_item(items, count, spans, first + own.split, width - own.split, symbol)
        count, own.right = max(count, child + 1), items[child].head
        if own.right == _NONE:
            return count, child
    return count, _NONE


@kernel
def rank(problem: Problem, start: int, wanted: int) -> tuple[Integers, Integers, Floats]:
    """Up to `wanted` trees of one sentence, in the form that `trace` returns."""
    rules, size = problem.rules, np.int64(problem.inputs.lengths[problem.sentence])
    items, found = np.empty(256, _ITEM), np.empty(4096, _DERIVATION)
    spans, stack = np.full((size, size + 1), _NONE), np.empty(256, np.int64)
    item_count, count, depth, trees = 1, 0, 0, 0
    root, seen = _find_item(items, 0, spans, np.int64(0), size, np.int32(start)), {(_NONE, 0)}
    while depth or (trees < wanted and not items[root].exhausted):
        if len(items) < item_count + 2 or len(found) < count + 2:
            items, found = with_room(items, item_count + 2), with_room(found, count + 2)
            stack = with_room(stack, len(items))
        if not depth:
            stack[0], depth, items[root].busy = root, 1, 1
        item, needed = stack[depth - 1], _NONE
        state = items[item]
        if state.latest != _NONE:
            count, needed = _offer_successors(items, found, count, item)
        elif state.pending == _NONE:
            top = state.candidates
            fresh = top == _NONE and state.head == _NONE and state.busy == 1
            if top != _NONE:
                state.candidates = _merge(found, found[top].lower, found[top].higher)
            if fresh or (top != _NONE and found[top].arity == _SCAN):
                state.busy, symbol = 2, state.symbol
                most = (rules.offsets[symbol + 1] - rules.offsets[symbol]) * state.width + 2
                most += rules.unary_offsets[symbol + 1] - rules.unary_offsets[symbol]
                found = with_room(found, count + most)
                count = _scan(
                    problem, items, found, count, item, np.inf if fresh else found[top].score
                )
            elif top == _NONE:
                state.exhausted, state.busy, depth = 1, 0, depth - 1
            else:
                state.pending = top
        else:
            pending = state.pending
            item_count, needed = _resolve(rules, items, item_count, spans, found[pending])
            if needed == _NONE:
                _evaluate(problem, items, found, pending)
                state.latest, state.pending = pending, _NONE
                if (item, found[pending].digest) not in seen:
                    seen.add((item, found[pending].digest))
                    if state.head == _NONE:
                        state.head = pending
                    else:
                        found[state.tail].following = pending
                    state.tail, state.busy, depth = pending, 0, depth - 1
                    trees += item == root
            elif items[needed].busy or items[needed].exhausted:
                # Only span scores that make a unary cycle gain weight lead here.
                state.pending = needed = _NONE
        if needed != _NONE:
            stack[depth], items[needed].busy, depth = needed, 1, depth + 1
    return _collect(items, found, items[root].head, trees, size)


@kernel
def _collect(
    items: Records, found: Records, head: int, trees: int, size: int
) -> tuple[Integers, Integers, Floats]:
    nodes, count = np.empty((4 * size * trees, 2), np.int32), 0
    offsets, scores = np.zeros(trees + 1, np.int64), np.empty(trees)
    stack = np.empty(size + 1, np.int64)
    for tree in range(trees):
        stack[0], depth = head, 1
        while depth:
            depth -= 1
            own = found[stack[depth]]
            if count == len(nodes):
                nodes = with_room(nodes, count + 1)
            nodes[count, 0], nodes[count, 1], count = items[own.item].symbol, own.arity, count + 1
            for child in (own.right, own.left):
                if child != _NONE:
                    stack[depth], depth = child, depth + 1
        offsets[tree + 1], scores[tree], head = count, found[head].score, found[head].following
    return nodes, offsets, scores
