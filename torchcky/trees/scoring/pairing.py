"""Lining up a file of parses with its gold trees."""

from collections.abc import Iterator
from pathlib import Path

from torchcky.errors import InputError
from torchcky.files.reading import Source, is_standard_stream, name_of, read_lines, unless_utf8
from torchcky.trees.brackets import read_located_trees
from torchcky.trees.spans import Spans, scan_spans, spans_of
from torchcky.trees.syntax import parse_brackets
from torchcky.trees.tree import Tree

Placed = tuple[str, Spans | None]
"""A file and line, and the tree that opens there or None."""


def paired_trees(
    gold: Source, predicted: Source, encoding: str | None = None
) -> Iterator[tuple[Spans, Spans | None, str]]:
    """Each gold tree, its parse, and the parse's file and line.

    Blank lines are mere spacing if the files have equally many trees. Otherwise, in a file of one
    tree a line, each is a parser's answer to a sentence that it failed on.
    """
    gold_trees, gold_lines = _read(gold, encoding)
    trees, lines = _read(predicted, encoding)
    for golds, parses in ((gold_trees, trees), (gold_lines, lines), (gold_trees, lines)):
        shared = min(len(golds), len(parses))
        if not any(tree for _, tree in golds[shared:] + parses[shared:]):
            break
    else:
        cause = f"unequal numbers of trees: {len(trees):,} here, and {len(gold_trees):,} in "
        raise InputError(cause + name_of(gold), name_of(predicted))
    for (_, gold_tree), (place, tree) in zip(golds, parses, strict=False):
        if gold_tree or tree:
            yield gold_tree or Spans([], [], []), tree, place


def _read(path: Source, encoding: str | None) -> tuple[list[Placed], list[Placed]]:
    """The trees; and the same with blank lines among them, if each tree has a line to itself."""
    name = name_of(path)
    if not is_standard_stream(path) and Path(name).is_dir():
        located = read_located_trees(path, encoding)
        trees: list[Placed] = [(f"{file}:{line}", spans_of(tree)) for file, line, tree in located]
        return trees, trees
    lines = list(read_lines(path, unless_utf8(encoding, [path])))
    filled = [number for number, line in enumerate(lines, 1) if line.strip()]
    numbered = [(number, scan_spans(lines[number - 1])) for number in filled]
    if not all(spans for _, spans in numbered):
        numbered = [(number, spans_of(tree)) for number, tree in parse_brackets(lines, Tree, name)]
    trees = [(f"{name}:{number}", spans) for number, spans in numbered]
    if filled != [number for number, _ in numbered]:
        return trees, trees
    by_line = dict(numbered)
    return trees, [(f"{name}:{line}", by_line.get(line)) for line in range(1, len(lines) + 1)]
