"""Lining up a file of parses with its gold trees."""

import re
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

from torchcky.errors import InputError
from torchcky.files.reading import Source, name_of, unless_utf8
from torchcky.trees.labels import as_written
from torchcky.trees.scoring.punctuation import is_punctuation
from torchcky.trees.spans import NO_TAG, Spans, scan_spans, spans_of
from torchcky.trees.syntax import empty_node_error
from torchcky.trees.tree import Tree, preorder
from torchcky.trees.treebank.conventions import Leaves
from torchcky.trees.treebank.files import is_folder
from torchcky.trees.treebank.reader import TreebankReader, TreeFile

_UNTAGGED_WORD = re.compile(r"\)\s*+[^\s()]|\([^\s()]++\s++[^\s()]++\s++[^\s)]")


class Pair(NamedTuple):
    gold: Spans
    predicted: Spans | None
    place: str
    """The parse's file and line."""


class _Entry(NamedTuple):
    """A tree, or the place of a bad one or of a blank line."""

    file: str
    line: int
    spans: Spans | None = None
    is_bad: bool = False
    tree: Tree | None = None


@dataclass
class _Gold:
    """What the gold trees settle about the reading of their parses."""

    entries: list[_Entry]

    @cached_property
    def labels(self) -> set[str]:
        trees = (entry.spans for entry in self.entries if entry.spans)
        return {label for spans in trees for _, _, label in spans.phrases}

    @cached_property
    def is_tagged(self) -> bool:
        return not any(entry.spans and NO_TAG in entry.spans.tags for entry in self.entries)

    def align(self, file: TreeFile) -> TreeFile:
        """A label of the gold trees, such as `EN-ADD`, is never cut.

        Against untagged trees, the parses are untagged too unless every word has a tag.
        """
        conventions, cut = file.conventions, file.conventions.relabel
        if cut is not as_written and (whole := {old for old in self.labels if cut(old) != old}):
            conventions = replace(
                conventions, relabel=lambda old: old if old in whole else cut(old)
            )
        if conventions.leaves in (Leaves.TAGGED, Leaves.UNTAGGED):
            tagged = self.is_tagged or not any(map(_UNTAGGED_WORD.search, file.lines))
            conventions = replace(conventions, leaves=Leaves.TAGGED if tagged else Leaves.UNTAGGED)
        return file._replace(conventions=conventions)


def paired_trees(gold: Source, predicted: Source, reader: TreebankReader) -> Iterator[Pair]:
    """Blank lines are mere spacing if the files have equally many trees.

    Otherwise, in a file of one tree a line, each is a parser's answer to a sentence that it failed
    on. A gold tree that is bad or has no words may have a parse or none.
    """
    gold_trees, gold_lines = _read(gold, reader)
    trees, lines = _read(predicted, replace(reader, empty_nodes=True), _Gold(gold_trees))
    usable = [entry for entry in gold_trees if entry.spans and entry.spans.words]
    with_blanks = [(gold_lines, lines), (gold_trees, lines)] if len(usable) != len(trees) else []
    for golds, parses in [(gold_trees, trees), *with_blanks, (usable, trees), (usable, lines)]:
        shared = min(len(golds), len(parses))
        if not any(entry.spans or entry.is_bad for entry in golds[shared:] + parses[shared:]):
            break
    else:
        cause = f"unequal numbers of trees: {len(trees):,} here, and {len(gold_trees):,} in "
        raise InputError(cause + name_of(gold), name_of(predicted))
    for wanted, parse in zip(golds, parses, strict=False):
        if not wanted.is_bad and (wanted.spans or parse.spans):
            spans = wanted.spans or Spans([], [], [])
            if parse.spans and len(parse.spans.words) < len(spans.words) and not reader.skip_bad:
                _refuse_empty_nodes(parse)
            yield Pair(spans, parse.spans, f"{parse.file}:{parse.line}")


def _refuse_empty_nodes(parse: _Entry) -> None:
    """In a parse that lacks a word, such a node is damage and not an empty rule."""
    for node in preorder(parse.tree) if parse.tree else ():
        if isinstance(node, Tree) and node is not parse.tree and not node.children:
            raise empty_node_error(node.label, parse.file, parse.line)


def _read(
    path: Source, reader: TreebankReader, gold: _Gold | None = None
) -> tuple[list[_Entry], list[_Entry]]:
    """The trees; and the same with blank lines among them, if each tree has a line to itself.

    `gold` is given for a file of parses.
    """
    if not is_folder(path):
        reader = replace(reader, encoding=unless_utf8(reader.encoding, [path]))
    trees: list[_Entry] = []
    filled, line_count = [], 0
    for file in reader.files(path):
        trees += _entries(gold.align(file) if gold else file, reader, is_gold=not gold)
        filled = [number for number, line in enumerate(file.lines, 1) if line.strip()]
        line_count = len(file.lines)
    reader.report([path])
    if is_folder(path) or filled != [entry.line for entry in trees]:
        return trees, trees
    by_line, name = {entry.line: entry for entry in trees}, name_of(path)
    return trees, [by_line.get(line) or _Entry(name, line) for line in range(1, line_count + 1)]


def _entries(file: TreeFile, reader: TreebankReader, is_gold: bool) -> Iterator[_Entry]:
    relabel, tagged = file.conventions.relabel, file.conventions.tagged
    can_scan = tagged and file.conventions.has_plain_words and not file.is_export
    for passage in file.passages:
        if (
            can_scan
            and len(passage.lines) == 1
            and (spans := scan_spans(passage.lines[0], relabel))
        ):
            yield _Entry(file.name, passage.first_line, spans)
        elif (found := reader.trees_in(file, passage)) is None:
            yield _Entry(file.name, passage.first_line, is_bad=True)
        else:
            for line, tree in found:
                spans = spans_of(tree, relabel, tagged)
                if is_gold and not tagged:
                    spans.tags[:] = [
                        word if is_punctuation(word) else NO_TAG for word in spans.words
                    ]
                yield _Entry(file.name, line, spans, tree=None if is_gold else tree)
