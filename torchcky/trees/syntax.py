"""The syntax of Penn brackets. The caller supplies the class of the nodes."""

import re
from collections.abc import Callable, Iterator, Sequence
from typing import Any, Protocol, TypeVar

from torchcky.errors import InputError

MAX_DEPTH = 100_000

# A no-break space and its like may stand inside a word, as in "10 000", but ends a label.
_TOKEN = re.compile(r"[()]|(?<=\()[^\s()]+|[^\s()]+(?:[^\S\x00-\x7f]+[^\s()]+)*")
# Between trees: comments, the Penn Treebank's copyright banner, the Chinese Treebank's markup.
_COMMENT_MARKS = ("#", "%", ";", "//", "*x*", "<")

# An escaped bracket hides as a lone surrogate, which no decoded text holds.
_HIDDEN_OPENING, _HIDDEN_CLOSING = "\ud800", "\ud801"
_REVEALED = str.maketrans(_HIDDEN_OPENING + _HIDDEN_CLOSING, "()")
_CLOSING_WITHIN_WORD = re.compile(r"\\\)(?=[^\s()])")
# A last `\)` may be an escape, or a backslash and then a real bracket. Likeliest escapes first.
_CLOSINGS_IN_DOUBT = tuple(map(re.compile, (r"(?<=\S)\\\)(?= *\))", r"\\\)(?= *\))", r"\\\)")))


class Node(Protocol):
    label: str
    children: list[Any]


AnyNode = TypeVar("AnyNode", bound=Node)


def is_comment(line: str) -> bool:
    return line.lstrip().startswith(_COMMENT_MARKS)


def balance(line: str) -> int:
    """Brackets opened less those closed. An escape in doubt counts as a bracket."""
    if "\\" in line:
        line = _hide_sure_escapes(line)
    return line.count("(") - line.count(")")


def _hide_sure_escapes(text: str) -> str:
    return _CLOSING_WITHIN_WORD.sub(_HIDDEN_CLOSING, text.replace("\\(", _HIDDEN_OPENING))


def _hide_escapes(text: str) -> str:
    """Of those in doubt, just as many are escapes as make the brackets balance."""
    text = _hide_sure_escapes(text)
    surplus = text.count(")") - text.count("(")
    for pattern in _CLOSINGS_IN_DOUBT:
        if surplus > 0:
            text, hidden = pattern.subn(_HIDDEN_CLOSING, text, count=surplus)
            surplus -= hidden
    return text


def _tokens_of(line: str) -> list[str]:
    if line.isascii():
        return line.replace("(", " ( ").replace(")", " ) ").split()
    return _TOKEN.findall(line)


def parse_brackets(
    lines: Sequence[str],
    new_node: Callable[[str, tuple[()]], AnyNode],
    name: str | None = None,
    first_line: int = 1,
    empty_nodes: bool = True,
) -> Iterator[tuple[int, AnyNode]]:
    """Each tree, with the number of the line on which it opens.

    The marks of a failed parse, `()`, `(())` and `(ROOT)`, give a tree with no children. Any other
    node without children is an error unless `empty_nodes`.
    """
    text = "\n".join(lines)
    escaped = "\\(" in text or "\\)" in text
    stack: list[AnyNode] = []
    opened, wants_label = 0, False
    for number, line in enumerate(
        _hide_escapes(text).split("\n") if escaped else lines, first_line
    ):
        if not stack and is_comment(line):
            continue
        for token in _tokens_of(line):
            if token == "(":
                if not stack:
                    opened = number
                elif wants_label and len(stack) > 1 and stack[-2].label:
                    raise InputError("a bracket inside the tree has no label", name, number)
                elif len(stack) == MAX_DEPTH:
                    cause = f"the tree is over the limit of {MAX_DEPTH:,} levels"
                    raise InputError(cause + ": is a bracket left open?", name, opened)
                stack.append(new_node("", ()))
                wants_label = True
            elif not stack:
                cause = "has no opening bracket" if token == ")" else "is outside any tree"
                raise InputError(f"{token[:40].translate(_REVEALED)!r} {cause}", name, number)
            elif token == ")":
                node = stack.pop()
                wants_label = False
                if not stack:
                    yield opened, node
                elif node.children or (empty_nodes and node.label):
                    stack[-1].children.append(node)
                elif node.label or len(stack) > 1:
                    raise empty_node_error(node.label, name, number)
            elif wants_label:
                stack[-1].label = token.translate(_REVEALED) if escaped else token
                wants_label = False
            else:
                stack[-1].children.append(token.translate(_REVEALED) if escaped else token)
    if stack:
        raise InputError("the tree that opens here is never closed", name, opened)


def empty_node_error(label: str, name: str | None = None, line: int | None = None) -> InputError:
    return InputError(f"the node ({label[:40]} ) is empty", name, line)
