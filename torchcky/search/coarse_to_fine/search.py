"""Sentences in batches that fit the memory, and further tries for those that find no tree."""

from bisect import bisect_right
from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from torchcky.backends.batching import plan_batches
from torchcky.backends.protocol import NO_NODES, Derivation, Resources
from torchcky.grammar.arrays import Integers
from torchcky.grammar.grammar import Grammar
from torchcky.grammar.latent.hierarchy import markovised_hierarchy
from torchcky.grammar.latent.model import LatentGrammar
from torchcky.jit.threads import run_parallel
from torchcky.search.coarse_to_fine.cpu.backend import NumbaBlocks
from torchcky.search.coarse_to_fine.levels import Attempt, Passes, Result
from torchcky.search.coarse_to_fine.schedule import Schedule
from torchcky.search.coarse_to_fine.tokens import Tokens
from torchcky.search.request import Request
from torchcky.search.results import Status
from torchcky.search.settings import Settings

_MOST_WORDS = 10_000
_UNPRUNED_EDGE_BYTES = 48


class Outcome(NamedTuple):
    derivation: Derivation
    """It has no nodes if no level parses."""
    status: Status = "ok"
    """Or "coarse"."""
    fallback: str | None = None
    """In words, what the tree took beyond the first try."""
    runners_up: Sequence[Derivation] = ()
    """Under max-rule decoding, the rest of the k best that survive pruning."""


class CoarseToFine:
    def __init__(
        self,
        model: Grammar | LatentGrammar,
        settings: Settings,
        resources: Resources,
        schedule: Schedule | None = None,
    ) -> None:
        self.schedule = schedule = schedule or Schedule()
        self._memory = resources.max_memory
        if isinstance(model, LatentGrammar):
            hierarchy, self.max_rule = schedule.hierarchy_of(model), settings.decode != "viterbi"
        else:
            hierarchy, self.max_rule = markovised_hierarchy(model), settings.decode == "max-rule"
        self.hierarchy, self.labels = hierarchy, hierarchy.labels
        self._backend = NumbaBlocks(hierarchy, resources, schedule.scaling)
        self._passes = Passes(
            hierarchy, self._backend, schedule, self.max_rule, settings.kbest or 1
        )
        self.scorer = self._passes.scorer
        self.tag_labels = self.scorer.tag_set.labels

    @cached_property
    def longest(self) -> int:
        """The most words that the memory budget allows."""
        lengths = range(2, _MOST_WORDS + 1)
        return 1 + bisect_right(lengths, self._memory, key=lambda n: self._footprint(n, 1))

    @cached_property
    def unsplit(self) -> Grammar:
        """The coarsest level, which is quick to search for the fragments of a failed sentence."""
        return self.hierarchy.unsplit_grammar()

    def outcomes(self, requests: Sequence[Request]) -> list[Outcome]:
        tokens = self._passes.scorer.encode(requests)
        outcomes = [Outcome(Derivation(NO_NODES, -np.inf, 0))] * len(requests)
        trees, levels_parsed = np.zeros((2, len(requests)), np.int64)
        for attempt, levels_needed, fallback in self._attempts():
            is_finest = attempt.last_level == self._passes.finest
            status: Status = "ok" if is_finest else "coarse"
            # A list of the k best that comes out short is worth looser pruning, but no more.
            enough = self._passes.wanted if is_finest and not attempt.smoothing else 1
            rows = (tokens.lengths > 0) & (trees < enough) & (levels_parsed >= levels_needed)
            for row, ((best, *others), levels) in self._run(tokens, np.flatnonzero(rows), attempt):
                earlier, levels_parsed[row] = outcomes[row].derivation, levels
                best = best._replace(edges=best.edges + earlier.edges)
                if len(best.nodes):
                    note = None if trees[row] else fallback
                    outcomes[row], trees[row] = Outcome(best, status, note, others), 1 + len(others)
                elif not trees[row]:
                    outcomes[row] = Outcome(best)
        return outcomes

    def _footprint(self, length: int, sentences: int) -> int:
        if self.schedule.seed_threshold:
            return self._backend.footprint(length, sentences)
        edges = self.hierarchy.most_edges(length) * sentences
        return self._backend.footprint(length, 1) + _UNPRUNED_EDGE_BYTES * edges

    def _attempts(self) -> Iterator[tuple[Attempt, int, str | None]]:
        """Each try in turn, the levels that the one before must have parsed, and its name."""
        finest, schedule = self._passes.finest, self.schedule
        yield Attempt(finest), 0, None
        if schedule.loosening < 1:
            yield Attempt(finest, schedule.loosening), 1, "parsed with looser pruning"
        lenient = Attempt(finest, schedule.loosening, schedule.smoothing)
        if schedule.smoothing:
            yield lenient, 0, "parsed with a smoothed lexicon"
        for level in reversed(range(finest if schedule.coarse_trees else 0)):
            fallback = f"parsed by level {level} of the grammar, whose finest is {finest}"
            yield lenient._replace(last_level=level), level + 1, fallback

    def _run(
        self, tokens: Tokens, rows: Integers, attempt: Attempt
    ) -> Iterator[tuple[int, Result]]:
        backend = self._backend
        words = min(backend.batch_words, -(-int(tokens.lengths[rows].sum()) // backend.threads))

        def capacity(length: int) -> int:
            count = max(1, words // length)
            while count > 1 and self._footprint(length, count) * backend.threads > self._memory:
                count //= 2
            return count

        def parse(batch: Integers) -> list[Result]:
            return self._passes.run(tokens.select(batch), attempt)

        # Long sentences share the memory among fewer threads.
        waves: dict[int, list[Integers]] = {}
        for places in plan_batches(tokens.lengths[rows], capacity, shortest_share=0):
            batch = rows[places]
            fitting = self._memory // self._footprint(int(tokens.lengths[batch[0]]), len(batch))
            waves.setdefault(min(max(fitting, 1), backend.threads), []).append(batch)
        for threads, batches in waves.items():
            for batch, results in zip(batches, run_parallel(parse, batches, threads), strict=True):
                yield from zip(batch.tolist(), results, strict=True)
