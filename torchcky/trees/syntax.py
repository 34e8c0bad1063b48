"""The syntax of Penn brackets. The caller supplies the class of the nodes."""

import re
from collections.abc import Callable, Iterable, Iterator
from typing import Any, Protocol, TypeVar

from torchcky.errors import InputError

MAX_DEPTH = 100_000

# A no-break space and its like may stand inside a word, as in "10 000".
_TOKEN = re.compile(r"[()]|[^\s()]+(?:[^\S\x00-\x7f]+[^\s()]+)*")
# Between trees: comments, the Penn Treebank's copyright banner, the Chinese Treebank's markup.
_COMMENT_MARKS = ("#", "%", ";", "*x*", "<")


class Node(Protocol):
    label: str
    children: list[Any]


AnyNode = TypeVar("AnyNode", bound=Node)


def _tokens_of(line: str) -> list[str]:
    if line.isascii():
        return line.replace("(", " ( ").replace(")", " ) ").split()
    return _TOKEN.findall(line)


def is_comment(line: str) -> bool:
    return line.lstrip().startswith(_COMMENT_MARKS)


def parse_brackets(
    lines: Iterable[str], new_node: Callable[[str, tuple[()]], AnyNode], name: str | None = None
) -> Iterator[tuple[int, AnyNode]]:
    """Each tree, with the number of the line on which it opens.

    The marks of a failed parse, `()`, `(())` and `(ROOT)`, give a tree with no children.
    """
    stack: list[AnyNode] = []
    first_line, wants_label = 0, False
    for number, line in enumerate(lines, 1):
        if not stack and is_comment(line):
            continue
        for token in _tokens_of(line):
            if token == "(":
                if not stack:
                    first_line = number
                elif wants_label and len(stack) > 1 and stack[-2].label:
                    raise _unlabelled(name, first_line, number)
                elif len(stack) == MAX_DEPTH:
                    cause = f"the tree is over the limit of {MAX_DEPTH:,} levels"
                    raise InputError(cause + ": is a bracket left open?", name, first_line)
                stack.append(new_node("", ()))
                wants_label = True
            elif not stack:
                cause = "has no opening bracket" if token == ")" else "is outside any tree"
                raise InputError(f"{token[:40]!r} {cause}", name, number)
            elif token == ")":
                node = stack.pop()
                wants_label = False
                if not stack:
                    yield first_line, node
                elif node.children:
                    stack[-1].children.append(node)
                elif node.label or len(stack) > 1:
                    raise InputError(f"the node ({node.label[:40]} ) is empty", name, number)
            elif wants_label:
                stack[-1].label, wants_label = token, False
            else:
                stack[-1].children.append(token)
    if stack:
        raise InputError("the tree that opens here is never closed", name, first_line)


def _unlabelled(name: str | None, first_line: int, number: int) -> InputError:
    if number == first_line:
        return InputError("a bracket inside the tree has no label", name, number)
    cause = f"the tree that opens here is not closed before the unlabelled bracket on line {number}"
    return InputError(cause, name, first_line)
