"""Random trees and trees of least risk under a grammar."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field

import numpy as np
import torch

from torchcky.distributions.bracketings import best_bracketings
from torchcky.distributions.grammar.rules import RuleIndex
from torchcky.distributions.grammar.snapshot import Snapshot
from torchcky.grammar.arrays import Floats, Integers
from torchcky.search.hypergraph import ROOT, Item
from torchcky.trees.tree import Tree


@dataclass(frozen=True, eq=False)
class GrammarHypergraph:
    """Items are (first, last, symbol, unary links above it over the same span).

    The edges are the symbol's unary rules, then its word or each split with each binary rule.
    """

    snapshot: Snapshot
    rules: RuleIndex
    chart: Floats
    """[first, last, symbol]: inside scores."""
    tag_scores: Floats
    """[position, symbol]"""
    node_scores: Floats | None
    """[first, last, symbol], if they may make a unary cycle diverge, so that it is cut off."""
    _rounds: dict[tuple[int, int], list[Floats]] = field(default_factory=dict)

    def scores(self, item: Item) -> Floats:
        grammar = self.snapshot.grammar
        if item is ROOT:
            return self.chart[0, -1, [grammar.start]]
        first, last, symbol, links = item
        unary, binary = (self.rules.rules_of(symbol, arity) for arity in (1, 2))
        chains = grammar.unary_weights[unary]
        if len(unary):
            chains = chains + self._below(first, last, links)[grammar.unary[unary, 1]]
        if first == last:
            return np.append(chains, self.tag_scores[first, symbol])
        return np.append(chains, self._joins(first, last, binary))

    def follow(self, item: Item, edge: int) -> tuple[int | None, tuple[Item, ...]]:
        grammar = self.snapshot.grammar
        if item is ROOT:
            return None, ((0, len(self.chart) - 1, grammar.start, 0),)
        first, last, symbol, links = item
        unary, binary = (self.rules.rules_of(symbol, arity) for arity in (1, 2))
        if edge < len(unary):
            return symbol, ((first, last, int(grammar.unary[unary[edge], 1]), links + 1),)
        if first == last:
            return symbol, ()
        split, rule = divmod(edge - len(unary), len(binary))
        _, left, right = grammar.binary[binary[rule]].tolist()
        return symbol, ((first, first + split, left, 0), (first + split + 1, last, right, 0))

    def _joins(self, first: int, last: int, rules: Integers | slice) -> Floats:
        """[split, rule]"""
        grammar = self.snapshot.grammar
        _, lefts, rights = grammar.binary[rules].T
        left, right = self.chart[first, first:last], self.chart[first + 1 : last + 1, last]
        return left[:, lefts] + right[:, rights] + grammar.binary_weights[rules]

    def _below(self, first: int, last: int, links: int) -> Floats:
        """[symbol]: the scores of a unary rule's child, given the links that are left to it."""
        if self.node_scores is None:
            return self.chart[first, last]
        if (first, last) not in self._rounds:
            self._rounds[first, last] = self._unroll(first, last, self.node_scores[first, last])
        return self._rounds[first, last][-1 - links]

    def _unroll(self, first: int, last: int, node_scores: Floats) -> list[Floats]:
        """A cell's scores under chains of fewer than 0, 1, 2... links."""
        grammar = self.snapshot.grammar
        rounds = [np.full(len(node_scores), -np.inf)]
        before = self.tag_scores[first] if first == last else rounds[0].copy()
        if first < last:
            joins = self._joins(first, last, slice(None))
            splits, rules = np.nonzero(joins > -np.inf)
            np.logaddexp.at(before, grammar.binary[rules, 0], joins[splits, rules])
        parents, children = grammar.unary.T
        for _ in range(self.snapshot.longest_chain):
            after = before.copy()
            np.logaddexp.at(after, parents, rounds[-1][children] + grammar.unary_weights)
            rounds.append(after + node_scores)
        return rounds


def least_risk_trees(
    marginals: Floats,
    tags: Floats,
    links: Iterable[Floats],
    root: int,
    labels: Sequence[str],
    sentences: Sequence[Sequence[str]],
) -> list[Tree | None]:
    """Each word takes its likeliest tag, and a phrase is kept if it is likelier than not.

    `tags` [sentence, position, label + 1] are the marginals of tags, with those of helpers last.
    `links` has the `above` of `_assemble` for each sentence.
    """
    phrases, positions = marginals.copy(), np.arange(tags.shape[1])
    phrases[:, positions, positions] -= tags[..., :-1]
    gains = torch.from_numpy(np.maximum(phrases - 0.5, 0).sum(-1))
    lengths = torch.tensor(list(map(len, sentences)), device="cpu")
    found = best_bracketings(gains, torch.zeros_like(gains, dtype=torch.int64), lengths)
    trees: list[Tree | None] = []
    for row, ((bracketing,), above, words) in enumerate(zip(found, links, sentences, strict=True)):
        leaves = [
            Tree(labels[tag], [word]) if tag < len(labels) else word
            for tag, word in zip(tags[row].argmax(-1).tolist(), words, strict=False)
        ]
        chart = phrases[row, : len(words), : len(words)]
        is_parsed = tags[row].any()
        trees.append(
            _assemble(bracketing, chart, above, root, labels, leaves) if is_parsed else None
        )
    return trees


def _assemble(
    bracketing: Integers,
    phrases: Floats,
    above: Floats,
    root: int,
    labels: Sequence[str],
    leaves: Sequence[Tree | str],
) -> Tree:
    """A tree of the phrases, on the spans of a binary bracketing, that are likelier than not.

    `bracketing` is a derivation. `phrases` [first, last, label] holds marginals, and `above`
    [label, label] says how often one label stands directly over another, to order a span's chain.
    """
    stack: list[tuple[int, int, list[Tree | str]]] = []
    position = len(leaves)
    for arity in bracketing[::-1, 1].tolist():
        if arity:
            (first, _, left), (_, last, right) = stack.pop(), stack.pop()
            children = left + right
        else:
            first = last = position = position - 1
            children = [leaves[position]]
        chain = np.flatnonzero(phrases[first, last] > 0.5)
        among = above[np.ix_(chain, chain)]
        for label in chain[np.argsort(among.sum(1) - among.sum(0), kind="stable")].tolist():
            children = [Tree(labels[label], children)]
        stack.append((first, last, children))
    top, *others = children = stack[0][2]
    if isinstance(top, Tree) and not others and (root < 0 or top.label == labels[root]):
        return top
    return Tree(labels[root if root >= 0 else int(phrases[0, -1].argmax())], children)
