"""Very large grammars: a few sentences at a time take just the part that their words can derive.

In a lexicalised grammar that is about a thirtieth of the whole. The answers are the same.
"""

from dataclasses import replace
from functools import cached_property, partial

import numpy as np

from torchcky.backends.batching import plan_batches
from torchcky.backends.protocol import NO_TREE, Resources
from torchcky.grammar.grammar import Grammar
from torchcky.jit.threads import run_parallel
from torchcky.jit.vectors import LANES
from torchcky.search.large.restriction import Restrictor
from torchcky.search.methods import check_search
from torchcky.search.plain import (
    GivenTags,
    PlainSolver,
    Sentences,
    root_label,
    tag_labels,
)
from torchcky.search.rendering import Labelling
from torchcky.search.results import Answer
from torchcky.search.settings import Settings

LARGE = 50_000
"""A grammar of so many symbols is cut down."""
LARGE_MEMORY = 2 << 30
"""The default budget: the part for a sentence of ninety words may still have 20,000 symbols."""
_WORDS_A_PART = 64
"""More words share the cost of cutting a part, and fill the lanes, but make it larger."""


def _parts(sentences: Sentences) -> list[list[int]]:
    """Rows of similar length in groups whose size is a power of two, the longest first."""
    lengths = np.array([len(tokens) for tokens in sentences])

    def capacity(length: int) -> int:
        return min(1 << max(_WORDS_A_PART // length, 1).bit_length() - 1, LANES)

    return [rows.tolist() for rows in plan_batches(lengths, capacity)]


class LargeSolver:
    def __init__(
        self, grammar: Grammar, settings: Settings, resources: Resources, backend_name: str
    ) -> None:
        check_search(settings, backend_name)
        self._grammar, self._resources, self._backend_name = grammar, resources, backend_name
        # Rounded search makes more tables than so few sentences repay.
        self._settings = (
            replace(settings, search="exhaustive") if settings.search == "auto" else settings
        )
        self._restrictor = Restrictor(grammar)
        self.labelling = Labelling(grammar.label_names, root_label(grammar))
        self.longest = settings.max_length

    @cached_property
    def tag_labels(self) -> frozenset[str]:
        return tag_labels(self._grammar)

    def _restrict(self, sentences: Sentences, tags: GivenTags) -> Grammar:
        grammar, lexicon = self._grammar, self._grammar.lexicon
        labels = {tag for given in tags or () for tag in given if tag is not None}
        wanted = [grammar.label_names.index(label) for label in labels]
        more_tags = lexicon.tags[np.isin(grammar.label_indices[lexicon.tags], wanted)]
        return self._restrictor.restrict(lexicon.encode(sentences)[0], more_tags)

    def _adopt(self, answer: Answer, source: Labelling) -> Answer:
        ranked = answer.ranked and [self.labelling.adopt(tree, source) for tree in answer.ranked]
        return answer._replace(best=self.labelling.adopt(answer.best, source), ranked=ranked)

    def solve(self, sentences: Sentences, tags: GivenTags, extras: bool) -> list[Answer]:
        resources, answers = self._resources, [Answer(NO_TREE, "too_long")] * len(sentences)
        threads = resources.threads if self._backend_name == "numba" else 1

        def solve_within(memory: int, rows: list[int]) -> None:
            some, given = [sentences[row] for row in rows], tags and [tags[row] for row in rows]
            own = replace(resources, threads=1, max_memory=memory)
            solver = PlainSolver(
                self._restrict(some, given), self._settings, own, self._backend_name
            )
            if len(some[0]) <= solver.longest:
                for row, answer in zip(rows, solver.solve(some, given, extras), strict=True):
                    answers[row] = self._adopt(answer, solver.labelling)

        run_parallel(
            partial(solve_within, resources.max_memory // threads), _parts(sentences), threads
        )
        for row, answer in enumerate(answers):
            if answer.status == "too_long":
                # Alone, it has a smaller part and the whole budget.
                solve_within(resources.max_memory, [row])
        return answers
