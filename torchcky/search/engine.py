"""Parsing a window of sentences: an answer for each, in order. On a CPU it never imports torch."""

import math
from collections.abc import Sequence
from itertools import islice
from typing import Protocol

from torchcky.backends.choice import resolve, usable_cores
from torchcky.backends.protocol import NO_TREE, Resources
from torchcky.errors import InputError
from torchcky.grammar.checks import grammar_warnings
from torchcky.grammar.grammar import Grammar
from torchcky.grammar.latent.model import LatentGrammar
from torchcky.search import pieces
from torchcky.search.large.solver import LARGE, LARGE_MEMORY, LargeSolver
from torchcky.search.methods import HOST_ONLY
from torchcky.search.plain import GivenTags, PlainSolver, Sentences
from torchcky.search.rendering import Labelling
from torchcky.search.results import Answer, Parse
from torchcky.search.settings import HOST_MEMORY, Settings

_PADDED_WORDS = 1 << 18
"""A solver pads its sentences to one length, so it gets no more than this at once."""


class Solver(Protocol):
    labelling: Labelling
    longest: int
    """The most words that the memory budget allows."""

    @property
    def tag_labels(self) -> frozenset[str]: ...

    def solve(self, sentences: Sentences, tags: GivenTags, extras: bool) -> list[Answer]:
        """`extras` is whether to add what the settings ask for beyond the best tree.

        A sentence that proves too long for the memory has that status and no tree.
        """


def _make_solver(
    model: Grammar | LatentGrammar, settings: Settings, resources: Resources, backend_name: str
) -> Solver:
    if isinstance(model, LatentGrammar) or settings.search == "coarse-to-fine":
        from torchcky.search.coarse_to_fine.solver import make_refined_solver

        return make_refined_solver(model, settings, resources, backend_name)
    if settings.decode == "max-rule":
        raise InputError("max-rule decoding needs a latent grammar or the search coarse-to-fine")
    solver = LargeSolver if len(model.symbols) >= LARGE else PlainSolver
    return solver(model, settings, resources, backend_name)


def _backend_for(settings: Settings) -> str:
    left_open = settings.device == settings.backend == "auto"
    return "numba" if left_open and settings.search in HOST_ONLY else settings.backend


class Engine:
    def __init__(self, model: Grammar | LatentGrammar, settings: Settings) -> None:
        self.device, self.backend_name = resolve(settings.device, _backend_for(settings))
        if settings.start is not None:
            model = model.with_start(settings.start)
        self.warnings = grammar_warnings(model) if isinstance(model, Grammar) else []
        threads = settings.threads or usable_cores()
        large = isinstance(model, Grammar) and len(model.symbols) >= LARGE
        memory = settings.memory_on(self.device, LARGE_MEMORY if large else HOST_MEMORY)
        resources = Resources(self.device, threads, memory)
        self._settings = settings
        self._solver = _make_solver(model, settings, resources, self.backend_name)
        self._longest = min(settings.max_length, self._solver.longest)

    def parse(self, sentences: Sentences, tags: GivenTags = None) -> list[Parse]:
        """`tags` gives each token the label that must stand over it, or None."""
        warnings: dict[int, tuple[str, ...]] = {}
        if tags is not None:
            tags = [self._known_tags(given, row, warnings) for row, given in enumerate(tags)]
        answers = [self._empty()] * len(sentences)
        rows = [row for row, tokens in enumerate(sentences) if 0 < len(tokens) <= self._longest]
        whole = self._solve([sentences[row] for row in rows], tags and [tags[row] for row in rows])
        for row, answer in zip(rows, whole, strict=True):
            answers[row] = answer
        for row, tokens in enumerate(sentences):
            if len(tokens) > self._longest or answers[row].status == "too_long":
                answers[row] = self._in_pieces(tokens, tags[row] if tags else None)
        for row, added in warnings.items():
            answers[row] = answers[row]._replace(warnings=added + answers[row].warnings)
        labelling = self._solver.labelling
        return [
            Parse(tokens, answer, labelling)
            for tokens, answer in zip(sentences, answers, strict=True)
        ]

    def _empty(self) -> Answer:
        settings = self._settings
        return Answer(
            NO_TREE,
            "empty",
            -math.inf if settings.inside else None,
            0 if settings.count else None,
            [] if settings.kbest else None,
        )

    def _known_tags(
        self, tags: Sequence[str | None], row: int, warnings: dict[int, tuple[str, ...]]
    ) -> list[str | None]:
        known = self._solver.tag_labels
        if ignored := tuple(
            f"the tag {tag!r} of word {position} is not in the grammar, and is ignored"
            for position, tag in enumerate(tags, 1)
            if tag is not None and tag not in known
        ):
            warnings[row] = ignored
        return [tag if tag in known else None for tag in tags]

    def _solve(self, sentences: Sentences, tags: GivenTags, extras: bool = True) -> list[Answer]:
        order = sorted(range(len(sentences)), key=lambda row: -len(sentences[row]))
        # Given tags make a dense table of scores, where word numbers do otherwise.
        words = _PADDED_WORDS // (64 if tags or self._settings.count else 1)
        answers: dict[int, Answer] = {}
        remaining = iter(order)
        for longest in remaining:
            rows = [longest, *islice(remaining, max(words // len(sentences[longest]) - 1, 0))]
            given = [tags[row] for row in rows] if tags else None
            found = self._solver.solve([sentences[row] for row in rows], given, extras)
            answers.update(zip(rows, found, strict=True))
        return [answers[row] for row in range(len(sentences))]

    def _in_pieces(self, tokens: Sequence[str], tags: Sequence[str | None] | None) -> Answer:
        longest = min(self._longest, pieces.LONGEST_PIECE)
        while True:
            cuts = pieces.cut(tokens, longest)
            given = None if tags is None else [tags[cut] for cut in cuts]
            found = self._solve([tokens[cut] for cut in cuts], given, extras=False)
            if all(piece.status != "too_long" for piece in found):
                break
            longest //= 2
        answer = pieces.join(found, self._solver.labelling)
        if len(tokens) <= self._settings.max_length:
            warning = f"a chart for {len(tokens)} words is over the memory budget"
            answer = answer._replace(warnings=(warning,))
        return answer._replace(ranked=[] if self._settings.kbest else None)
