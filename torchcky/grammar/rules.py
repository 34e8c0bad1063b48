"""From any weighted context-free grammar to a `Grammar`, and back.

A long rule is binarised from the left, through helpers that every rule with the same prefix shares
at weight 1 (Tsuruoka and Tsujii, 2004). A word among symbols gets a helper tag. A very long rule is
first cut in halves, since with empty rules all the helpers above a child may become a unary chain.
"""

import math
import re
from array import array
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from torchcky.errors import InputError
from torchcky.grammar.arrays import Floats, Integers
from torchcky.grammar.empty.removal import as_stated, remove_empty_rules, with_empty_rules
from torchcky.grammar.grammar import HELPER, PARENT, Grammar
from torchcky.grammar.lexicon import Lexicon

MOST_SYMBOLS = 2_000_000
"""Under 2**21, so that a binary rule packs into one 64-bit key."""
MOST_RULES = 50_000_000
LARGEST_LOG_WEIGHT = 1e6

_HELPER_NAME = re.compile(r"@+\d+")
_LONGEST_RUN = 32
_LONGEST_HALF = 4096


class Word(NamedTuple):
    """A terminal, as opposed to a symbol of the same spelling."""

    text: str


class Rule(NamedTuple):
    parent: str
    children: tuple[str | Word, ...]
    weight: float = 0.0
    """A natural log."""


def row_keys(rows: Integers) -> Integers:
    """One integer for each row [rule, column]; a first column of words may be the only wide one."""
    keys = rows[:, 0].astype(np.int64)
    for column in rows.T[1:]:
        keys = keys << 21 | column
    return keys


class _Table:
    """Rules of one shape, in compact arrays, as a grammar may have millions."""

    def __init__(self, columns: int) -> None:
        self.columns = columns
        self.cells = array("i")
        self.weights = array("d")

    def add(self, row: tuple[int, ...], weight: float) -> None:
        self.cells.extend(row)
        self.weights.append(weight)

    def distinct(self, merge: np.ufunc) -> tuple[Integers, Floats]:
        """The rules in the order of their first mention."""
        rows = np.array(self.cells, np.int32).reshape(-1, self.columns)
        weights = np.array(self.weights, np.float64)
        _, firsts, groups = np.unique(row_keys(rows), return_index=True, return_inverse=True)
        if len(firsts) == len(rows):
            return rows, weights
        merged = np.full(len(firsts), -np.inf)
        merge.at(merged, groups, weights)
        order = np.argsort(firsts)
        return rows[firsts[order]], merged[order]


class GrammarBuilder:
    """Collects rules one by one. A rule of weight 0 is left out."""

    def __init__(self) -> None:
        # A helper is keyed by what it stands for: a word, or a pair of symbols.
        self._symbols: dict[str | Word | tuple[int, int], int] = {}
        self._words: dict[str, int] = {}
        self._binary, self._unary, self._lexical = _Table(3), _Table(2), _Table(2)
        self._empty = _Table(1)
        self._size = 0

    def add(self, parent: str, children: Sequence[str | Word], weight: float = 0.0) -> None:
        """Adds a rule with a log weight."""
        top = self._symbol(parent)
        if not -LARGEST_LOG_WEIGHT <= weight <= LARGEST_LOG_WEIGHT:
            if weight == -math.inf:
                return
            raise InputError(f"the weight of a rule for {parent} is out of range")
        self._size += max(len(children) - 1, 1)
        if self._size > MOST_RULES:
            raise InputError(f"the grammar has over {MOST_RULES:,} rules")
        if len(children) > 1:
            self._binary.add((top, *self._pair(children)), weight)
        elif not children:
            self._empty.add((top,), weight)
        elif isinstance(only := children[0], Word):
            self._add_word(top, only.text, weight)
        else:
            self._unary.add((top, self._symbol(only)), weight)

    def _pair(self, children: Sequence[str | Word]) -> tuple[int, int]:
        """The two symbols that stand for two children or more."""
        if len(children) > _LONGEST_RUN:
            middle = len(children) // 2
            left = self._symbol(self._pair(children[:middle]))
            return left, self._symbol(self._pair(children[middle:]))
        left = self._symbol(children[0])
        for child in children[1:-1]:
            left = self._symbol((left, self._symbol(child)))
        return left, self._symbol(children[-1])

    def _add_word(self, tag: int, word: str, weight: float) -> None:
        self._lexical.add((self._words.setdefault(word, len(self._words)), tag), weight)

    def _symbol(self, key: str | Word | tuple[int, int]) -> int:
        symbol = self._symbols.get(key)
        if symbol is None:
            symbol = self._symbols[key] = len(self._symbols)
            if symbol >= MOST_SYMBOLS:
                raise InputError(f"the grammar has over {MOST_SYMBOLS:,} symbols")
            if isinstance(key, Word):
                self._add_word(symbol, key.text, 0.0)
            elif isinstance(key, tuple):
                self._binary.add((symbol, *key), 0.0)
        return symbol

    def build(
        self,
        start: str,
        label: Callable[[str], str] = str,
        unknown: str = "none",
        merge: np.ufunc = np.logaddexp,
    ) -> Grammar:
        """The grammar as stated, so with any empty rules still to be removed.

        `label` gives what a tree shows for a symbol; `merge` joins a repeated rule's weights.
        """
        if start not in self._symbols:
            raise InputError(f"the start symbol {start!r} is not in the grammar")
        if not self._words:
            self._make_tags()
        names = [key for key in self._symbols if isinstance(key, str)]
        marker = "@" * (1 + max(name.count("@") * bool(_HELPER_NAME.match(name)) for name in names))
        items, weights = self._lexical.distinct(merge)
        entries, tags = items.T
        grammar = Grammar(
            tuple(
                key if isinstance(key, str) else f"{marker}{symbol}"
                for key, symbol in self._symbols.items()
            ),
            tuple(label(key) if isinstance(key, str) else HELPER for key in self._symbols),
            self._symbols[start],
            *self._binary.distinct(merge),
            *self._unary.distinct(merge),
            Lexicon.from_items(list(self._words), entries, tags, weights, unknown),
        )
        parents, weights = self._empty.distinct(merge)
        return with_empty_rules(grammar, parents[:, PARENT], weights)

    def _make_tags(self) -> None:
        """In a grammar without words, each symbol without rules is a tag for its own name."""
        tables = self._binary, self._unary, self._empty
        parents = {parent for table in tables for parent in table.cells[PARENT :: table.columns]}
        for name, symbol in self._symbols.items():
            if isinstance(name, str) and symbol not in parents:
                self._add_word(symbol, name, 0.0)
        if not self._words or not parents:
            raise InputError("the grammar has no rule that produces a word")


