"""What every picture does to a tree and its text first."""

import logging
import unicodedata
from collections.abc import Iterable, Sequence
from typing import NamedTuple, Protocol

DEEPEST = 120
"""Levels in a picture. Drawing recurses, and readers of XML bound its nesting."""

_SURE = 0.995

_log = logging.getLogger("torchcky")


class Drawable(Protocol):
    """As much of a `Tree` as a picture needs. A tree draws itself, so it is not imported here."""

    @property
    def label(self) -> str: ...

    @property
    def children(self) -> Sequence["Drawable | str"]: ...

    def leaves(self) -> list[str]: ...


class Outline(NamedTuple):
    """A node as it is drawn."""

    label: str
    children: list["Outline | str"]
    confidence: float = 1.0


def visible(text: str) -> str:
    """Control codes are spelt out: XML cannot hold them, and a terminal would obey them."""
    return "".join(
        letter.encode("unicode_escape").decode()
        if unicodedata.category(letter) in ("Cc", "Cs", "Zl", "Zp") or letter in "\ufffe\uffff"
        else letter
        for letter in text
    )


def columns(text: str) -> int:
    """The width of some text in a terminal."""
    return sum(
        1 + (unicodedata.east_asian_width(letter) in "WF")
        for letter in text
        if unicodedata.category(letter) not in ("Mn", "Me", "Cf")
    )


def _by_node(tree: Drawable, confidence: Iterable[float | None]) -> dict[int, float]:
    found, stack = {}, [tree]
    for value in confidence:
        node = stack.pop()
        found[id(node)] = 1.0 if value is None else value
        stack += [child for child in reversed(node.children) if not isinstance(child, str)]
    return found


def outline_of(tree: Drawable, confidence: Iterable[float | None] = ()) -> Outline:
    """All text is visible, and a node at the deepest level stands over all its words.

    `confidence` is for the nodes in preorder. A label shows it unless it is all but certain.
    """
    values = _by_node(tree, confidence)

    def childless(node: Drawable) -> Outline:
        value = values.get(id(node), 1.0)
        return Outline(visible(node.label) + (f" {value:.0%}" if value < _SURE else ""), [], value)

    root = childless(tree)
    if not tree.children:
        root.children.append("(no parse)")
    stack, cut = [(tree, root, 1)], False
    while stack:
        source, copy, depth = stack.pop()
        if depth == DEEPEST and not all(isinstance(child, str) for child in source.children):
            copy.children.append(visible(" ".join(source.leaves())))
            cut = True
            continue
        for child in source.children:
            if isinstance(child, str):
                copy.children.append(visible(child))
            else:
                copy.children.append(node := childless(child))
                stack.append((child, node, depth + 1))
    if cut:
        _log.warning("a tree is over %d levels deep: below that, only its words are drawn", DEEPEST)
    return root
