"""Trees to draw: those of a treebank, or those of `parse --format jsonl` with their confidence."""

import json
from collections.abc import Iterable, Iterator
from itertools import chain
from typing import Any

from torchcky.errors import InputError
from torchcky.files.reading import Source
from torchcky.trees.extents import extents
from torchcky.trees.syntax import parse_brackets
from torchcky.trees.tree import Tree
from torchcky.trees.treebank.files import treebank_files
from torchcky.trees.treebank.reader import TreebankReader

Judged = tuple[Tree, list[float | None]]
"""A tree, and the confidence of its nodes in preorder or of none."""


def trees_to_draw(reader: TreebankReader, path: Source) -> Iterator[Judged]:
    for name, lines in treebank_files(path, reader.encoding):
        remaining = iter(lines)
        first = next(remaining, "")
        if first.lstrip().startswith('{"'):
            yield from _records(name, chain([first], remaining))
        else:
            yield from (
                (tree, []) for tree in reader.trees_of(name, chain([first], remaining), path)
            )


def _records(name: str, lines: Iterable[str]) -> Iterator[Judged]:
    for number, line in enumerate(lines, 1):
        try:
            # A count of parses may have more digits than Python will read as an integer.
            record = json.loads(line, parse_int=float) if line.strip() else {"tree": None}
        except ValueError as error:
            raise InputError(f"this is not JSON: {error}", name, number) from None
        if not (isinstance(record, dict) and isinstance(record.get("tree", 0), str | None)):
            raise InputError('a record must have a "tree" in brackets, or null', name, number)
        for _, tree in parse_brackets([record["tree"] or ""], Tree, name, number, True):
            confidence = record.get("confidence") or []
            if confidence and not _fits(confidence, tree):
                cause = '"confidence" must have a number from 0 to 1 for each bracket'
                raise InputError(cause, name, number)
            yield tree, confidence


def _fits(confidence: Any, tree: Tree) -> bool:
    return (
        isinstance(confidence, list)
        and len(confidence) == len(extents(tree))
        and all(each is None or (isinstance(each, float) and 0 <= each <= 1) for each in confidence)
    )
