"""Putting the nodes without words back into a derivation, in the places of its gaps."""

import heapq
from collections.abc import Iterable, Iterator, Sequence
from itertools import count

import numpy as np

from torchcky.grammar.arrays import Integers
from torchcky.grammar.empty.nullable import TIE, Nullable, NullRule
from torchcky.grammar.empty.removal import EMPTY_SIDE, empty_children, first_gap
from torchcky.grammar.grammar import LEFT, Grammar

NO_CHILDREN = -1
"""The arity of a node that has neither children nor a word."""

_Node = tuple[int, int]
"""A symbol and its arity."""
_Stack = tuple[int, "_Stack"] | None
_Choices = tuple[NullRule, "_Choices"] | None


def _node(rule: NullRule) -> _Node:
    return rule.parent, len(rule.children) or NO_CHILDREN


def _pushed(symbols: Sequence[int], stack: _Stack) -> _Stack:
    for symbol in reversed(symbols):
        stack = symbol, stack
    return stack


class EmptyTrees:
    """Throughout, a derivation is its nodes [node, 2] in preorder, each a symbol and its arity."""

    def __init__(self, grammar: Grammar) -> None:
        assert grammar.empty is not None
        self._nullable, self._totals = Nullable(grammar), grammar.empty.totals
        gaps, first = grammar.empty.gaps, first_gap(grammar)
        self._empty_child = dict(enumerate(empty_children(gaps).tolist(), first))
        self._opening = set((first + np.flatnonzero(gaps[:, EMPTY_SIDE] == LEFT)).tolist())

    def of(self, symbol: int, random: np.random.Generator | None = None) -> Integers:
        """A nullable symbol's best tree without words, or one drawn by weight."""
        return np.array(list(self._nodes([symbol], random)), np.int32)

    def restore(self, nodes: Integers, random: np.random.Generator | None = None) -> Integers:
        """The derivation with such a tree in each gap."""
        return self._filled(nodes, self._nodes(self._wanted(nodes), random))

    def ranked(self, scored: Iterable[tuple[Integers, float]]) -> Iterator[tuple[Integers, float]]:
        """Every way to fill the gaps of some derivations, best first, with its score.

        They come scored with the best empty trees. So a choice of rule only ever loses, and a
        best-first search that expands the leftmost symbol is exact. Of equal trees the smaller
        comes first, since a cycle may cost nothing.
        """
        best, ages, derivations = self._nullable.best, count(0, -1), list(scored)
        agenda: list[tuple[float, int, int, int, _Stack, _Choices]] = [
            (-score, 0, row, next(ages), _pushed(self._wanted(nodes), None), None)
            for row, (nodes, score) in enumerate(derivations)
        ]
        heapq.heapify(agenda)
        while agenda:
            cost, growth, row, _, waiting, choices = heapq.heappop(agenda)
            if waiting is None:
                chosen = []
                while choices is not None:
                    rule, choices = choices
                    chosen.append(_node(rule))
                yield self._filled(derivations[row][0], reversed(chosen)), -cost
                continue
            symbol, rest = waiting
            for rule in self._nullable.rules[symbol]:
                below = [best[child] for child in rule.children]
                loss = best[symbol].weight - rule.weight - sum(tree.weight for tree in below)
                added = 1 + sum(tree.size for tree in below) - best[symbol].size
                key = cost + loss * (loss > 2 * TIE), growth + added, row, next(ages)
                heapq.heappush(agenda, (*key, _pushed(rule.children, rest), (rule, choices)))

    def _wanted(self, nodes: Integers) -> list[int]:
        """The empty child of each gap in a derivation."""
        empty_child = self._empty_child
        return [empty_child[symbol] for symbol, _ in nodes.tolist() if symbol in empty_child]

    def _nodes(self, symbols: list[int], random: np.random.Generator | None) -> Iterator[_Node]:
        """A tree for each symbol, end to end."""
        waiting = symbols[::-1]
        while waiting:
            symbol = waiting.pop()
            rule = (
                self._nullable.best[symbol].rule if random is None else self._draw(symbol, random)
            )
            waiting += reversed(rule.children)
            yield _node(rule)

    def _draw(self, symbol: int, random: np.random.Generator) -> NullRule:
        rules, totals = self._nullable.rules[symbol], self._totals
        assert totals is not None
        weights = [rule.weight + totals[list(rule.children)].sum() for rule in rules]
        return rules[np.argmax(weights + random.gumbel(size=len(rules)))]

    def _filled(self, nodes: Integers, trees: Iterable[_Node]) -> Integers:
        """`trees` has a tree for each gap, end to end."""
        supply = iter(trees)
        filled: list[_Node] = []
        # Each child that is still to come is None, and between them lie the trees that close gaps.
        waiting: list[list[_Node] | None] = [None]
        for symbol, arity in nodes.tolist():
            waiting.pop()
            tree, open_places = [], int(symbol in self._empty_child)
            while open_places:
                tree.append(next(supply))
                open_places += max(tree[-1][1], 0) - 1
            filled.append((symbol, arity + bool(tree)))
            if symbol in self._opening:
                filled += tree
            elif tree:
                waiting.append(tree)
            waiting += [None] * arity
            while waiting and (closing := waiting[-1]):
                filled += closing
                waiting.pop()
        return np.array(filled, np.int32).reshape(-1, 2)
