"""From a derivation's nodes to a `Tree`, or straight to its text."""

from collections.abc import Sequence
from functools import cached_property
from itertools import chain
from typing import Literal

import numpy as np

from torchcky.backends.protocol import Derivation
from torchcky.grammar.arrays import Integers, offsets_of
from torchcky.grammar.grammar import HELPER
from torchcky.jit.compiling import kernel
from torchcky.trees.escaping import escape, escaped_lines
from torchcky.trees.normalise import ROOT_LABELS
from torchcky.trees.tree import Tree

UNTAGGED = "X"
"""The label over a word that the grammar cannot tag."""

Notation = Literal["brackets", "unlabelled", "tagged"]
"""How a tree is printed: `(ROOT (S ...))`, `( (S ...) )` or `word/TAG` items."""

_ROOT_OPENINGS = tuple(f"({label} (" for label in ROOT_LABELS)
_SPACE, _CLOSE, _LINE_END = b" )\n"


def build_tree(nodes: Integers, labels: Sequence[str], tokens: Sequence[str]) -> Tree:
    """The tree of a `Derivation`, without its helpers."""
    words = list(tokens)
    stack: list[list[Tree | str]] = []
    for symbol, arity in reversed(nodes.tolist()):
        children: list[Tree | str] = [] if arity else [words.pop()]
        for _ in range(arity):
            children += stack.pop()
        label = labels[symbol]
        stack.append(children if label == HELPER else [Tree(label, children)])
    (top,) = stack
    return top[0] if len(top) == 1 and isinstance(top[0], Tree) else Tree(HELPER, top)


@kernel
def _bracket_lines(
    nodes: Integers, words: bytes, openings: Integers, offsets: Integers
) -> Integers:
    """A line of UTF-8 for each tree, without the last line ending.

    The trees' `nodes` lie end to end. `words` has a line for each word, and `openings` holds
    ` (LABEL` for each symbol that shows.
    """
    # Besides its opening, a node takes at most a space, a bracket and a line ending.
    room = len(words) + 3 * len(nodes)
    for symbol in nodes[:, 0]:
        room += offsets[symbol + 1] - offsets[symbol]
    text = np.empty(room, np.uint8)
    # For each open node: how many children are still to come, and whether it shows.
    awaited, shows = np.empty(len(nodes), np.int32), np.empty(len(nodes), np.bool_)
    depth = end = letter = opened = 0
    for node in range(len(nodes)):
        symbol, arity = nodes[node, 0], nodes[node, 1]
        first, last = offsets[symbol], offsets[symbol + 1]
        for place in range(first if depth else first + 1, last):
            text[end], end = openings[place], end + 1
            opened = end
        awaited[depth], shows[depth], depth = arity, last > first, depth + 1
        if arity == 0:
            text[end], end = _SPACE, end + 1
            while letter < len(words) and words[letter] != _LINE_END:
                text[end], end, letter = words[letter], end + 1, letter + 1
            letter += 1
        while depth and awaited[depth - 1] <= 0:
            depth -= 1
            if shows[depth]:
                if end == opened:  # A node without words is `(A )`.
                    text[end], end = _SPACE, end + 1
                text[end], end = _CLOSE, end + 1
            if depth:
                awaited[depth - 1] -= 1
        if depth == 0:
            text[end], end = _LINE_END, end + 1
    return text[: end - 1]


def _utf8(text: str) -> bytes:
    return text.encode(errors="surrogatepass")


def _unlabelled(brackets: str) -> str:
    """Under a bare pair, which stands in for a root that opens with a constituent."""
    if brackets.startswith(_ROOT_OPENINGS):
        return f"({brackets[brackets.index(' ') : -1]} )"
    return f"( {brackets} )"


class Labelling:
    """A grammar's labels, and three more symbols for trees that it cannot derive whole."""

    def __init__(self, labels: Sequence[str], root_label: str) -> None:
        self.labels = (*labels, root_label, UNTAGGED, HELPER)
        self.root, self.untagged, self.hidden = range(len(labels), len(labels) + 3)

    @cached_property
    def _openings(self) -> tuple[Integers, Integers]:
        texts = {label: _utf8(label and " (" + escape(label)) for label in set(self.labels)}
        pieces = [texts[label] for label in self.labels]
        sizes = np.array([len(piece) for piece in pieces])
        return np.frombuffer(b"".join(pieces), np.uint8), offsets_of(sizes)

    def under_root(self, trees: Sequence[Integers]) -> Integers:
        """The nodes of some trees under one root. Their own stay only if they are constituents."""
        nodes = np.concatenate([[[self.root, len(trees)]], *trees], dtype=np.int32)
        for top in (offsets_of(np.array([len(tree) for tree in trees]))[:-1] + 1).tolist():
            symbol, arity = nodes[top]
            if symbol == self.root or (arity and self.labels[symbol] in ROOT_LABELS):
                nodes[top, 0] = self.hidden
        return nodes

    def tree(self, nodes: Integers, tokens: Sequence[str]) -> Tree:
        return build_tree(nodes, self.labels, tokens)

    def brackets(self, nodes: Integers, tokens: Sequence[str]) -> str:
        """`str(self.tree(nodes, tokens))`, several times as fast."""
        return self._brackets([nodes], [tokens])[0]

    def printed(
        self, trees: Sequence[Integers], sentences: Sequence[Sequence[str]], notation: Notation
    ) -> list[str]:
        """The text of each tree. Many at once hold Python's lock least."""
        if notation == "tagged":
            return list(map(self._tagged, trees, sentences))
        texts = self._brackets(trees, sentences) if trees else []
        return list(map(_unlabelled, texts)) if notation == "unlabelled" else texts

    def _brackets(self, trees: Sequence[Integers], sentences: Sequence[Sequence[str]]) -> list[str]:
        nodes = np.ascontiguousarray(
            trees[0] if len(trees) == 1 else np.concatenate(trees), np.int32
        )
        words = _utf8(escaped_lines([*chain.from_iterable(sentences)]))
        lines = _bracket_lines(nodes, words, *self._openings)
        texts = str(lines.data, "utf-8", "surrogatepass").split("\n")
        for row, tree in enumerate(trees):
            if self.labels[tree.item(0)] == HELPER:
                texts[row] = str(self.tree(tree, sentences[row]))
        return texts

    @cached_property
    def _tag_suffixes(self) -> list[str]:
        return ["/" + (label and escape(label).rstrip()) for label in self.labels]

    def _tagged(self, nodes: Integers, tokens: Sequence[str]) -> str:
        """Only where some word has no tag to itself is it worth building the tree."""
        suffixes = [self._tag_suffixes[symbol] for symbol, arity in nodes.tolist() if not arity]
        if "/" + HELPER in suffixes:
            pairs = self.tree(nodes, tokens).tagged()
            suffixes = [self._tag_suffixes[self._symbol_of[tag]] for _, tag in pairs]
        return " ".join(map(str.__add__, tokens, suffixes))

    @cached_property
    def _symbol_of(self) -> dict[str, int]:
        return {label: symbol for symbol, label in reversed(list(enumerate(self.labels)))}

    def adopt(self, tree: Derivation, source: "Labelling") -> Derivation:
        """A tree over the symbols of `source`, which has no other labels, in these symbols."""
        nodes = tree.nodes.copy()
        nodes[:, 0] = [
            self.root if symbol == source.root else self._symbol_of[source.labels[symbol]]
            for symbol in nodes[:, 0].tolist()
        ]
        return tree._replace(nodes=nodes)
