"""The distribution under a grammar with empty rules.

Its scores are the weights as stated, with those of the empty rules after the unary ones, so that
gradients and entropies are the stated grammar's. Backends see only the gaps that stand in for them.
"""

from collections.abc import Collection, Iterable, Sequence
from dataclasses import replace
from functools import cached_property
from itertools import islice
from math import inf

import numpy as np
import torch
from torch import Tensor

from torchcky.distributions.base import TreeDistribution
from torchcky.distributions.grammar.distribution import GrammarDistribution
from torchcky.distributions.grammar.recurrence import GrammarRecurrence, GrammarScores
from torchcky.distributions.grammar.rules import indices
from torchcky.distributions.log_space import finite_or_zero, log_scatter, to_numpy
from torchcky.distributions.recurrence import Counts
from torchcky.grammar.arrays import Integers
from torchcky.grammar.cycles import check_cycles
from torchcky.grammar.empty.nullable import Nullable
from torchcky.grammar.empty.removal import empty_children, rules_into_gaps, stated_counts
from torchcky.grammar.empty.trees import EmptyTrees
from torchcky.grammar.grammar import Grammar
from torchcky.trees.tree import Tree

_NEWTON_STEPS = 3
"""From the fixed point itself, n steps make derivatives exact up to the order 2**n - 1."""


def _totals(grammar: Grammar, weights: Tensor) -> Tensor:
    """[symbol]: `grammar.empty.totals`, as a function of the stated `weights` [rule]."""
    assert grammar.empty is not None and grammar.empty.totals is not None
    nullable = Nullable(grammar).rules
    places = {symbol: place for place, symbol in enumerate(nullable)}
    rules, size = [rule for rules in nullable.values() for rule in rules], len(places)
    parents = indices([places[rule.parent] for rule in rules], weights)
    uses = np.zeros((len(rules), size))
    for row, rule in enumerate(rules):
        np.add.at(uses[row], [places[child] for child in rule.children], 1)
    children, own = weights.new_tensor(uses), weights[[rule.place for rule in rules]]
    totals = weights.new_tensor(grammar.empty.totals[list(places)])
    identity = torch.eye(size, dtype=weights.dtype, device=weights.device)
    for _ in range(_NEWTON_STEPS):
        masses = own + children @ totals
        sums = log_scatter(masses, parents, torch.zeros_like(parents), (size, 1))[:, 0]
        shares = (masses - sums[parents]).exp()
        jacobian = torch.zeros_like(identity).index_add(0, parents, shares[:, None] * children)
        totals = totals + torch.linalg.solve(identity - jacobian, sums - totals)
    every = weights.new_full((len(grammar.symbols),), -inf)
    return every.index_copy(0, indices(list(places), weights), totals)


class EmptyRuleRecurrence(GrammarRecurrence):
    def inside(self, scores: GrammarScores, wanted: Collection[str]) -> tuple[Tensor, Counts]:
        grammar = self.snapshot.grammar
        if grammar.empty and grammar.empty.totals is None:
            check_cycles(grammar, "inside")
        if {"binary", "unary"}.isdisjoint(wanted):
            return super().inside(scores, wanted)
        total, counts = super().inside(scores, {*wanted, "binary", "unary"})
        stated = stated_counts(grammar, to_numpy(counts["binary"]), to_numpy(counts["unary"]))
        counts["binary"], counts["unary"] = map(counts["unary"].new_tensor, stated)
        return total, {name: counts[name] for name in wanted}

    def plain(self, scores: GrammarScores) -> Tensor:
        return super().plain(self.with_gaps(scores))

    def with_gaps(self, scores: GrammarScores) -> GrammarScores:
        """The scores of the rules that backends see."""
        grammar = self.snapshot.grammar
        assert grammar.empty is not None
        into = indices(rules_into_gaps(grammar), scores.unary)
        out_of = indices(empty_children(grammar.empty.gaps), scores.unary)
        rows = []
        for row in range(max(len(scores.binary), len(scores.unary))):
            binary, unary = (each[row % len(each)] for each in (scores.binary, scores.unary))
            totals = _totals(grammar, finite_or_zero(torch.cat([binary, unary])))
            own = unary[: grammar.empty.stated_unaries]
            rows.append(torch.cat([own, binary[into], totals[out_of]]))
        return replace(scores, unary=torch.stack(rows))


class EmptyRuleDistribution(GrammarDistribution):
    """Trees show their empty nodes. Charts have no place for those, and `mbr` leaves them out."""

    _recurrence: EmptyRuleRecurrence
    _has_empty_nodes = True

    @cached_property
    def _empty_trees(self) -> EmptyTrees:
        return EmptyTrees(self._snapshot.grammar)

    def _k_best(self, k: int) -> Iterable[Iterable[Integers]]:
        scores = self._search_scores()
        batch = self._recurrence.batch(scores, on_host=True)
        for found in self._snapshot.k_best(scores.tags.dtype)(batch, int(k)):
            ranked = self._empty_trees.ranked((tree.nodes, tree.score) for tree in found)
            yield [nodes for nodes, _ in islice(ranked, int(k))]

    def _draw(self, count: int, random: np.random.Generator) -> Iterable[Sequence[Integers]]:
        check_cycles(self._snapshot.grammar, "inside")
        for drawn in super()._draw(count, random):
            yield [self._empty_trees.restore(nodes, random) for nodes in drawn]

    def _max(self) -> Tensor:
        return TreeDistribution._max(self)

    def _least_risk(self) -> list[Tree | None]:
        check_cycles(self._snapshot.grammar, "inside")
        gapped = GrammarRecurrence(**vars(self._recurrence))
        scores = self._recurrence.with_gaps(self._scores)
        return GrammarDistribution(gapped, scores, self._words)._least_risk()
