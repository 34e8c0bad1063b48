"""Trees drawn with box characters, and what every picture does to a tree and its text first."""

import logging
import unicodedata
from typing import NamedTuple

from torchcky.trees.tree import Tree, fold

DEEPEST = 120
"""Levels in a picture. svgling recurses, and readers of XML bound its nesting."""

_GAP = 2
_WITH_STEM = {"─": "┴", "┬": "┼", "┌": "├", "┐": "┤", "│": "│"}

_log = logging.getLogger("torchcky")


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


def drawable(tree: Tree) -> Tree:
    """A copy with visible text, in which a node at the deepest level stands over all its words."""
    root = Tree(visible(tree.label), () if tree.children else ["(no parse)"])
    stack, cut = [(tree, root, 1)], False
    while stack:
        source, copy, depth = stack.pop()
        if depth == DEEPEST and any(isinstance(child, Tree) for child in source.children):
            copy.children, cut = [visible(" ".join(source.leaves()))], True
            continue
        for child in source.children:
            if isinstance(child, str):
                copy.children.append(visible(child))
            else:
                copy.children.append(node := Tree(visible(child.label), ()))
                stack.append((child, node, depth + 1))
    if cut:
        _log.warning("a tree is over %d levels deep: below that, only its words are drawn", DEEPEST)
    return root


class _Block(NamedTuple):
    """Lines of equal width, and the column that the edge from the parent comes down."""

    lines: list[str]
    width: int
    stem: int


def _line(text: str, first: int, width: int) -> str:
    return " " * first + text + " " * (width - first - columns(text))


def _word_block(word: str) -> _Block:
    width = max(columns(word), 1)
    return _Block([_line(word, 0, width)], width, (width - 1) // 2)


def _node_block(node: Tree, children: list[_Block | str]) -> _Block:
    """The words of all the children end up on one line."""
    blocks = [_word_block(child) if isinstance(child, str) else child for child in children]
    if not blocks:
        return _word_block(node.label)
    height = max(len(block.lines) for block in blocks)
    stretched = [
        [_line("│", block.stem, block.width)] * (height - len(block.lines)) + block.lines
        for block in blocks
    ]
    stems, width = [], -_GAP
    for block in blocks:
        stems.append(width + _GAP + block.stem)
        width += _GAP + block.width
    stem = (stems[0] + stems[-1]) // 2
    fork = dict.fromkeys(range(stems[0], stems[-1]), "─") | dict.fromkeys(stems, "┬")
    fork |= {stems[0]: "┌", stems[-1]: "┐"} if len(stems) > 1 else {stem: "│"}
    fork[stem] = _WITH_STEM[fork[stem]]
    below = ["".join(fork.get(column, " ") for column in range(width))]
    below += map((" " * _GAP).join, zip(*stretched, strict=True))
    label = _word_block(node.label or "│")
    left = max(label.stem - stem, 0)
    right = max(stem - label.stem + label.width - width, 0)
    width += left + right
    top = _line(label.lines[0], left + stem - label.stem, width)
    return _Block([top, *[" " * left + line + " " * right for line in below]], width, left + stem)


def tree_text(tree: Tree) -> str:
    return "".join(line.rstrip() + "\n" for line in fold(drawable(tree), _node_block).lines)
