"""Scores of words under tags, and the way from a token to its scores."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import chain, repeat
from unicodedata import normalize

import numpy as np

from torchcky.grammar.arrays import Floats, Integers, expand_runs, offsets_of
from torchcky.grammar.signatures import classes_of

NO_ENTRY = -1
OWN, BACKOFF = range(2)
"""The last axis of encoded tokens."""

# Treebanks spell these differently; a token that is not listed tries the others of its row.
_SPELLINGS = (
    ("(", "-LRB-"),
    (")", "-RRB-"),
    ("[", "-LSB-", "-LRB-"),
    ("]", "-RSB-", "-RRB-"),
    ("{", "-LCB-", "-LRB-"),
    ("}", "-RCB-", "-RRB-"),
    ("“", "``", '"'),
    ("”", "''", '"'),
    ("‘", "`", "'"),
    ("’", "'"),
    ("—", "--"),
    ("–", "--"),
    ("…", "..."),
)
_OTHER_SPELLINGS = {spelling: row for row in reversed(_SPELLINGS) for spelling in row} | {
    '"': ("''", "”"),
    "'": ("’",),
}


def _respellings(token: str) -> list[str]:
    spellings = [*_OTHER_SPELLINGS.get(token, ()), token.replace("’", "'"), token.replace("'", "’")]
    return spellings + (
        [] if token.isascii() else [normalize("NFC", token), normalize("NFD", token)]
    )


def _open_quotes(tokens: list[str], places: Integers, rows: Integers) -> None:
    """Respells every other straight quote of a sentence, unless it ends it, as an opening one."""
    open_in = -1
    for place in places.tolist():
        if tokens[place] == '"':
            row = rows[place]
            opens = open_in != row and place + 1 < len(rows) and rows[place + 1] == row
            open_in, tokens[place] = (row, "``") if opens else (-1, '"')


@dataclass(frozen=True, eq=False)
class Lexicon:
    """A sparse table of entries (words and unknown-word classes) by tags.

    A tag is any symbol that can produce a word. It may have other rules as well.
    """

    tags: Integers
    """[tag]: each tag's symbol, ascending."""
    words: tuple[str, ...]
    """[entry]: the word or class name."""
    offsets: Integers
    """[entry + 1]: entry e owns the items `offsets[e]:offsets[e + 1]`, one for each of its tags."""
    item_tags: Integers
    """[item]: an index into `tags`."""
    weights: Floats
    """[item]: natural logs."""
    unknown: str = "none"
    """The scheme of the unknown-word classes, as `classes_of` takes it."""
    backoff: float = 0.0
    """This multiple of its class's probabilities is added to those of a known word."""

    @classmethod
    def from_items(
        cls,
        words: Sequence[str],
        entries: Integers,
        symbols: Integers,
        weights: Floats,
        unknown: str = "none",
        backoff: float = 0.0,
    ) -> "Lexicon":
        """From distinct (entry, symbol) items in any order; `entries` index into `words`."""
        tags, item_tags = np.unique(symbols, return_inverse=True)
        order = np.lexsort((item_tags, entries))
        return cls(
            tags.astype(np.int32),
            tuple(words),
            offsets_of(np.bincount(entries, minlength=len(words))),
            item_tags[order].astype(np.int32),
            np.asarray(weights, np.float64)[order],
            unknown,
            backoff,
        )

    @cached_property
    def index(self) -> dict[str, int]:
        return {word: entry for entry, word in enumerate(self.words)}

    @property
    def item_entries(self) -> Integers:
        """[item]: the entry that owns each."""
        return np.repeat(np.arange(len(self.words)), np.diff(self.offsets))

    @property
    def item_symbols(self) -> Integers:
        """[item]: the symbol of each one's tag."""
        return self.tags[self.item_tags]

    def encode(self, sentences: Sequence[Sequence[str]]) -> tuple[Integers, Integers]:
        """The entries [sentence, position, 2] and the lengths [sentence] of some sentences.

        A token has its own entry (its class's if it is unknown), and then the class that it backs
        off to. `NO_ENTRY` fills the gaps and the padding.
        """
        lengths = np.fromiter(map(len, sentences), np.int32, len(sentences))
        tokens = list(chain.from_iterable(sentences))
        rows, positions = expand_runs(np.zeros_like(lengths), lengths)
        own = np.fromiter(map(self.index.get, tokens, repeat(NO_ENTRY)), np.int32, len(tokens))
        backoff = np.full_like(own, NO_ENTRY)
        unsettled = np.arange(len(own)) if self.backoff else np.flatnonzero(own == NO_ENTRY)
        if '"' not in self.index and "``" in self.index:
            _open_quotes(tokens, unsettled, rows)
        keys = [
            (tokens[place], position == 0)
            for place, position in zip(
                unsettled.tolist(), positions[unsettled].tolist(), strict=True
            )
        ]
        if keys:
            found = {key: self._look_up(*key) for key in set(keys)}
            own[unsettled], backoff[unsettled] = np.array([found[key] for key in keys]).T
        entries = np.full((len(sentences), lengths.max(initial=0), 2), NO_ENTRY, np.int32)
        entries[rows, positions, OWN] = own
        entries[rows, positions, BACKOFF] = backoff
        return entries, lengths

    def _look_up(self, token: str, initial: bool) -> tuple[int, int]:
        index = self.index
        own = index.get(token, NO_ENTRY)
        if own == NO_ENTRY and not (token.isascii() and token.isalnum()):
            own = self._first_listed(_respellings(token))
        signature = self._first_listed(classes_of(self.unknown, token, initial, index))
        if own == NO_ENTRY:
            return signature, NO_ENTRY
        return own, signature if self.backoff else NO_ENTRY

    def _first_listed(self, names: list[str]) -> int:
        return next((self.index[name] for name in names if name in self.index), NO_ENTRY)

    def items_of(self, entries: Integers) -> tuple[Integers, Integers]:
        """For each item of some entries [any]: its entry's place in `entries`, and the item."""
        sizes = np.where(entries == NO_ENTRY, 0, self.offsets[entries + 1] - self.offsets[entries])
        return expand_runs(self.offsets[entries], sizes)

    def scores(self, entries: Integers) -> Floats:
        """Log scores [..., tag] of the tokens [..., 2] that `encode` gave."""
        flat = entries.reshape(-1, 2)
        scores = np.full((len(flat), len(self.tags)), -np.inf)
        tokens, items = self.items_of(flat[:, OWN])
        scores[tokens, self.item_tags[items]] = self.weights[items]
        if self.backoff:
            tokens, items = self.items_of(flat[:, BACKOFF])
            places = tokens, self.item_tags[items]
            added = self.weights[items] + np.log(self.backoff)
            scores[places] = np.logaddexp(scores[places], added)
        return scores.reshape(*entries.shape[:-1], len(self.tags))
