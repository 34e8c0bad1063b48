"""A tree as its words, tags and phrase spans, without function tags or empty elements."""

import re
from collections.abc import Callable, Iterator
from functools import lru_cache, partial
from typing import NamedTuple

from torchcky.trees.labels import LabelRule, without_functions
from torchcky.trees.normalise import EMPTY_TAG
from torchcky.trees.syntax import MAX_DEPTH
from torchcky.trees.tree import Tree, is_tag

NO_TAG = " "
"""The tag of a gold word that has none. No label can equal it."""

# What follows an opening bracket, up to the next one: a label, or a tag, a word and closings.
_PIECE = re.compile(r"([^\s)]*)(?: +([^\s)]+) *\)([ )]*))? *")


class Spans(NamedTuple):
    words: list[str]
    tags: list[str]
    phrases: list[list]
    """[first word, word after the last, label], with parents first. Some may cover no word."""


def spans_of(tree: Tree, relabel: LabelRule = without_functions, tagged: bool = True) -> Spans:
    """Unless `tagged`, a bracket around one word is a phrase."""
    words, tags, phrases = spans = Spans([], [], [])
    stack: list[tuple[Iterator[Tree | str], list]] = [(iter([tree]), [0, 0, ""])]
    while stack:
        remaining, phrase = stack[-1]
        for node in remaining:
            if isinstance(node, str):
                words.append(node)
                tags.append(phrase[2])
            elif relabel(node.label) == EMPTY_TAG:
                continue
            elif tagged and is_tag(node):
                words += node.leaves()
                tags.append(relabel(node.label))
            else:
                phrases.append([len(words), 0, relabel(node.label)])
                stack.append((iter(node.children), phrases[-1]))
                break
        else:
            phrase[1] = len(words)
            stack.pop()
    return spans


@lru_cache(maxsize=8)
def _piece_reader(relabel: LabelRule) -> Callable[[str], tuple[str, str | None, int] | None]:
    return lru_cache(maxsize=1 << 16)(partial(_read_piece, relabel))


def _read_piece(relabel: LabelRule, text: str) -> tuple[str, str | None, int] | None:
    """The label, the word if it is a tag's, and the number of phrases that close after it."""
    match = _PIECE.fullmatch(text)
    if not match:
        return None
    label, word = relabel(match[1]), match[2]
    if label == ("" if word else EMPTY_TAG):
        return None
    return label, word, (match[3] or "").count(")")


def scan_spans(line: str, relabel: LabelRule = without_functions) -> Spans | None:
    """`spans_of` the tree on a line, sooner for not building it.

    None unless the line is just one well-formed phrase with a tag over each word.
    """
    if line.count("(") > MAX_DEPTH or "\\(" in line:
        return None
    before, *pieces = line.split("(")
    words, tags, phrases = spans = Spans([], [], [])
    stack: list[list] = []
    for piece in map(_piece_reader(relabel), pieces):
        if piece is None or (phrases and not stack):
            return None
        label, word, closings = piece
        if word is None:
            if stack and not label:
                return None
            stack.append(phrase := [len(words), 0, label])
            phrases.append(phrase)
            continue
        if not stack:
            return None
        if label != EMPTY_TAG:
            words.append(word)
            tags.append(label)
        while closings and stack:
            stack.pop()[1] = len(words)
            closings -= 1
        if closings:
            return None
    return None if stack or before.strip() or not pieces else spans
