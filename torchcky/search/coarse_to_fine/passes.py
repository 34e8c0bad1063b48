"""One try at a batch: the passes from the unsplit level down to a tree."""

from typing import NamedTuple

import numpy as np

from torchcky.backends.block_protocol import BlockBackend, Forest, Words
from torchcky.backends.numba.blocks.forests import best_trees, prune
from torchcky.backends.protocol import Derivation
from torchcky.grammar.arrays import Booleans, Floats, Integers
from torchcky.grammar.hierarchy import Hierarchy
from torchcky.search.coarse_to_fine.derivations import NodeTable
from torchcky.search.coarse_to_fine.schedule import Schedule
from torchcky.search.coarse_to_fine.tokens import Scorer, Tokens


class Attempt(NamedTuple):
    last_level: int
    looseness: float = 1
    """A factor on every threshold."""
    smoothing: float = 0


class Result(NamedTuple):
    derivation: Derivation
    levels_parsed: int
    """How many levels, from the first, found some tree."""


class Passes:
    def __init__(
        self, hierarchy: Hierarchy, backend: BlockBackend, schedule: Schedule, max_rule: bool
    ) -> None:
        self.scorer = Scorer(hierarchy)
        self._backend, self._schedule, self._max_rule = backend, schedule, max_rule
        self._first_member = len(hierarchy.levels) - hierarchy.members
        self._table = NodeTable(hierarchy)
        self.finest = len(hierarchy.levels) - 1 if max_rule else self._first_member

    def run(self, tokens: Tokens, attempt: Attempt) -> list[Result]:
        schedule, backend = self._schedule, self._backend
        # The first level with a say in the tree also scores it.
        judge = min(attempt.last_level, self._first_member)
        words, _ = self.scorer.score(tokens, 0, attempt.smoothing)
        forest = backend.seed(words, schedule.seed_threshold * attempt.looseness)
        parsed = (np.diff(forest.roots) > 0).astype(np.int64)
        forest, _ = prune(forest, np.ones(len(forest.edges), bool))
        kept, votes = np.diff(forest.roots).astype(np.int64), np.zeros(len(forest.edges))
        judged = self.scorer.score(tokens, judge, attempt.smoothing)
        for level in range(min(judge, 1), attempt.last_level + 1 if self._max_rule else judge):
            threshold = schedule.coarse_threshold if level < judge else schedule.member_threshold
            threshold *= attempt.looseness
            words, _ = (
                judged if level == judge else self.scorer.score(tokens, level, attempt.smoothing)
            )
            totals, posteriors = backend.posteriors(forest, level, words, threshold)
            parsed[totals > -np.inf] = level + 1
            forest, sources = prune(forest, posteriors > threshold)
            kept += np.diff(forest.roots)
            votes = votes[sources] + np.log(posteriors[sources]) if level >= judge else votes
        nodes, totals = self._decode(forest, votes, judge, judged[0])
        return [
            Result(Derivation(*derivation), levels)
            for *derivation, levels in zip(
                nodes, (totals + judged[1]).tolist(), kept.tolist(), parsed.tolist(), strict=True
            )
        ]

    def _decode(
        self, forest: Forest, votes: Floats, level: int, words: Words
    ) -> tuple[list[Integers], Floats]:
        if not self._max_rule:
            totals, chosen = self._backend.viterbi(forest, level, words)
            return self._table.nodes(prune(forest, chosen)[0]), totals
        nodes, totals = self._scored(best_trees(forest, votes), level, words)
        # Rules that are each likely may allow no substates together. Such a tree is not the
        # grammar's, and the best derivation takes its place.
        impossible = (totals == -np.inf) & (np.diff(forest.roots) > 0)
        if impossible.any():
            forest = _only(forest, impossible)
            _, chosen = self._backend.viterbi(forest, level, words)
            other_nodes, other_totals = self._scored(prune(forest, chosen)[0], level, words)
            for row in np.flatnonzero(impossible):
                nodes[row], totals[row] = other_nodes[row], other_totals[row]
        return nodes, totals

    def _scored(self, trees: Forest, level: int, words: Words) -> tuple[list[Integers], Floats]:
        return self._table.nodes(trees), self._backend.posteriors(trees, level, words, np.inf)[0]


def _only(forest: Forest, sentences: Booleans) -> Forest:
    return prune(forest, np.repeat(sentences, np.diff(forest.offsets[forest.roots])))[0]
