"""The passes from the unsplit level to a tree, and what happens when one finds nothing."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from torchcky.backends.batching import plan_batches
from torchcky.backends.block_protocol import Forest, Words, make_block_backend
from torchcky.backends.numba.blocks.forests import best_trees, prune
from torchcky.backends.numba.threads import run_parallel
from torchcky.backends.protocol import NO_NODES, Derivation, Resources
from torchcky.grammar.arrays import Floats, Integers
from torchcky.grammar.grammar import Grammar
from torchcky.grammar.hierarchy import latent_hierarchy, markovised_hierarchy
from torchcky.grammar.latent import LatentGrammar
from torchcky.search.coarse_to_fine.derivations import NodeTable
from torchcky.search.coarse_to_fine.schedule import Schedule
from torchcky.search.coarse_to_fine.tokens import Scorer, Tokens
from torchcky.search.settings import Settings


class Outcome(NamedTuple):
    derivation: Derivation
    """It has no nodes if no level parses."""
    status: str
    """"ok" or "coarse"."""
    fallback: str | None
    """In words, what it took beyond the first try."""


class _Attempt(NamedTuple):
    looseness: float
    smoothing: float
    last_level: int
    fallback: str | None


class CoarseToFine:
    def __init__(
        self,
        model: Grammar | LatentGrammar,
        settings: Settings,
        resources: Resources,
        backend_name: str,
        schedule: Schedule | None = None,
    ) -> None:
        self._schedule = schedule = schedule or Schedule()
        self._memory = resources.max_memory
        latent = isinstance(model, LatentGrammar)
        self._max_rule = settings.decode == "max-rule" if settings.decode else latent
        if isinstance(model, LatentGrammar):
            depths = [
                depth for depth in schedule.depths if depth < len(model.members[0].splits) - 1
            ]
            hierarchy = latent_hierarchy(model, depths, schedule.floor, schedule.coarse_floor)
        else:
            hierarchy = markovised_hierarchy(model)
        self.labels = hierarchy.labels
        self._first_member = len(hierarchy.levels) - hierarchy.members
        self._finest = len(hierarchy.levels) - 1 if self._max_rule else self._first_member
        self._backend = make_block_backend(hierarchy, backend_name, resources, schedule.scaling)
        self._scorer = Scorer(hierarchy)
        self._table = NodeTable(hierarchy)

    def best(
        self,
        sentences: Sequence[Sequence[str]],
        tags: Sequence[Sequence[str | None]] | None = None,
    ) -> list[tuple[Derivation, str]]:
        """Each sentence's derivation over `labels`, and its status."""
        return [(outcome.derivation, outcome.status) for outcome in self.outcomes(sentences, tags)]

    def outcomes(
        self,
        sentences: Sequence[Sequence[str]],
        tags: Sequence[Sequence[str | None]] | None = None,
    ) -> list[Outcome]:
        """`tags` holds a label or None for each token."""
        tokens = self._scorer.encode(sentences, tags)
        outcomes = [Outcome(Derivation(NO_NODES, -np.inf, 0), "ok", None)] * len(sentences)
        for attempt in self._attempts():
            failed = np.array([not len(outcome.derivation.nodes) for outcome in outcomes], bool)
            rows = np.flatnonzero(failed & (tokens.lengths > 0))
            status = "ok" if attempt.last_level == self._finest else "coarse"
            for row, found in zip(rows, self._run_all(tokens.select(rows), attempt), strict=True):
                found = found._replace(edges=found.edges + outcomes[row].derivation.edges)
                if len(found.nodes):
                    outcomes[row] = Outcome(found, status, attempt.fallback)
                else:
                    outcomes[row] = Outcome(found, "ok", None)
        return outcomes

    def _attempts(self) -> list[_Attempt]:
        schedule, finest = self._schedule, self._finest
        loose, smoothing = schedule.loosening, schedule.smoothing
        attempts = [_Attempt(1, 0, finest, None)]
        if loose < 1:
            attempts.append(_Attempt(loose, 0, finest, "parsed with looser pruning"))
        if smoothing:
            attempts.append(_Attempt(loose, smoothing, finest, "parsed with a smoothed lexicon"))
        for level in reversed(range(finest if schedule.coarse_trees else 0)):
            fallback = f"parsed by level {level} of {finest} of the grammar"
            attempts.append(_Attempt(loose, smoothing, level, fallback))
        return attempts

    def _run_all(self, tokens: Tokens, attempt: _Attempt) -> list[Derivation]:
        backend, share = self._backend, self._memory // self._backend.threads

        def capacity(length: int) -> int:
            count = max(1, backend.batch_words // length)
            while count > 1 and backend.footprint(length, count) > share:
                count //= 2
            return count

        def run(rows: Integers) -> list[Derivation]:
            return self._run(tokens.select(rows), attempt)

        waves: dict[int, list[Integers]] = {}
        for rows in plan_batches(tokens.lengths, capacity, shortest_share=0):
            fitting = self._memory // backend.footprint(int(tokens.lengths[rows[0]]), len(rows))
            waves.setdefault(min(max(fitting, 1), backend.threads), []).append(rows)
        found: dict[int, Derivation] = {}
        for threads, batches in waves.items():
            for rows, results in zip(batches, run_parallel(run, batches, threads), strict=True):
                found.update(zip(rows.tolist(), results, strict=True))
        return [found[row] for row in range(len(found))]

    def _run(self, tokens: Tokens, attempt: _Attempt) -> list[Derivation]:
        schedule, backend, last = self._schedule, self._backend, attempt.last_level

        def words_at(level: int) -> tuple[Words, Floats]:
            return self._scorer.score(tokens, level, attempt.smoothing)

        forest = backend.seed(words_at(0)[0], schedule.seed_threshold * attempt.looseness)
        forest, _ = prune(forest, np.ones(len(forest.edges), bool))
        kept = np.diff(forest.roots).astype(np.int64)
        judge = min(last, self._first_member)
        for level in range(1, judge):
            threshold = schedule.coarse_threshold * attempt.looseness
            _, posteriors = backend.posteriors(forest, level, words_at(level)[0], threshold)
            forest, _ = prune(forest, posteriors > threshold)
            kept += np.diff(forest.roots)
        words, scales = words_at(judge)
        if self._max_rule:
            votes = np.zeros(len(forest.edges))
            threshold = schedule.member_threshold * attempt.looseness
            for level in range(judge, last + 1):
                own = words if level == judge else words_at(level)[0]
                _, posteriors = backend.posteriors(forest, level, own, threshold)
                forest, sources = prune(forest, posteriors > threshold)
                votes = votes[sources] + np.log(posteriors[sources])
                kept += np.diff(forest.roots)
            trees = best_trees(forest, votes)
            totals, _ = backend.posteriors(trees, judge, words, np.inf)
        else:
            totals, chosen = backend.viterbi(forest, judge, words)
            trees, _ = prune(forest, chosen)
        results = zip(
            self._table.nodes(trees), (totals + scales).tolist(), kept.tolist(), strict=True
        )
        return [Derivation(*result) for result in results]
