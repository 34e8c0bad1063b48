"""Reading Penn brackets as they come: on one line or many, from files or folders."""

import logging
from collections.abc import Iterable, Iterator
from itertools import chain
from os import PathLike
from pathlib import Path

from torchcky.files.reading import Source, is_standard_stream, name_of, read_lines
from torchcky.trees.syntax import is_comment, parse_brackets
from torchcky.trees.tree import Tree

_log = logging.getLogger("torchcky")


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
            for number, tree in parse_brackets(lines, Tree, name):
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
            if line.strip() and not is_comment(line):
                break
        if opening and opening[-1].lstrip().startswith("("):
            yield str(file), chain(opening, lines)
        else:
            _log.warning("%s: skipped, as it does not open with a tree", file)
