"""Everything that can be asked about sentences under one plain grammar."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from torchcky.backends.choice import make_backend
from torchcky.backends.cpu.backend import NumbaBackend
from torchcky.backends.protocol import NO_TREE, Backend, Batch, Derivation, Resources
from torchcky.grammar.arrays import Floats
from torchcky.grammar.cycles import check_cycles
from torchcky.grammar.grammar import HELPER, Grammar
from torchcky.grammar.lexicon import NO_ENTRY
from torchcky.search.counting import Counter
from torchcky.search.fragments import best_fragments
from torchcky.search.kbest import KBest
from torchcky.search.methods import Search, check_search, make_search
from torchcky.search.rendering import Labelling
from torchcky.search.results import Answer
from torchcky.search.settings import Settings

Sentences = Sequence[Sequence[str]]
GivenTags = Sequence[Sequence[str | None]] | None

_UNKNOWN_WORDS_NAMED = 5


def root_label(grammar: Grammar) -> str:
    """The start symbol's label; for a helper, that of a symbol that it stands for."""
    choices = [grammar.start, *grammar.unary[grammar.unary[:, 0] == grammar.start, 1].tolist()]
    labels = (grammar.labels[symbol] for symbol in choices)
    return next((label for label in labels if label != HELPER), grammar.symbols[grammar.start])


def tag_labels(grammar: Grammar) -> frozenset[str]:
    return frozenset(grammar.labels[tag] for tag in grammar.lexicon.tags.tolist()) - {HELPER}


def longest_within(grammar: Grammar, max_memory: int) -> int:
    """The most words whose chart fits, by a rule that is the same for every backend."""
    per_span = 2 * (len(grammar.symbols) + len(np.unique(grammar.unary)))
    per_span += 4 * len(np.unique(grammar.binary[:, 2]))
    hooks = np.sort(grammar.binary[:, 0].astype(np.int64) << 32 | grammar.binary[:, 2])
    per_word = 64 * np.count_nonzero(np.diff(hooks, prepend=-1))
    # The root of `per_span * words**2 + per_word * words = max_memory`, less a tile of padding.
    offset = per_word / per_span / 2
    return max(int((max_memory / per_span + offset**2) ** 0.5 - offset) - 16, 1)


class PlainSolver:
    def __init__(
        self, grammar: Grammar, settings: Settings, resources: Resources, backend_name: str
    ) -> None:
        self.grammar, self._settings, self._resources = grammar, settings, resources
        self.labelling = Labelling(grammar.labels, root_label(grammar))
        self.longest = longest_within(grammar, resources.max_memory)
        self._make_backend = partial(make_backend, name=backend_name, resources=resources)
        check_search(settings, backend_name)
        if settings.inside:
            check_cycles(grammar, "inside")

    @cached_property
    def backend(self) -> Backend:
        return self._make_backend(self.grammar)

    @cached_property
    def _host_backend(self) -> NumbaBackend:
        if isinstance(self.backend, NumbaBackend):
            return self.backend
        return NumbaBackend(self.grammar, replace(self._resources, device="cpu"))

    @cached_property
    def _search(self) -> Search:
        return make_search(self.backend, lambda: self._host_backend, self._settings)

    @cached_property
    def _counter(self) -> Counter:
        return Counter(self.grammar, self._make_backend)

    @cached_property
    def _k_best(self) -> KBest:
        return KBest(self.grammar, self._resources)

    def encode(self, sentences: Sentences, tags: GivenTags) -> Batch:
        batch = Batch(*self.grammar.lexicon.encode(sentences))
        return batch if tags is None else replace(batch, tag_scores=self._tag_scores(batch, tags))

    def _tag_scores(self, batch: Batch, tags: Sequence[Sequence[str | None]]) -> Floats:
        """A given tag shuts out the others. If the lexicon lacks the pair, it weighs 1."""
        grammar = self.grammar
        scores = grammar.lexicon.scores(batch.entries)
        labels = grammar.label_indices[grammar.lexicon.tags]
        allowed = {name: labels == index for index, name in enumerate(grammar.label_names)}
        for sentence, given in enumerate(tags):
            for position, tag in enumerate(given):
                if tag is not None:
                    word = scores[sentence, position]
                    word[~allowed[tag]] = -np.inf
                    if word.max() == -np.inf:
                        word[allowed[tag]] = 0
        return scores

    @cached_property
    def tag_labels(self) -> frozenset[str]:
        return tag_labels(self.grammar)

    def solve(self, sentences: Sentences, tags: GivenTags, extras: bool) -> list[Answer]:
        batch = self.encode(sentences, tags)
        if extras and self._settings.kbest:
            ranked = self.ranked(batch)
            best = [trees[0] if trees else NO_TREE for trees in ranked]
            answers = [
                Answer(tree, "ok", ranked=trees) for tree, trees in zip(best, ranked, strict=True)
            ]
        else:
            answers = [Answer(tree, "ok") for tree in self._search(batch)]
        answers = self.with_fragments(answers, sentences, batch)
        return self.with_sums(answers, batch) if extras else answers

    def ranked(self, batch: Batch) -> list[list[Derivation]]:
        return self._k_best(batch, self._settings.kbest or 1)

    def with_sums(self, answers: list[Answer], batch: Batch) -> list[Answer]:
        """Adds inside scores and counts, if the settings ask for them."""
        columns: dict[str, list[Any]] = {}
        if self._settings.inside:
            columns["inside"] = self.backend.inside(batch).tolist()
        if self._settings.count:
            columns["count_of_parses"] = self._counter(batch)
        for name, values in columns.items():
            answers = [
                answer._replace(**{name: value})
                for answer, value in zip(answers, values, strict=True)
            ]
        return answers

    def with_fragments(
        self, answers: list[Answer], sentences: Sentences, batch: Batch
    ) -> list[Answer]:
        """Gives a partial parse to each answer that has no tree."""
        rows = [row for row, answer in enumerate(answers) if not len(answer.best.nodes)]
        if not rows:
            return answers
        answers, failed = list(answers), batch.select(np.array(rows))
        unknown = failed.entries[..., 0] == NO_ENTRY
        if failed.tag_scores is not None:
            unknown &= failed.tag_scores.max(axis=2, initial=-np.inf) == -np.inf
        trees = best_fragments(self._host_backend, self.labelling, failed)
        for row, tree, lacking in zip(rows, trees, unknown, strict=True):
            positions = np.flatnonzero(lacking[: len(sentences[row])]).tolist()
            warnings = tuple(
                f"word {position + 1}, {sentences[row][position]!r}, is not in the grammar"
                for position in positions[:_UNKNOWN_WORDS_NAMED]
            )
            tree = tree._replace(edges=tree.edges + answers[row].best.edges)
            answers[row] = answers[row]._replace(best=tree, status="partial", warnings=warnings)
        return answers
