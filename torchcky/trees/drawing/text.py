"""Trees drawn with box characters."""

from collections.abc import Iterable
from typing import NamedTuple

from torchcky.trees.drawing.outline import Drawable, Outline, columns, outline_of

_GAP = 2
_WITH_STEM = {"─": "┴", "┬": "┼", "┌": "├", "┐": "┤", "│": "│"}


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


def _node_block(node: Outline) -> _Block:
    """The words of all the children end up on one line."""
    blocks = [
        _word_block(child) if isinstance(child, str) else _node_block(child)
        for child in node.children
    ]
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


def tree_text(tree: Drawable, confidence: Iterable[float | None] = ()) -> str:
    return "".join(line.rstrip() + "\n" for line in _node_block(outline_of(tree, confidence)).lines)
