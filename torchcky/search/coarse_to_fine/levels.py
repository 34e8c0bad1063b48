"""One try at a batch: the passes from the unsplit level down to a tree."""

from typing import NamedTuple

import numpy as np

from torchcky.backends.protocol import NO_NODES, Derivation
from torchcky.grammar.arrays import Booleans, Floats, Integers
from torchcky.grammar.latent.hierarchy import Hierarchy
from torchcky.search.coarse_to_fine.cpu.backend import NumbaBlocks
from torchcky.search.coarse_to_fine.cpu.forests import best_sums, prune
from torchcky.search.coarse_to_fine.derivations import NodeTable
from torchcky.search.coarse_to_fine.forest import Forest
from torchcky.search.coarse_to_fine.ranking import Ranking
from torchcky.search.coarse_to_fine.schedule import Schedule
from torchcky.search.coarse_to_fine.tokens import Scorer, Tokens

_Trees = list[tuple[Integers, float]]
"""Nodes and scores, the best first."""


class Attempt(NamedTuple):
    last_level: int
    looseness: float = 1
    """A factor on every threshold."""
    smoothing: float = 0


class Result(NamedTuple):
    derivations: list[Derivation]
    """The best first. Without a parse there is one, with no nodes."""
    levels_parsed: int
    """How many levels, from the first, found some tree."""


class _Survivors:
    """A forest on its way through the levels."""

    def __init__(self, seeded: Forest) -> None:
        self.levels_parsed = (np.diff(seeded.roots) > 0).astype(np.int64)
        self.items_kept = np.zeros_like(self.levels_parsed)
        self.forest = seeded

    def prune(self, keep: Booleans) -> Integers:
        """Returns the old number of each edge that is left."""
        self.forest, sources = prune(self.forest, keep)
        self.items_kept += np.diff(self.forest.roots)
        return sources


class Passes:
    """`wanted` is the number of trees a sentence, of which Viterbi decoding gives only one."""

    def __init__(
        self,
        hierarchy: Hierarchy,
        backend: NumbaBlocks,
        schedule: Schedule,
        max_rule: bool,
        wanted: int,
    ) -> None:
        self.scorer = Scorer(hierarchy, schedule.scaling)
        self._backend, self._schedule, self._max_rule = backend, schedule, max_rule
        self._table, self._labels = NodeTable(hierarchy), hierarchy.labels
        self._first_member = len(hierarchy.levels) - hierarchy.members
        self.finest = len(hierarchy.levels) - 1 if max_rule else self._first_member
        self.wanted = wanted if max_rule else 1

    def run(self, tokens: Tokens, attempt: Attempt) -> list[Result]:
        schedule = self._schedule
        words, _ = self.scorer.score(tokens, 0, attempt.smoothing)
        survivors = _Survivors(
            self._backend.seed(words, schedule.seed_threshold * attempt.looseness)
        )
        survivors.prune(np.ones(len(survivors.forest.edges), bool))
        deciding = min(attempt.last_level, self._first_member)
        for level in range(1, deciding):
            self._prune_by(survivors, tokens, attempt, level, schedule.coarse_threshold)
        decode = self._by_max_rule if self._max_rule else self._by_viterbi
        found = decode(survivors, tokens, attempt, deciding)
        counts = zip(survivors.items_kept.tolist(), survivors.levels_parsed.tolist(), strict=True)
        return [
            Result([Derivation(*tree, kept) for tree in trees or [(NO_NODES, -np.inf)]], levels)
            for trees, (kept, levels) in zip(found, counts, strict=True)
        ]

    def _prune_by(
        self, survivors: _Survivors, tokens: Tokens, attempt: Attempt, level: int, threshold: float
    ) -> tuple[Floats, Floats, Integers]:
        """Prunes by a level. Returns log partitions, all posteriors and the edges that stay."""
        threshold *= attempt.looseness
        words, scales = self.scorer.score(tokens, level, attempt.smoothing)
        totals, posteriors = self._backend.posteriors(survivors.forest, level, words, threshold)
        survivors.levels_parsed[totals > -np.inf] = level + 1
        return totals + scales, posteriors, survivors.prune(posteriors > threshold)

    def _by_viterbi(
        self, survivors: _Survivors, tokens: Tokens, attempt: Attempt, level: int
    ) -> list[_Trees]:
        words, scales = self.scorer.score(tokens, level, attempt.smoothing)
        totals, chosen = self._backend.viterbi(survivors.forest, level, words)
        return self._single_trees(survivors.forest, chosen, totals + scales)

    def _by_max_rule(
        self, survivors: _Survivors, tokens: Tokens, attempt: Attempt, first_level: int
    ) -> list[_Trees]:
        """A tree scores the first member's log partition plus its rules' mean log posteriors."""
        levels, threshold = (
            range(first_level, attempt.last_level + 1),
            self._schedule.member_threshold,
        )
        votes, partitions = np.zeros(len(survivors.forest.edges)), []
        for level in levels:
            totals, posteriors, sources = self._prune_by(
                survivors, tokens, attempt, level, threshold
            )
            votes = votes[sources] + np.log(np.minimum(posteriors[sources], 1), dtype=np.float64)
            partitions.append(totals)
        sums, losses = best_sums(survivors.forest, votes / len(levels))
        scores = partitions[0] + sums
        if self.wanted == 1:
            return self._single_trees(survivors.forest, losses == 0, scores)
        ranking = Ranking(survivors.forest, losses, self._table, self._labels)
        return [
            [(nodes, score - loss) for nodes, loss in ranking.best(row, length, self.wanted)]
            for row, (score, length) in enumerate(
                zip(scores.tolist(), tokens.lengths.tolist(), strict=True)
            )
        ]

    def _single_trees(self, forest: Forest, chosen: Booleans, scores: Floats) -> list[_Trees]:
        trees = zip(self._table.trees(forest, chosen), scores.tolist(), strict=True)
        return [[(nodes, score)] if len(nodes) else [] for nodes, score in trees]
