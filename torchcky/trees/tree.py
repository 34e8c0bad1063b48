"""Constituency trees. Nothing here recurses, so a tree may be of any depth."""

from collections.abc import Callable, Iterable, Iterator
from typing import Any, TypeVar

from torchcky.errors import InputError
from torchcky.trees.escaping import escape
from torchcky.trees.syntax import parse_brackets

Value = TypeVar("Value")


class Tree:
    """A label over children, each of which is a tree or a word.

    `str(tree)` is Penn brackets on one line.
    """

    __slots__ = ("children", "label")

    def __init__(self, label: str, children: Iterable["Tree | str"]) -> None:
        self.label = label
        self.children = list(children)

    @classmethod
    def from_string(cls, text: str) -> "Tree":
        """The one tree in some Penn brackets. Labels and words are kept as they are written."""
        trees = [tree for _, tree in parse_brackets(text.split("\n"), Tree)]
        if len(trees) != 1:
            raise InputError(f"expected one tree and found {len(trees)}")
        return trees[0]

    @classmethod
    def from_nltk(cls, tree: Any) -> "Tree":
        """A copy of an `nltk.Tree`. Labels and leaves become strings."""
        root = cls(str(tree.label()), [])
        stack = [(tree, root)]
        while stack:
            source, copy = stack.pop()
            for child in source:
                if isinstance(child, list):
                    node = cls(str(child.label()), [])  # type: ignore[attr-defined]
                    stack.append((child, node))
                    copy.children.append(node)
                else:
                    copy.children.append(str(child))
        return root

    def to_nltk(self) -> Any:
        """A copy as an `nltk.Tree`, with the words unescaped."""
        import nltk

        return fold(self, lambda node, children: nltk.Tree(node.label, children))

    def leaves(self) -> list[str]:
        """The words, from left to right."""
        return [node for node in preorder(self) if isinstance(node, str)]

    def tagged(self) -> list[tuple[str, str]]:
        """Each word with the label directly over it."""
        pairs = []
        stack: list[tuple[Tree | str, str]] = [(self, "")]
        while stack:
            node, parent = stack.pop()
            if isinstance(node, str):
                pairs.append((node, parent))
            else:
                stack.extend([(child, node.label) for child in reversed(node.children)])
        return pairs

    def __str__(self) -> str:
        pieces = []
        stack: list[Tree | str | None] = [self]
        while stack:
            node = stack.pop()
            if node is None:
                pieces.append(")")
            elif isinstance(node, str):
                pieces.append(" " + escape(node))
            else:
                pieces.append(" (" + (node.label and escape(node.label)))
                if node.label and not node.children:
                    pieces.append(" ")
                stack.append(None)
                stack.extend(reversed(node.children))
        return "".join(pieces)[1:]

    def __repr__(self) -> str:
        return f"Tree.from_string({str(self)!r})"

    def __eq__(self, other: object) -> bool:
        return _flatten(self) == _flatten(other) if isinstance(other, Tree) else NotImplemented

    def __reduce__(self) -> tuple[Any, ...]:
        # By default, copying and pickling would recurse.
        return _unflatten, (_flatten(self),)

    def _repr_svg_(self) -> str | None:
        """The picture that a notebook shows."""
        from torchcky.trees.drawing.svg import notebook_svg

        return notebook_svg(self)


def is_tag(node: Tree) -> bool:
    """Whether a node holds one word and nothing else."""
    return len(node.children) == 1 and isinstance(node.children[0], str)


def preorder(tree: Tree) -> Iterator[Tree | str]:
    """Every node and word, with parents before their children."""
    stack: list[Tree | str] = [tree]
    while stack:
        node = stack.pop()
        yield node
        if not isinstance(node, str):
            stack.extend(reversed(node.children))


def fold(tree: Tree, combine: Callable[[Tree, list[Any]], Value]) -> Value:
    """Calls `combine(node, values of its children)` bottom-up. A word's value is itself."""
    stack: list[tuple[Tree, Iterator[Tree | str], list[Any]]] = [(tree, iter(tree.children), [])]
    while True:
        node, remaining, values = stack[-1]
        for child in remaining:
            if isinstance(child, str):
                values.append(child)
            else:
                stack.append((child, iter(child.children), []))
                break
        else:
            stack.pop()
            value = combine(node, values)
            if not stack:
                return value
            stack[-1][2].append(value)


def _flatten(tree: Tree) -> list[str | tuple[str, int]]:
    return [
        node if isinstance(node, str) else (node.label, len(node.children))
        for node in preorder(tree)
    ]


def _unflatten(items: list[str | tuple[str, int]]) -> Tree | str:
    stack: list[Tree | str] = []
    for item in reversed(items):
        if isinstance(item, str):
            stack.append(item)
        else:
            label, arity = item
            stack.append(Tree(label, [stack.pop() for _ in range(arity)]))
    return stack[0]
