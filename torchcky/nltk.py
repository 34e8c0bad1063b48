"""A stand-in for NLTK's `ViterbiParser`: change the import, and nothing else."""

import math
from collections.abc import Iterable, Iterator
from functools import cached_property
from itertools import islice
from typing import Any

import numpy as np
from nltk.parse.api import ParserI
from nltk.tree import ProbabilisticTree

from torchcky.errors import InputError
from torchcky.formats.nltk_objects import rule_of
from torchcky.grammar.rules import Word, from_rules
from torchcky.search.dispatch import Dispatcher
from torchcky.search.request import Request
from torchcky.search.results import Parse
from torchcky.search.settings import Settings
from torchcky.trees.tree import Tree, fold

__all__ = ["ViterbiParser"]

_WINDOW = 1024
_ANY_LENGTH = 1 << 30


class ViterbiParser(ParserI):
    """The most likely parse under an `nltk.PCFG`, as an `nltk.tree.ProbabilisticTree`.

    `trace` and `max_time` are accepted for the sake of existing callers, and have no effect.
    """

    def __init__(self, grammar: Any, trace: int = 0, max_time: float | None = None) -> None:
        self._grammar = grammar
        # As in NLTK, an empty right-hand side never applies, and of repeats the best counts.
        self._rules = [
            (rule_of(production), production)
            for production in grammar.productions()
            if production.rhs()
        ]
        self._productions = {
            (rule.parent, rule.children): production
            for rule, production in sorted(self._rules, key=lambda pair: pair[0].weight)
        }

    def grammar(self) -> Any:
        return self._grammar

    def trace(self, trace: int = 2) -> None:
        """Has no effect: the chart is filled in compiled code."""

    def parse(self, tokens: Iterable[Any]) -> Iterator[ProbabilisticTree]:
        """The best tree, if there is any. A word that the grammar lacks is a `ValueError`."""
        yield from next(self.parse_sents([tokens]))

    def parse_sents(self, sents: Iterable[Iterable[Any]]) -> Iterator[Iterator[ProbabilisticTree]]:
        """As `parse` on each sentence, but in batches, which is much faster."""
        remaining = map(list, sents)
        while window := list(islice(remaining, _WINDOW)):
            parses = self._engine.parse([Request(list(map(str, tokens))) for tokens in window])
            yield from map(self._trees, window, parses)

    @cached_property
    def _engine(self) -> Dispatcher:
        start = str(self._grammar.start().symbol())
        grammar = from_rules((rule for rule, _ in self._rules), start, np.maximum)
        return Dispatcher(grammar, Settings(max_length=_ANY_LENGTH))

    def _trees(self, tokens: list[Any], parse: Parse) -> Iterator[ProbabilisticTree]:
        self._grammar.check_coverage(tokens)
        if parse.status == "too_long":
            raise InputError(f"the chart of {len(tokens):,} words does not fit the memory budget")
        if parse.status == "ok" and parse.tree is not None:
            yield fold(parse.tree, self._node)

    def _node(self, node: Tree, children: list[Any]) -> ProbabilisticTree:
        """Labels, words and probabilities come from NLTK's own production, in float64."""
        right = tuple(Word(item) if isinstance(item, str) else item.label for item in node.children)
        production = self._productions[node.label, right]
        factors = [production, *(child for child in children if not isinstance(child, str))]
        children = [
            word if isinstance(child, str) else child
            for child, word in zip(children, production.rhs(), strict=True)
        ]
        label = production.lhs().symbol()
        probability = math.prod(factor.prob() for factor in factors)
        if probability > 1e-300:
            return ProbabilisticTree(label, children, prob=probability)
        logprob = sum(factor.logprob() for factor in factors)
        return ProbabilisticTree(label, children, logprob=logprob)

    def __getstate__(self) -> dict[str, Any]:
        """For process pools. The engine holds locks and buffers, so a copy makes its own."""
        return {name: value for name, value in vars(self).items() if name != "_engine"}

    def __repr__(self) -> str:
        return f"<ViterbiParser for {self._grammar!r}>"
