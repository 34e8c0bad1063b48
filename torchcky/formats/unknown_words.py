"""Recognising a grammar's own unknown word, or its classes of them, by their spelling."""

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import replace

from torchcky.grammar.grammar import Grammar

_NAME = r"(?i:unka?|unknown|rare|oov)(?:[-_]?(?i:word|token))?"
_UNKNOWN = (
    r"UNKA?|unk|OOV|UNKNOWN(?:[-_]WORD)?|_{1,2}(?:UNK|unk|RARE)_{0,2}"
    rf"|[<\[{{_*@#$%-]{{1,3}}{_NAME}(?:[>\]}}_*@#$%]{{1,3}}|-$)"
)
_CLASS = re.compile(rf"(?P<stem>{_UNKNOWN})(?:-(?P<case>[A-Za-z]+)(?:-.+)?)?")
_SCHEME_OF_CASE = dict.fromkeys(["LC", "CAPS", "INITC", "NUM"], "berkeley")
_SCHEME_OF_CASE |= dict.fromkeys(["L", "C", "SC", "AC", "S", "U"], "stanford4")
"""A scheme shows in how its classes go on after the stem."""


def is_unknown_word(word: str) -> bool:
    return bool(re.fullmatch(_UNKNOWN, word))


def own_scheme(words: Sequence[str]) -> str:
    """The `Lexicon.unknown` that some words imply."""
    found = list(filter(None, map(_CLASS.fullmatch, words)))
    if not found:
        return "none"
    # Of equally many, a spelling with marks is the less likely to be an ordinary word.
    stems = Counter(match["stem"] for match in found)
    stem = max(stems, key=lambda stem: (stems[stem], not stem.isalpha(), stem))
    cases = {match["case"] for match in found if match["stem"] == stem}
    schemes = {_SCHEME_OF_CASE[case] for case in cases if case in _SCHEME_OF_CASE}
    if "CAP" in cases or (stem == "_UNK" and "berkeley" in schemes):
        return f"stanford6:{stem}"
    if schemes:
        return f"{min(schemes)}:{stem}"
    return f"word:{stem}" if None in cases else "none"


def with_own_unknown_word(grammar: Grammar) -> Grammar:
    lexicon = grammar.lexicon
    return replace(grammar, lexicon=replace(lexicon, unknown=own_scheme(lexicon.words)))
