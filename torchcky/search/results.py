"""What parsing a sentence gives."""

import math
from collections.abc import Sequence
from functools import cached_property
from itertools import groupby
from operator import attrgetter
from typing import TYPE_CHECKING, Literal, NamedTuple

from torchcky.backends.protocol import Derivation
from torchcky.search.rendering import Labelling, Notation
from torchcky.trees.extents import extents
from torchcky.trees.tree import Tree

if TYPE_CHECKING:
    from torchcky.text.tokens import Tokenised

Status = Literal["ok", "coarse", "partial", "too_long", "empty"]


class ScoredTree(NamedTuple):
    tree: Tree
    logprob: float


class Constituent(NamedTuple):
    """A node of a tree, and its characters in the input: `text` is `input[start:end]`."""

    tree: Tree
    label: str
    start: int
    end: int
    text: str


class Answer(NamedTuple):
    """A search's result for one sentence, over the symbols of its `Labelling`."""

    best: Derivation
    status: Status
    inside: float | None = None
    count_of_parses: int | float | None = None
    ranked: list[Derivation] | None = None
    warnings: tuple[str, ...] = ()
    surprisal: list[float] | None = None
    confidence: list[float | None] | None = None

    def adopted(self, labelling: Labelling, source: Labelling) -> "Answer":
        """An answer over the symbols of `source` in those of `labelling`."""
        ranked = self.ranked and [labelling.adopt(tree, source) for tree in self.ranked]
        return self._replace(best=labelling.adopt(self.best, source), ranked=ranked)


class Parse:
    """The answer for one sentence. Trees are built when they are first asked for."""

    def __init__(self, tokens: Sequence[str], answer: Answer, labelling: Labelling) -> None:
        self._answer, self._labelling = answer, labelling
        self.tokens = list(tokens)
        self.status = answer.status
        self.logprob = answer.best.score
        """A natural log; -inf where there is no full parse."""
        self.edges = answer.best.edges
        """Chart items kept, over all passes."""
        self.inside = answer.inside
        """If asked for: the log of the summed weight of all parses."""
        self.count = answer.count_of_parses
        """If asked for: the number of parses, or `math.inf` under a unary cycle."""
        self.surprisal = answer.surprisal
        """If asked for: nats for each token given those before it, and then for the end."""
        self.confidence = answer.confidence
        """If asked for: the posterior of each bracket of `tree`, in the order that they open."""
        self.warnings = answer.warnings
        self.offsets: list[tuple[int, int]] | None = None
        """For raw text: each token's [start, end) in characters of the input."""
        self._source: Tokenised | None = None

    @cached_property
    def tree(self) -> Tree | None:
        """None only for an empty sentence."""
        return self._labelling.tree(self._answer.best.nodes, self.tokens) if self.tokens else None

    @property
    def brackets(self) -> str | None:
        """The same as `str(tree)`, without building the tree."""
        nodes = self._answer.best.nodes
        return self._labelling.brackets(nodes, self.tokens) if self.tokens else None

    @cached_property
    def kbest(self) -> list[ScoredTree] | None:
        """If asked for: distinct trees, best first."""
        if self._answer.ranked is None:
            return None
        return [
            ScoredTree(self._labelling.tree(tree.nodes, self.tokens), tree.score)
            for tree in self._answer.ranked
        ]

    def constituents(self) -> list[Constituent]:
        """For raw text: every node of `tree` with its characters, parents before children."""
        if (source := self._source) is None:
            raise ValueError("only raw text has offsets: use parse_text, or tokenize=True")
        found = []
        for node, first, beyond in extents(self.tree) if self.tree else ():
            # A node without words stands at the end of the word before it.
            end = source.offsets[beyond - 1][1] if beyond else source.offsets[0][0]
            start = source.offsets[first][0] if first < beyond else end
            text = source.text[start - source.start : end - source.start]
            found.append(Constituent(node, node.label, start, end, text))
        return found

    def __repr__(self) -> str:
        score = f"{self.logprob:.4f}" if math.isfinite(self.logprob) else self.logprob
        return f"<Parse {self.status}, logprob {score}: {self.brackets}>"


def located(parse: Parse, source: "Tokenised") -> Parse:
    """`parse`, which now knows the text that its tokens came from."""
    parse.offsets, parse._source = source.offsets, source
    return parse


def printed(parses: Sequence[Parse], notation: Notation) -> list[str]:
    """Each `tree` as text, without building it; and nothing for an empty sentence."""
    texts: list[str] = []
    for labelling, run in groupby(parses, attrgetter("_labelling")):
        alike = list(run)
        full = [parse for parse in alike if parse.tokens]
        trees = [parse._answer.best.nodes for parse in full]
        found = iter(labelling.printed(trees, [parse.tokens for parse in full], notation))
        texts += [next(found) if parse.tokens else "" for parse in alike]
    return texts


def printed_kbest(parse: Parse, notation: Notation) -> list[tuple[str, float]]:
    """`parse.kbest` as text, without building the trees."""
    ranked = parse._answer.ranked or []
    trees = [tree.nodes for tree in ranked]
    texts = parse._labelling.printed(trees, [parse.tokens] * len(trees), notation)
    return [(text, tree.score) for text, tree in zip(texts, ranked, strict=True)]
