"""The reader behind `train`, `eval`, `draw` and `trees`."""

import logging
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from operator import is_not
from os import PathLike
from typing import NamedTuple

from torchcky.errors import InputError
from torchcky.files.reading import Source, is_regular_file, name_of
from torchcky.trees import labels
from torchcky.trees.normalise import normalise
from torchcky.trees.syntax import balance, parse_brackets
from torchcky.trees.tree import Tree
from torchcky.trees.treebank import export, words
from torchcky.trees.treebank.changes import Change, Changes, describe
from torchcky.trees.treebank.conventions import Conventions, recognise
from torchcky.trees.treebank.files import is_folder, other_format, treebank_files
from torchcky.trees.treebank.passages import (
    Passage,
    bracket_passages,
    without_block_comments,
    without_identifiers,
    without_remarks,
    without_score,
)

_log = logging.getLogger("torchcky")


class TreeFile(NamedTuple):
    name: str
    lines: Sequence[str]
    passages: Sequence[Passage]
    conventions: Conventions
    is_export: bool = False


@dataclass
class TreebankReader:
    """Reads brackets and NEGRA export, and counts what it changes until that is reported."""

    encoding: str | None = None
    keep_functions: bool = False
    skip_bad: bool = False
    empty_nodes: bool = False
    """Whether `(A )` is a node of an empty rule, as in a parser's output, and no mistake."""
    _changes: Changes = field(default_factory=Counter, init=False)

    def normalised(self, file: TreeFile) -> Iterator[Tree]:
        """The trees that have words, as a grammar learns them."""
        for passage in file.passages:
            for _, tree in self.trees_in(file, passage) or ():
                if plain := normalise(tree, file.conventions.relabel):
                    yield plain

    def trees(self, path: Source) -> Iterator[Tree]:
        """The trees over their true words, with their labels as written.

        A parser's output is passed on from a pipe as it arrives.
        """
        for name, lines in treebank_files(path, self.encoding):
            yield from self.trees_of(name, lines, path)

    def trees_of(self, name: str, lines: Iterable[str], path: Source) -> Iterator[Tree]:
        """As `trees`, for one of the `treebank_files` of `path`."""
        waits = not (is_regular_file(path) or is_folder(path))
        for file in self._in_pieces(name, lines) if waits else [self._file(name, list(lines))]:
            for passage in file.passages:
                yield from (tree for _, tree in self.trees_in(file, passage) or ())

    def files(self, path: Source) -> Iterator[TreeFile]:
        for name, lines in treebank_files(path, self.encoding):
            yield self._file(name, list(lines))

    def trees_in(self, file: TreeFile, passage: Passage) -> list[tuple[int, Tree]] | None:
        """Each tree over its true words, with its line. None for a bad passage that is skipped."""
        try:
            if file.is_export:
                tree = export.export_tree(passage, file.name, self.keep_functions, self._changes)
                return [(passage.first_line, tree)]
            return self._bracketed(file, passage)
        except InputError as error:
            located = InputError(error.cause, file.name, error.line or passage.first_line)
            if not self.skip_bad:
                located.add_note("--skip-bad skips such trees")
                raise located from None
            _log.warning("%s; skipped", located)
            self._changes[Change.BAD_TREE] += 1
            return None

    def report(self, paths: Sequence[Source]) -> None:
        """Logs in one line what was changed, beyond what is done to any Penn tree."""
        if description := describe(self._changes):
            others = f" and {len(paths) - 1:,} more" if len(paths) > 1 else ""
            _log.warning("%s%s: %s", name_of(paths[0]), others, description)
        self._changes.clear()

    def _file(self, name: str, lines: list[str], first_line: int = 1) -> TreeFile:
        if cause := other_format(lines):
            raise InputError(cause, name)
        if export.is_export(lines):
            passages = list(export.export_passages(lines, first_line))
            return TreeFile(name, lines, passages, Conventions(labels.as_written), is_export=True)
        lines, remarks = without_remarks(without_block_comments(lines))
        lines, identifiers = without_identifiers(lines)
        scored = list(bracket_passages(lines, first_line))
        passages = list(map(without_score, scored))
        self._changes[Change.COMMENT] += remarks
        self._changes[Change.IDENTIFIER] += identifiers
        self._changes[Change.SCORE] += sum(map(is_not, scored, passages))
        conventions = recognise(passages)
        if self.keep_functions:
            conventions = replace(conventions, relabel=labels.without_indices)
        return TreeFile(name, lines, passages, conventions)

    def _in_pieces(self, name: str, lines: Iterable[str]) -> Iterator[TreeFile]:
        """Each line by itself while it is a plain tree, and then all the rest."""
        remaining = iter(lines)
        for number, line in enumerate(remaining, 1):
            is_whole = not line.strip() or (line.startswith("(") and not balance(line))
            file = self._file(name, [line], number) if is_whole else None
            if file and file.conventions.has_plain_words:
                yield file
            else:
                yield self._file(name, [line, *remaining], number)

    def _bracketed(self, file: TreeFile, passage: Passage) -> list[tuple[int, Tree]]:
        is_plain = file.conventions.has_plain_words
        empty_nodes = self.empty_nodes or not is_plain
        found = list(
            parse_brackets(passage.lines, Tree, file.name, passage.first_line, empty_nodes)
        )
        self._changes[Change.MENDED_TREE] += passage.is_mended
        if is_plain:
            return found
        cleaned = [
            (line, words.true_words(tree, file.conventions, self._changes)) for line, tree in found
        ]
        kept = [(line, tree) for line, tree in cleaned if tree.children]
        self._changes[Change.WORDLESS_TREE] += len(found) - len(kept)
        return kept


def read_trees(paths: Source | Iterable[Source], encoding: str | None = None) -> Iterator[Tree]:
    """`TreebankReader.trees` of some files and folders."""
    for path in [paths] if paths is None or isinstance(paths, str | PathLike) else paths:
        yield from TreebankReader(encoding).trees(path)
