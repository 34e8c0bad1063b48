"""Reading Penn brackets as they come: on one line or many, from files or folders."""

import logging
import re
from collections.abc import Iterable, Iterator
from itertools import chain
from os import PathLike
from pathlib import Path

from torchcky.errors import InputError
from torchcky.files.reading import Source, is_standard_stream, name_of, read_lines
from torchcky.trees.tree import Tree

MAX_DEPTH = 100_000

# A no-break space and its like may stand inside a word, as in "10 000".
_TOKEN = re.compile(r"[()]|[^\s()]+(?:[^\S\x00-\x7f]+[^\s()]+)*")
# Between trees: comments, the Penn Treebank's copyright banner, the Chinese Treebank's markup.
_COMMENT_MARKS = ("#", "%", ";", "*x*", "<")

_log = logging.getLogger("torchcky")


def _tokens_of(line: str) -> list[str]:
    if line.isascii():
        return line.replace("(", " ( ").replace(")", " ) ").split()
    return _TOKEN.findall(line)


def _is_comment(line: str) -> bool:
    return line.lstrip().startswith(_COMMENT_MARKS)


def parse_brackets(lines: Iterable[str], name: str | None = None) -> Iterator[tuple[int, Tree]]:
    """Each tree, with the number of the line on which it opens.

    The marks of a failed parse, `()`, `(())` and `(ROOT)`, give a tree with no children.
    """
    stack: list[Tree] = []
    first_line, wants_label = 0, False
    for number, line in enumerate(lines, 1):
        if not stack and _is_comment(line):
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
                stack.append(Tree("", ()))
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


def read_trees(paths: Source | Iterable[Source], encoding: str | None = None) -> Iterator[Tree]:
    """The trees of some files and folders, as written. A folder is read in order of name."""
    for _, _, tree in read_located_trees(paths, encoding):
        yield tree


def read_located_trees(
    paths: Source | Iterable[Source], encoding: str | None = None
) -> Iterator[tuple[str, int, Tree]]:
    """As `read_trees`, with each tree's file and line."""
    for path in [paths] if paths is None or isinstance(paths, str | PathLike) else paths:
        for name, lines in _open_treebank(path, encoding):
            for number, tree in parse_brackets(lines, name):
                yield name, number, tree


def _open_treebank(path: Source, encoding: str | None) -> Iterator[tuple[str, Iterable[str]]]:
    folder = Path(name_of(path))
    if is_standard_stream(path) or not folder.is_dir():
        yield name_of(path), read_lines(path, encoding)
        return
    for file in sorted(folder.rglob("*")):
        hidden = any(part.startswith(".") for part in file.relative_to(folder).parts)
        if hidden or not file.is_file():
            continue
        lines, opening = read_lines(file, encoding), []
        for line in lines:
            opening.append(line)
            if line.strip() and not _is_comment(line):
                break
        if opening and opening[-1].lstrip().startswith("("):
            yield str(file), chain(opening, lines)
        else:
            _log.warning("%s: skipped, as it does not open with a tree", file)
