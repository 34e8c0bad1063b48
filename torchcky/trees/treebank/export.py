"""NEGRA's export format, versions 3 and 4: a row for each word and phrase, naming its parent."""

import re
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from itertools import takewhile
from typing import NamedTuple

from torchcky.errors import InputError
from torchcky.trees.escaping import escape
from torchcky.trees.normalise import ROOT
from torchcky.trees.syntax import is_comment
from torchcky.trees.tree import Tree
from torchcky.trees.treebank.changes import Change, Changes
from torchcky.trees.treebank.passages import Passage

_KEYWORD = re.compile(r"\s*#(BOS|EOS|BOT|EOT|FORMAT)(?:\s|$)")
_FIELD = re.compile(r"[^ \t]+")
_PHRASE = re.compile(r"#([5-9]\d\d|[1-9]\d{3,8})")
_NUMBER = re.compile(r"\d{1,9}")
_TOP = 0
_MOST_ROWS = 5000
_FEWEST_FIELDS = 5


class _Row(NamedTuple):
    line: int
    word: str
    label: str
    edge: str
    parent: int


class _Part(NamedTuple):
    """A continuous subtree. Its ends count only the words that some phrase holds."""

    start: int
    end: int
    tree: Tree
    is_head: bool


def _keyword(line: str) -> str | None:
    return match[1] if (match := _KEYWORD.match(line)) else None


def is_export(lines: Iterable[str]) -> bool:
    return any(map(_keyword, takewhile(lambda line: not line.strip() or is_comment(line), lines)))


def export_passages(lines: Sequence[str], first_line: int = 1) -> Iterator[Passage]:
    """Each sentence from its `#BOS`. Rows outside any sentence or table make a passage too."""
    start, in_table = None, False
    for place, line in enumerate(lines):
        keyword = _keyword(line)
        if keyword == "BOS":
            if start is not None:
                yield Passage(first_line + start, lines[start:place])
            start, in_table = place, False
        elif keyword == "EOS" and start is not None:
            yield Passage(first_line + start, lines[start : place + 1])
            start = None
        elif keyword in ("BOT", "EOT"):
            in_table = keyword == "BOT"
        elif start is None and not in_table and line.strip() and not is_comment(line):
            start = place
    if start is not None:
        yield Passage(first_line + start, lines[start:])


def export_tree(passage: Passage, name: str, with_edges: bool, changes: Changes) -> Tree:
    """The sentence without crossing branches.

    Words that belong to no phrase, as punctuation does, go to the lowest node over both their
    neighbours. A phrase that still has a gap keeps the stretch with its head; the rest is raised.
    """
    words, phrases = _read_rows(passage, name)

    def node(row: _Row, children: Iterable[Tree | str]) -> Tree:
        edge = f"-{row.edge}" if with_edges and row.edge.strip("-") else ""
        return Tree(escape(row.label + edge), children)

    parts: dict[int, list[_Part]] = defaultdict(list)
    loose: dict[int, list[Tree]] = defaultdict(list)  # By the place of the next attached word.
    place = 0
    for row in words:
        if row.parent == _TOP:
            loose[place].append(node(row, [row.word]))
        else:
            parts[row.parent].append(_Part(place, place + 1, node(row, [row.word]), _is_head(row)))
            place += 1

    def children_of(stretch: list[_Part]) -> Iterator[Tree]:
        for part in stretch:
            if part is not stretch[0]:
                yield from loose.pop(part.start, ())
            yield part.tree

    for number in _bottom_up(phrases, name):
        if not (stretches := _stretches(parts[number])):
            continue
        row = phrases[number]
        headed = (stretch for stretch in stretches if any(part.is_head for part in stretch))
        kept = next(headed, max(stretches, key=lambda stretch: stretch[-1].end - stretch[0].start))
        tree = node(row, children_of(kept))
        parts[row.parent].append(_Part(kept[0].start, kept[-1].end, tree, _is_head(row)))
        for stretch in stretches:
            if stretch is not kept:
                parts[row.parent] += (part._replace(is_head=False) for part in stretch)
        changes[Change.DISCONTINUITY] += len(stretches) > 1
    (whole,) = _stretches(parts[_TOP]) or [[]]
    return Tree(ROOT, [*loose.pop(0, ()), *children_of(whole), *loose.pop(place, ())])


def _is_head(row: _Row) -> bool:
    return row.edge.upper() == "HD"


def _stretches(parts: list[_Part]) -> list[list[_Part]]:
    stretches: list[list[_Part]] = []
    for part in sorted(parts, key=lambda part: part.start):
        if not stretches or stretches[-1][-1].end != part.start:
            stretches.append([])
        stretches[-1].append(part)
    return stretches


def _bottom_up(phrases: dict[int, _Row], name: str) -> list[int]:
    below = defaultdict(list)
    for number, row in phrases.items():
        below[row.parent].append(number)
    order = [_TOP]
    for number in order:
        order += below[number]
    if unreached := phrases.keys() - order:
        number = min(unreached)
        raise InputError(f"the parents of #{number} run in a circle", name, phrases[number].line)
    return order[:0:-1]


def _read_rows(passage: Passage, name: str) -> tuple[list[_Row], dict[int, _Row]]:
    if _keyword(passage.lines[0]) != "BOS":
        raise InputError("no #BOS opens this sentence", name, passage.first_line)
    if _keyword(passage.lines[-1]) != "EOS":
        raise InputError("no #EOS ends the sentence that opens here", name, passage.first_line)
    if len(passage.lines) > _MOST_ROWS:
        cause = f"the sentence is over the limit of {_MOST_ROWS:,} rows"
        raise InputError(cause, name, passage.first_line)
    words: list[_Row] = []
    phrases: dict[int, _Row] = {}
    for line, text in enumerate(passage.lines[1:-1], passage.first_line + 1):
        fields = list(takewhile(lambda field: not field.startswith("%%"), _FIELD.findall(text)))
        if not fields:
            continue
        # Secondary edges come in pairs, so an even number of fields shows a lemma.
        if len(fields) % 2 == 0:
            del fields[1]
        if len(fields) < _FEWEST_FIELDS or not _NUMBER.fullmatch(fields[_FEWEST_FIELDS - 1]):
            raise InputError("expected word, (lemma,) tag, morphology, edge and parent", name, line)
        word, label, _, edge, parent, *_ = fields
        row = _Row(line, word, label, edge, int(parent))
        if not (phrase := _PHRASE.fullmatch(word)):
            words.append(row)
        elif phrases.setdefault(int(phrase[1]), row) is not row:
            raise InputError(f"{word} has a row already", name, line)
    for row in (*words, *phrases.values()):
        if row.parent != _TOP and row.parent not in phrases:
            raise InputError(f"the parent #{row.parent} has no row", name, row.line)
    return words, phrases
