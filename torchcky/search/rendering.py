"""From a derivation's nodes to a `Tree`, or straight to its text."""

from collections.abc import Sequence
from functools import cached_property
from typing import Literal

import numpy as np

from torchcky.backends.protocol import Derivation
from torchcky.grammar.arrays import Integers, offsets_of
from torchcky.grammar.empty.trees import NO_CHILDREN
from torchcky.grammar.grammar import HELPER
from torchcky.jit.compiling import kernel
from torchcky.trees.escaping import escape, escape_all
from torchcky.trees.normalise import ROOT_LABELS
from torchcky.trees.tree import Tree

UNTAGGED = "X"
"""The label over a word that the grammar cannot tag."""

Notation = Literal["brackets", "unlabelled", "tagged"]
"""How a tree is printed: `(ROOT (S ...))`, `( (S ...) )` or `word/TAG` items."""

_ROOT_OPENINGS = tuple(f"({label} (" for label in ROOT_LABELS)
_SPACE, _CLOSE, _PERCENT, _LETTER_S = b" )%s"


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
def _template(nodes: Integers, openings: Integers, offsets: Integers) -> Integers:
    """UTF-8 brackets with `%s` for each word. `openings` holds ` (LABEL` for each symbol."""
    size = 4 * len(nodes)
    for node in range(len(nodes)):
        size += offsets[nodes[node, 0] + 1] - offsets[nodes[node, 0]]
    text, end = np.empty(size, np.uint8), 0
    # For each open node: how many children are still to come, and whether it shows.
    stack, depth = np.empty((len(nodes), 2), np.int32), 0
    for node in range(len(nodes)):
        first, last = offsets[nodes[node, 0]], offsets[nodes[node, 0] + 1]
        for place in range(first, last):
            text[end], end = openings[place], end + 1
        stack[depth, 0], stack[depth, 1], depth = nodes[node, 1], last > first, depth + 1
        if nodes[node, 1] == 0:
            text[end], text[end + 1], text[end + 2], end = _SPACE, _PERCENT, _LETTER_S, end + 3
        elif nodes[node, 1] == NO_CHILDREN and last > first:
            text[end], end = _SPACE, end + 1
        while depth and stack[depth - 1, 0] <= 0:
            depth -= 1
            if stack[depth, 1]:
                text[end], end = _CLOSE, end + 1
            if depth:
                stack[depth - 1, 0] -= 1
    return text[1:end]


class Labelling:
    """A grammar's labels, and three more symbols for trees that it cannot derive whole."""

    def __init__(self, labels: Sequence[str], root_label: str) -> None:
        self.labels = (*labels, root_label, UNTAGGED, HELPER)
        self.root, self.untagged, self.hidden = range(len(labels), len(labels) + 3)

    @cached_property
    def _openings(self) -> tuple[Integers, Integers]:
        texts = {
            label: (label and " (" + escape(label).replace("%", "%%")).encode(
                errors="surrogatepass"
            )
            for label in set(self.labels)
        }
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
        if self.labels[nodes[0, 0]] == HELPER:
            return str(self.tree(nodes, tokens))
        nodes = np.ascontiguousarray(nodes, np.int32)
        template = _template(nodes, *self._openings).tobytes().decode(errors="surrogatepass")
        text: str = template % escape_all(tokens)
        return text

    def unlabelled(self, nodes: Integers, tokens: Sequence[str]) -> str:
        """Brackets under a bare pair, which stands in for a root that opens with a constituent."""
        text = self.brackets(nodes, tokens)
        if text.startswith(_ROOT_OPENINGS):
            return f"({text[text.index(' ') : -1]} )"
        return f"( {text} )"

    @cached_property
    def _tag_suffixes(self) -> list[str]:
        return ["/" + (label and escape(label).rstrip()) for label in self.labels]

    def tagged(self, nodes: Integers, tokens: Sequence[str]) -> str:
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
