"""What every picture does to a tree and its text first."""

import logging
import unicodedata
from collections.abc import Sequence
from typing import NamedTuple, Protocol

DEEPEST = 120
"""Levels in a picture. Drawing recurses, and readers of XML bound its nesting."""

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


def outline_of(tree: Drawable) -> Outline:
    """All text is visible, and a node at the deepest level stands over all its words."""
    root = Outline(visible(tree.label), [] if tree.children else ["(no parse)"])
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
                copy.children.append(node := Outline(visible(child.label), []))
                stack.append((child, node, depth + 1))
    if cut:
        _log.warning("a tree is over %d levels deep: below that, only its words are drawn", DEEPEST)
    return root