def from_rules(
    rules: Iterable[Rule], start: str | None = None, merge: np.ufunc = np.logaddexp
) -> Grammar:
    """The start symbol is by default the first rule's parent. A repeated rule's weights add up."""
    builder = GrammarBuilder()
    for rule in rules:
        start = rule.parent if start is None else start
        builder.add(*rule)
    if start is None:
        raise InputError("the grammar has no rules")
    return remove_empty_rules(builder.build(start, merge=merge))


def binary_rules(grammar: Grammar) -> Iterator[Rule]:
    """The rules as they are stated, helpers and all: binary, unary, empty, then lexical."""
    grammar = as_stated(grammar)
    names, lexicon = grammar.symbols, grammar.lexicon
    for rows, weights in (
        (grammar.binary, grammar.binary_weights),
        (grammar.unary, grammar.unary_weights),
    ):
        for row, weight in zip(rows, weights, strict=True):
            parent, *children = [names[symbol] for symbol in row.tolist()]
            yield Rule(parent, tuple(children), float(weight))
    if grammar.empty is not None:
        for symbol, weight in zip(grammar.empty.parents, grammar.empty.weights, strict=True):
            yield Rule(names[symbol], (), float(weight))
    tags, entries = lexicon.item_symbols, lexicon.item_entries
    for tag, entry, weight in zip(tags, entries, lexicon.weights, strict=True):
        yield Rule(names[tag], (Word(lexicon.words[entry]),), float(weight))


def to_rules(grammar: Grammar) -> Iterator[Rule]:
    """The rules that the grammar was built from: the builder's own helpers are written out."""
    expansions = _helper_expansions(grammar)
    for parent, children, weight in binary_rules(grammar):
        if parent in expansions:
            continue
        waiting, flat = list(reversed(children)), []
        while waiting:
            child = waiting.pop()
            if child in expansions:
                waiting.extend(reversed(expansions[child]))
            else:
                flat.append(child)
        yield Rule(parent, tuple(flat), weight)


def _helper_expansions(grammar: Grammar) -> dict[str | Word, tuple[str | Word, ...]]:
    """The one right-hand side of each helper that is still as `GrammarBuilder` made it."""
    numbers: dict[str | Word, int] = {
        name: int(name.lstrip("@")[:9])
        for symbol, (name, label) in enumerate(zip(grammar.symbols, grammar.labels, strict=True))
        if label == HELPER and symbol != grammar.start and _HELPER_NAME.fullmatch(name)
    }
    if not numbers:
        return {}
    expansions: dict[str | Word, tuple[str | Word, ...]] = {}
    changed = set()
    for parent, children, weight in binary_rules(grammar):
        if parent not in numbers:
            continue
        # The builder's helpers lean only on earlier ones, which rules out an endless expansion.
        earlier = all(numbers.get(child, -1) < numbers[parent] for child in children)
        is_unary = len(children) == 1 and isinstance(children[0], str)
        if parent in expansions or weight != 0 or is_unary or not earlier or not children:
            changed.add(parent)
        expansions[parent] = children
    lengths: dict[str | Word, int] = {}
    for helper in sorted(expansions.keys() - changed, key=numbers.__getitem__):
        parts = [lengths.get(child, 1) for child in expansions[helper]]
        # Halves within halves could otherwise make an exponential one.
        if parts[-1] == 1 or sum(parts) <= _LONGEST_HALF:
            lengths[helper] = sum(parts)
    return {helper: expansions[helper] for helper in lengths}
