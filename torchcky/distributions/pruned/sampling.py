"""A sentence's forest in substates, from which random derivations are drawn."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from torchcky.distributions.pruned.kernels import Chart
from torchcky.distributions.pruned.members import Member, Parts
from torchcky.grammar.arrays import Floats
from torchcky.grammar.latent.hierarchy import Hierarchy
from torchcky.search.coarse_to_fine.forest import NO_ITEM, SAME, WORD
from torchcky.search.hypergraph import ROOT, Item


class _State(NamedTuple):
    member: int
    item: int
    substate: int
    path: tuple[int, ...] = ()
    """The symbols of a unary rule that are still to be shown above it."""


@dataclass(frozen=True, eq=False)
class MixtureHypergraph:
    """The root picks a member. Any other edge is one entry of an anchored rule's block."""

    hierarchy: Hierarchy
    members: Sequence[Member]
    charts: Sequence[tuple[Parts, Chart]]
    sentence: int

    def scores(self, item: Item) -> Floats:
        if item is ROOT:
            root, end = self.members[0].forest.roots[self.sentence : self.sentence + 2]
            parsed = root < end and all(
                chart.scales[root + 1] > -np.inf for _, chart in self.charts
            )
            return np.full(len(self.members), 0.0 if parsed else -np.inf)
        if item.path:
            return np.zeros(1)
        return np.concatenate([self._entry_scores(item, edge) for edge in self._edges(item)])

    def follow(self, item: Item, edge: int) -> tuple[int | None, tuple[Item, ...]]:
        forest = self.members[0].forest
        if item is ROOT:
            return None, (_State(edge, int(forest.roots[self.sentence]), 0),)
        if item.path:
            return item.path[0], (item._replace(path=item.path[1:]),)
        for number in self._edges(item):
            rule, left, right = forest.edges[number].item()
            entries = self._entries(item, rule)
            if edge < len(entries):
                break
            edge -= len(entries)
        if rule == SAME:
            return None, (item._replace(item=left),)
        symbol, blocks = int(forest.items["symbol"][item.item]), self.members[item.member].blocks
        if rule == WORD:
            return symbol, ()
        one = _State(item.member, left, blocks.lefts[entries[edge]], self.hierarchy.paths[rule])
        other = _State(item.member, right, blocks.rights[entries[edge]])
        return symbol, (one,) if right == NO_ITEM else (one, other)

    def _edges(self, state: _State) -> range:
        return range(*self.members[0].forest.offsets[state.item : state.item + 2])

    def _entries(self, state: _State, rule: int) -> range:
        """Those for the parent's substate. `WORD` and `SAME` count as one."""
        if rule < 0:
            return range(1)
        blocks = self.members[state.member].blocks
        first, end = blocks.starts[rule : rule + 2]
        bounds = blocks.parents[first:end].searchsorted([state.substate, state.substate + 1])
        return range(*(first + bounds))

    def _entry_scores(self, state: _State, edge: int) -> Floats:
        member, (weights, chart) = self.members[state.member], self.charts[state.member]
        rule, left, right = member.forest.edges[edge].item()
        lefts, rights = (chart.inside[chart.places[child + 1] :] for child in (left, right))
        if rule < 0:
            scores = np.ones(1) if rule == WORD else lefts[[state.substate]]
        else:
            entries, blocks = np.array(self._entries(state, rule), np.int64), member.blocks
            scores = weights.entries[entries] * lefts[blocks.lefts[entries]]
            scores *= rights[blocks.rights[entries]]
        with np.errstate(divide="ignore"):
            below = chart.scales[left + 1] + chart.scales[right + 1]
            return np.log(scores) + weights.edges[edge] + below
