"""The trees of a forest, best first."""

import heapq
from collections.abc import Iterator, Sequence
from itertools import count, islice
from typing import Any

import numpy as np

from torchcky.grammar.arrays import Floats, Integers
from torchcky.search.coarse_to_fine.derivations import NodeTable
from torchcky.search.coarse_to_fine.protocol import NO_ITEM, Forest
from torchcky.search.rendering import Labelling

_DERIVATIONS_PER_TREE = 100
"""Helpers can give one tree endless derivations, so the search for distinct trees has an end."""

_Stack = tuple[int, Any] | None
"""A linked list, so that the trees on the agenda share what they have in common."""


class Ranking:
    """`losses` [edge] is how far each edge falls short of its item's best, from `best_sums`."""

    def __init__(
        self, forest: Forest, losses: Floats, table: NodeTable, labels: Sequence[str]
    ) -> None:
        self._roots, self._offsets = forest.roots.tolist(), forest.offsets.tolist()
        self._edges, self._losses = forest.edges.tolist(), losses.tolist()
        self._table, self._runs = table, table.runs(forest)
        self._labelling = Labelling(labels, "")

    def best(self, sentence: int, length: int, wanted: int) -> list[tuple[Integers, float]]:
        """The nodes and total losses of trees that differ once helpers are removed."""
        if self._roots[sentence] == self._roots[sentence + 1]:
            return []
        found: dict[str, tuple[Integers, float]] = {}
        most = min(wanted * _DERIVATIONS_PER_TREE, 1 << 62)
        for edges, loss in islice(self._derivations(self._roots[sentence]), most):
            nodes = self._table.nodes(self._runs[edges])
            found.setdefault(self._labelling.brackets(nodes, ["w"] * length), (nodes, loss))
            if len(found) == wanted:
                break
        return list(found.values())

    def _derivations(self, root: int) -> Iterator[tuple[Integers, float]]:
        """Edges in preorder. An unfinished tree's loss is exact, as best edges add nothing."""
        order = count()
        agenda: list[tuple[float, int, int, _Stack, _Stack]] = [
            (self._losses[edge], next(order), edge, None, None) for edge in self._edges_of(root)
        ]
        heapq.heapify(agenda)
        while agenda:
            loss, _, edge, taken, waiting = heapq.heappop(agenda)
            while True:
                taken = edge, taken
                _, left, right = self._edges[edge]
                for child in (right, left):
                    waiting = waiting if child == NO_ITEM else (child, waiting)
                if waiting is None:
                    break
                item, waiting = waiting
                edge = min(self._edges_of(item), key=self._losses.__getitem__)
                for other in self._edges_of(item):
                    if other != edge:
                        entry = loss + self._losses[other], next(order), other, taken, waiting
                        heapq.heappush(agenda, entry)
            edges = []
            while taken is not None:
                edge, taken = taken
                edges.append(edge)
            yield np.array(edges[::-1]), loss

    def _edges_of(self, item: int) -> range:
        return range(self._offsets[item], self._offsets[item + 1])
