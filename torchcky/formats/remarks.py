"""Comment lines that carry what a text format cannot say, so that converting loses nothing.

Other programs skip them. Each is `# torchcky ` and a JSON list:

    ["symbol", name in this file, real name, label]
    ["word", spelling in this file, real spelling]
    ["unknown", scheme, back-off]
    ["provenance", {...}]
"""

import json
from collections.abc import Callable, Container, Iterable, Iterator
from dataclasses import replace
from typing import Any

from torchcky.errors import InputError
from torchcky.grammar.grammar import Grammar
from torchcky.grammar.signatures import is_scheme

PREFIX = "# torchcky ["


def respell(wanted: Iterable[str], originals: Iterable[str], suffix: str) -> tuple[str, ...]:
    """Makes the `wanted` spellings distinct, sparing those that equal their original."""
    pairs = list(zip(wanted, originals, strict=True))
    taken = {spelling for spelling, original in pairs if spelling == original}
    spellings = []
    for place, (spelling, original) in enumerate(pairs):
        while spelling != original and spelling in taken:
            spelling += f"{suffix}{place}"
        taken.add(spelling)
        spellings.append(spelling)
    return tuple(spellings)


def write_remarks(
    grammar: Grammar,
    symbols: tuple[str, ...],
    words: tuple[str, ...],
    label: Callable[[str], str],
    unknown: str,
    absent: Container[str] = (),
) -> Iterator[str]:
    """The lines for a file with these spellings, whose reader assumes `label` and `unknown`."""
    lexicon = grammar.lexicon
    remarks: list[list[Any]] = []
    if grammar.provenance:
        remarks.append(["provenance", grammar.provenance])
    if lexicon.unknown != unknown or lexicon.backoff:
        remarks.append(["unknown", lexicon.unknown, lexicon.backoff])
    remarks += [
        ["symbol", written, name, shown]
        for written, name, shown in zip(symbols, grammar.symbols, grammar.labels, strict=True)
        if name not in absent and (written != name or label(written) != shown)
    ]
    remarks += [
        ["word", written, word]
        for written, word in zip(words, lexicon.words, strict=True)
        if written != word
    ]
    return (PREFIX + json.dumps(remark)[1:] for remark in remarks)


class Remarks:
    """The remarks of one file, gathered while it is read."""

    def __init__(self) -> None:
        self._symbols: dict[str, tuple[str, str]] = {}
        self._words: dict[str, str] = {}
        self._lexicon: dict[str, Any] = {}
        self._provenance: dict[str, Any] = {}

    def read(self, comment: str) -> None:
        """Takes note of a comment line, if it is one of ours."""
        if not comment.startswith(PREFIX):
            return
        try:
            remark = json.loads(comment[len(PREFIX) - 1 :])
            json.dumps(remark, ensure_ascii=False).encode()
        except (ValueError, RecursionError):
            remark = None
        match remark:
            case ["symbol", str(written), str(name), str(label)]:
                self._symbols[written] = name, label
            case ["word", str(written), str(word)]:
                self._words[written] = word
            case ["unknown", str(scheme), int(backoff) | float(backoff)] if (
                is_scheme(scheme) and 0 <= backoff < 1e300
            ):
                self._lexicon = {"unknown": scheme, "backoff": float(backoff)}
            case ["provenance", dict(provenance)]:
                self._provenance = provenance
            case _:
                raise InputError("this torchcky comment is damaged, or from a newer version")

    def restore(self, grammar: Grammar) -> Grammar:
        """The grammar under its real names."""
        pairs = [
            self._symbols.get(name, (name, label))
            for name, label in zip(grammar.symbols, grammar.labels, strict=True)
        ]
        symbols, labels = zip(*pairs, strict=True)
        words = tuple(map(self._words.get, grammar.lexicon.words, grammar.lexicon.words))
        if len(set(symbols)) < len(symbols) or (self._words and len(set(words)) < len(words)):
            raise InputError("the torchcky comments give two symbols or words the same name")
        lexicon = replace(grammar.lexicon, words=words, **self._lexicon)
        return replace(
            grammar, symbols=symbols, labels=labels, lexicon=lexicon, provenance=self._provenance
        )
