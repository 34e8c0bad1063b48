"""The way from a token to its entries in a lexicon."""

import struct
from collections.abc import Sequence
from unicodedata import normalize

import numpy as np

from torchcky.grammar.arrays import Integers
from torchcky.grammar.signatures import ANY_CASE, BY_ENDINGS, classes_of, telling_ending
from torchcky.text.casing import hides_case

NO_ENTRY = -1

_MOST_REMEMBERED = 1 << 15
_LONGEST_REMEMBERED = 40
_LONGEST_ACRONYM = 3
_PAIR = struct.Struct("=ii")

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


def _with_opening_quotes(sentence: Sequence[str]) -> list[str]:
    """Respells every other straight quote, unless it ends the sentence, as an opening one."""
    tokens = list(sentence)
    for place in [place for place, token in enumerate(tokens[:-1]) if token == '"'][::2]:
        tokens[place] = "``"
    return tokens


class _Memory(dict[str, bytes]):
    """The packed entries of tokens that begin a sentence, or of the others, found on demand."""

    def __init__(self, index: dict[str, int], unknown: str, backs_off: bool, initial: bool) -> None:
        self._index, self._unknown = index, unknown
        self._backs_off, self._initial = backs_off, initial
        self._strangers: list[str] = []
        """The tokens that the lexicon does not list. Only these can be endlessly many."""
        self._goes_by_endings = unknown in BY_ENDINGS
        self._ending_classes: dict[str, int] = {}

    def __missing__(self, token: str) -> bytes:
        packed = _PAIR.pack(*self._find(token))
        if token not in self._index:
            if len(token) > _LONGEST_REMEMBERED:
                return packed
            if len(self._strangers) >= _MOST_REMEMBERED:
                self._forget_strangers()
            self._strangers.append(token)
        self[token] = packed
        return packed

    def _forget_strangers(self) -> None:
        # Other threads may be looking words up.
        strangers, self._strangers = self._strangers, []
        for token in strangers:
            self.pop(token, None)

    def _find(self, token: str) -> tuple[int, int]:
        own = self._entry_of(token)
        if own != NO_ENTRY and not self._backs_off:
            return own, NO_ENTRY
        signature = self._class_of(token)
        if own != NO_ENTRY:
            return own, signature
        if self._unknown == ANY_CASE and signature == self._index.get(token.lower()):
            # It stands for its lower-case form, and so backs off as that does. Under the schemes of
            # release 1.0 it does not, so that their models give the trees that they gave.
            return self._find(token.lower())
        return signature, NO_ENTRY

    def _entry_of(self, token: str) -> int:
        own = self._index.get(token, NO_ENTRY)
        if own == NO_ENTRY and not (token.isascii() and token.isalnum()):
            return self._first_listed(_respellings(token))
        return own

    def _class_of(self, token: str) -> int:
        ending = telling_ending(token) if self._goes_by_endings else ""
        if ending in self._ending_classes:
            return self._ending_classes[ending]
        entry = self._first_listed(classes_of(self._unknown, token, self._initial, self._index))
        if ending:
            self._ending_classes[ending] = entry
        return entry

    def _first_listed(self, names: list[str]) -> int:
        for name in names:
            if name in self._index:
                return self._index[name]
        return NO_ENTRY


class _AnyCaseMemory(_Memory):
    """A word has the entry of its lower-case form, and backs off to that of a name."""

    def _find(self, token: str) -> tuple[int, int]:
        lower, title = token.lower(), token.capitalize()
        if lower == token or token.startswith("-"):
            return super()._find(token)
        is_telling = len(token) <= _LONGEST_ACRONYM or not token.isupper()
        name = self._first_listed([token] * is_telling + [title, token.upper()])
        word = self._entry_of(lower)
        if word == NO_ENTRY and name != NO_ENTRY:
            return name, self._class_of(lower)
        return (
            self._class_of(lower) if word == NO_ENTRY else word,
            self._class_of(title) if name == NO_ENTRY else name,
        )


class _LookedUp(tuple[str, ...]):
    """Tokens that carry their packed entries. Whatever is made from them does not."""

    by: "LookUp"
    packed: bytes


class LookUp:
    def __init__(self, index: dict[str, int], unknown: str, backs_off: bool) -> None:
        self._first = _Memory(index, unknown, backs_off, initial=True)
        self._later = _Memory(index, unknown, backs_off, initial=False)
        self._opens_quotes = '"' not in index and "``" in index
        self._any_case = _AnyCaseMemory(index, unknown, backs_off, initial=False)
        self._is_listed, self._takes_any_case = index.__contains__, unknown == ANY_CASE

    def entries(self, sentences: Sequence[Sequence[str]]) -> Integers:
        """[token, 2] of sentences laid end to end, as `Lexicon.encode` describes them."""
        return np.frombuffer(b"".join(map(self._packed, sentences)), np.int32).reshape(-1, 2)

    def ahead(self, sentence: Sequence[str]) -> Sequence[str]:
        """The same tokens, for which `entries` has nothing left to do."""
        tokens = _LookedUp(sentence)
        tokens.by, tokens.packed = self, self._packed(sentence)
        return tokens

    def _packed(self, sentence: Sequence[str]) -> bytes:
        if isinstance(sentence, _LookedUp) and sentence.by is self:
            return sentence.packed
        if self._opens_quotes and '"' in sentence:
            sentence = _with_opening_quotes(sentence)
        if not len(sentence):
            return b""
        if self._takes_any_case and hides_case(sentence, self._is_listed):
            return b"".join(map(self._any_case.__getitem__, sentence))
        return self._first[sentence[0]] + b"".join(map(self._later.__getitem__, sentence[1:]))
