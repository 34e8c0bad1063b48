"""Writing NLTK's `.cfg` and `.pcfg` files, such as `NP -> Det N [0.7]`. `rule_lists` reads them."""

import math
import re
from collections.abc import Iterator
from decimal import Decimal

import numpy as np

from torchcky.formats.remarks import respell, write_remarks
from torchcky.formats.rule_lists.weights import DECIMALS
from torchcky.formats.unknown_words import own_scheme
from torchcky.grammar.checks import is_unweighted
from torchcky.grammar.empty.removal import as_stated
from torchcky.grammar.grammar import Grammar
from torchcky.grammar.rules import Word, to_rules

_NLTK_SYMBOL = re.compile(r"[\w/][\w/^<>-]*")


def _symbol_spelling(name: str) -> str:
    if _NLTK_SYMBOL.fullmatch(name):
        return name
    spelling = re.sub(r"[^\w/^<>-]", lambda letter: f"_{ord(letter[0]):02X}", name)
    return spelling if _NLTK_SYMBOL.fullmatch(spelling) else f"_{spelling}"


def _word_spelling(word: str) -> str:
    """NLTK has no escapes, so a word cannot hold a line ending, or quotes of both kinds.

    Reading takes `''` for no word at all.
    """
    word = re.sub(r"[\r\n\x00]", " ", word) or "_"
    return word.replace('"', "''") if "'" in word else word


def _decimal(log_weight: float) -> str:
    """The weight without an exponent, which NLTK cannot read, in no more digits than it needs."""
    if not -690 < log_weight < 690:
        return f"{Decimal(log_weight).exp(DECIMALS):f}"
    weight = math.exp(log_weight)
    if math.log(short := float(f"{weight:.13g}")) == log_weight:
        weight = short
    return np.format_float_positional(weight, trim="0")


def write_nltk(grammar: Grammar, state_ones: bool = False) -> Iterator[str]:
    """Weights are left out if they are all 1, unless `state_ones`."""
    grammar = as_stated(grammar)
    lexicon = grammar.lexicon
    symbols = respell(map(_symbol_spelling, grammar.symbols), grammar.symbols, "_")
    words = respell(map(_word_spelling, lexicon.words), lexicon.words, "_")
    spellings: dict[str | Word, str] = dict(zip(grammar.symbols, symbols, strict=True))
    for word, written in zip(lexicon.words, words, strict=True):
        spellings[Word(word)] = f'"{written}"' if "'" in written else f"'{written}'"
    weighted = state_ones or not is_unweighted(grammar)
    used: set[str | Word] = set()
    yield f"%start {symbols[grammar.start]}"
    for parent, children, weight in to_rules(grammar):
        used.update(children, [parent])
        rule = " ".join([spellings[parent], "->", *map(spellings.__getitem__, children)])
        yield f"{rule} [{_decimal(weight)}]" if weighted else rule
    written_out = set(grammar.symbols) - used
    yield from write_remarks(grammar, symbols, words, str, own_scheme(words), written_out)
