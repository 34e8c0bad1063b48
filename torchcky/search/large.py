"""Very large grammars: each sentence is parsed with just the part that its words can derive.

In a lexicalised grammar that is about a fiftieth of the whole. The answers are the same.
"""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np

from torchcky.backends.numba.threads import run_parallel
from torchcky.backends.protocol import NO_TREE, Resources
from torchcky.grammar.grammar import Grammar
from torchcky.grammar.restriction import Restrictor
from torchcky.search.methods import check_search
from torchcky.search.plain import (
    GivenTags,
    PlainSolver,
    Sentences,
    longest_within,
    root_label,
    tag_labels,
)
from torchcky.search.rendering import Labelling
from torchcky.search.results import Answer
from torchcky.search.settings import Settings

LARGE = 50_000
"""A grammar of so many symbols is cut down."""


class LargeSolver:
    def __init__(
        self, grammar: Grammar, settings: Settings, resources: Resources, backend_name: str
    ) -> None:
        check_search(settings, backend_name)
        self._grammar, self._resources, self._backend_name = grammar, resources, backend_name
        # Rounded search makes more tables than one sentence repays.
        self._settings = (
            replace(settings, search="exhaustive") if settings.search == "auto" else settings
        )
        self._restrictor = Restrictor(grammar)
        self.labelling = Labelling(grammar.label_names, root_label(grammar))
        self.longest = settings.max_length

    @cached_property
    def tag_labels(self) -> frozenset[str]:
        return tag_labels(self._grammar)

    def _restrict(self, tokens: Sequence[str], tags: Sequence[str | None] | None) -> Grammar:
        grammar = self._grammar
        given = [grammar.label_names.index(tag) for tag in tags or () if tag is not None]
        more_tags = grammar.lexicon.tags[
            np.isin(grammar.label_indices[grammar.lexicon.tags], given)
        ]
        return self._restrictor.restrict(grammar.lexicon.encode([tokens])[0], more_tags)

    def solve(self, sentences: Sentences, tags: GivenTags, extras: bool) -> list[Answer]:
        resources = self._resources
        threads = resources.threads if self._backend_name == "numba" else 1

        def solve_within(memory: int, row: int) -> Answer:
            given = tags[row] if tags else None
            grammar = self._restrict(sentences[row], given)
            if len(sentences[row]) > longest_within(grammar, memory):
                return Answer(NO_TREE, "too_long")
            own = replace(resources, threads=1, max_memory=memory)
            solver = PlainSolver(grammar, self._settings, own, self._backend_name)
            (answer,) = solver.solve([sentences[row]], None if given is None else [given], extras)
            ranked = answer.ranked and [
                self.labelling.adopt(tree, solver.labelling) for tree in answer.ranked
            ]
            return answer._replace(
                best=self.labelling.adopt(answer.best, solver.labelling), ranked=ranked
            )

        share = resources.max_memory // threads
        answers = run_parallel(lambda row: solve_within(share, row), range(len(sentences)), threads)
        return [
            solve_within(resources.max_memory, row)
            if answer.status == "too_long" and threads > 1
            else answer
            for row, answer in enumerate(answers)
        ]
