"""An agenda parser: items are finished in the order of their score plus an outside estimate.

With an admissible estimate this is A*, and the first parse is the best.
"""

import heapq
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from torchcky.backends.numba.compiling import kernel
from torchcky.backends.numba.growing import record_type, with_room
from torchcky.backends.numba.sparse.tables import Runs
from torchcky.grammar.arrays import Floats, Integers

_ITEM = record_type("first end symbol left right next_right", "score finished")
# A finished left child with one of its rules, waiting for right children that begin at its end.
_WAITING = record_type("item parent next", "weight")
_NONE = -1


class AgendaRules(NamedTuple):
    by_left: Runs
    """Parents and weights of the binary rules."""
    rights: Integers
    """By entry of `by_left`."""
    by_child: Runs
    """Parents and weights of the unary rules."""
    tags: Integers
    start: int


class Estimate(NamedTuple):
    """Of all outside an item: the sum of these three."""

    before: Floats
    """[first word]"""
    after: Floats
    """[last word, symbol]"""
    context: Floats
    """[words to the left, words to the right, symbol], or empty."""


@kernel
def _read_tree(items: NDArray[Any], root: int) -> Integers:
    nodes, count, stack = np.empty((64, 2), np.int32), 0, [root]
    while stack:
        item = items[stack.pop()]
        nodes = with_room(nodes, count + 1)
        nodes[count, 0], nodes[count, 1] = item.symbol, (item.left >= 0) + (item.right >= 0)
        count += 1
        for child in (item.right, item.left):
            if child != _NONE:
                stack.append(child)
    return nodes[:count]


@kernel
def search_agenda(
    rules: AgendaRules, estimate: Estimate, words: Floats
) -> tuple[Integers, float, int]:
    """The nodes and score of the first parse of `words` [position, tag], and the items finished."""
    length, symbols = len(words), estimate.after.shape[1]
    numbers = np.zeros((length * (length + 1) // 2, symbols), np.int32)
    right_heads = np.full((length + 1, symbols), _NONE, np.int32)
    waiting_heads = np.full((length + 1, symbols), _NONE, np.int32)
    items, waiting = np.empty(1024, _ITEM), np.empty(1024, _WAITING)
    item_count = waiting_count = edges = 0
    agenda = [(0.0, 0) for _ in range(0)]
    # Each is: first, end, symbol, score, left child, right child.
    offers = [
        (first, first + 1, np.int64(rules.tags[tag]), words[first, tag], _NONE, _NONE)
        for first in range(length)
        for tag in range(len(rules.tags))
    ]
    while True:
        items = with_room(items, item_count + len(offers) + 1)
        for first, end, symbol, score, left, right in offers:
            span = end * (end - 1) // 2 + first
            number = numbers[span, symbol]
            if number and score <= items[number].score + 1e-9:
                continue
            outside = estimate.before[first] + estimate.after[end - 1, symbol]
            if estimate.context.size:
                outside += estimate.context[first, length - end, symbol]
            if not score + outside > -np.inf:
                continue
            if not number:
                numbers[span, symbol] = number = item_count = item_count + 1
                items[number].finished = -np.inf
            new = items[number]
            new.first, new.end, new.symbol = first, end, symbol
            new.score, new.left, new.right = score, left, right
            heapq.heappush(agenda, (-score - outside, np.int64(number)))
        offers.clear()
        if not agenda:
            return np.zeros((0, 2), np.int32), -np.inf, edges
        number = heapq.heappop(agenda)[1]
        item = items[number]
        first, end, symbol, score = item.first, item.end, item.symbol, item.score
        if score == item.finished:
            continue
        # An item that improves after it was finished is combined again, but not listed again.
        fresh, item.finished = item.finished == -np.inf, score
        edges += fresh
        if symbol == rules.start and end - first == length:
            return _read_tree(items, number), score, edges

        chains, binary = rules.by_child, rules.by_left
        for rule in range(chains.offsets[symbol], chains.offsets[symbol + 1]):
            parent = np.int64(chains.targets[rule])
            offers.append((first, end, parent, score + chains.weights[rule], number, _NONE))
        place = waiting_heads[first, symbol]
        while place != _NONE:
            hook, left = waiting[place], waiting[place].item
            joined = items[left].score + hook.weight + score
            offers.append((items[left].first, end, hook.parent, joined, left, number))
            place = hook.next
        if fresh:
            item.next_right, right_heads[first, symbol] = right_heads[first, symbol], number
        lowest, highest = binary.offsets[symbol], binary.offsets[symbol + 1]
        waiting = with_room(waiting, waiting_count + highest - lowest)
        for rule in range(lowest, highest if end < length else lowest):
            parent, weight = np.int64(binary.targets[rule]), binary.weights[rule]
            right = np.int64(right_heads[end, rules.rights[rule]])
            while right != _NONE:
                joined = score + weight + items[right].score
                offers.append((first, items[right].end, parent, joined, number, right))
                right = items[right].next_right
            if fresh:
                hook = waiting[waiting_count]
                hook.item, hook.parent, hook.weight = number, parent, weight
                hook.next = waiting_heads[end, rules.rights[rule]]
                waiting_heads[end, rules.rights[rule]] = waiting_count
                waiting_count += 1
