"""NLTK's `.cfg` and `.pcfg` files, such as `NP -> Det N [0.7] | 'owls' [0.3]`."""

import math
import re
from collections import defaultdict
from collections.abc import Iterable, Iterator
from decimal import Context, Decimal
from typing import NamedTuple

import numpy as np

from torchcky.errors import InputError
from torchcky.formats.remarks import Remarks, respell, write_remarks
from torchcky.grammar.checks import is_unweighted, ready
from torchcky.grammar.empty.removal import as_stated
from torchcky.grammar.grammar import Grammar
from torchcky.grammar.rules import GrammarBuilder, Word, to_rules

# This takes more than NLTK's pattern does, so that treebank labels such as PRP$ need no escape.
_SYMBOL = r"""[^\s'"|\[\]#][^\s'"|\[\]]*"""
_PARENT = re.compile(rf"({_SYMBOL})\s*->\s*")
_PIECE = re.compile(
    rf"""(?:(?P<symbol>{_SYMBOL})|(?P<word>"[^"]*"|'[^']*')|\[(?P<weight>[^\]]*)\]"""
    r"|(?P<bar>\|)|#.*)\s*"
)
_NUMBER = re.compile(r"\+?(\d+(?:\.\d*)?|\.\d+)(?:[eE]([-+]?\d{1,9}))?")
_START = re.compile(rf"%\s*start\s+({_SYMBOL})")
_NLTK_SYMBOL = re.compile(r"[\w/][\w/^<>-]*")
_NLTK_TOLERANCE = 0.01
_DECIMALS = Context(prec=17, Emin=-(10**10), Emax=10**10)


class _Production(NamedTuple):
    line: int
    parent: str
    children: list[str | Word]
    weight: float | None


def _log_weight(text: str) -> float:
    if "=" in text:
        raise InputError(f"[{text[:40]}] looks like a feature, and those are not supported")
    if not _NUMBER.fullmatch(text.strip()):
        raise InputError(f"the weight [{text[:40]}] is not a number of 0 or more")
    if 1e-300 < (weight := float(text)) < 1e300:
        return math.log(weight)
    return float(_DECIMALS.create_decimal(text.strip()).ln(_DECIMALS))


def _read_alternatives(text: str, line: int) -> Iterator[_Production]:
    if not (piece := _PARENT.match(text)):
        raise InputError(f"expected a rule such as `S -> NP VP`, but found {text[:40]!r}")
    parent, weight = piece[1], None
    children: list[str | Word] = []
    while (position := piece.end()) < len(text):
        if not (piece := _PIECE.match(text, position)):
            raise InputError(f"a quote or bracket is not paired at {text[position:][:40]!r}")
        if piece["symbol"] == "->":
            raise InputError("a second arrow: each rule needs a line of its own")
        if piece["symbol"]:
            children.append(piece["symbol"])
        elif piece["word"]:
            children.append(Word(piece["word"][1:-1]))
        elif piece["weight"] is not None:
            if weight is not None:
                raise InputError("a second weight in one alternative: is a `|` missing?")
            weight = _log_weight(piece["weight"])
        elif piece["bar"]:
            yield _Production(line, parent, children, weight)
            children, weight = [], None
    yield _Production(line, parent, children, weight)


def _statements(lines: Iterable[str]) -> Iterator[tuple[int, str]]:
    """Each line joined to those it continues on, with the number of the first."""
    pieces: list[str] = []
    number = 0
    for number, line in enumerate(lines, 1):
        text = line.strip()
        if text.endswith("\\") and (pieces or not text.startswith("#")):
            pieces.append(text[:-1].rstrip())
        else:
            yield number - len(pieces), " ".join([*pieces, text]).strip()
            pieces = []
    if pieces:
        yield number - len(pieces) + 1, " ".join(pieces).strip()


def read_nltk(lines: Iterable[str]) -> Grammar:
    """Also refuses divergent cycles, as only here is it known whether weights were stated."""
    builder, remarks = GrammarBuilder(), Remarks()
    start = first_parent = None
    totals: dict[str, float] = defaultdict(float)
    bare: list[_Production] = []
    line, quoted = 0, False
    try:
        for line, text in _statements(lines):
            if text.startswith("#"):
                remarks.read(text)
            elif text.startswith("%"):
                if not (directive := _START.fullmatch(text)):
                    raise InputError("the only directive is `%start SYMBOL`")
                start = directive[1]
            elif text:
                for rule in _read_alternatives(text, line):
                    first_parent = first_parent or rule.parent
                    quoted = quoted or any(isinstance(child, Word) for child in rule.children)
                    if rule.weight is None:
                        bare.append(rule)
                    else:
                        builder.add(rule.parent, rule.children, rule.weight)
                        totals[rule.parent] += math.exp(min(rule.weight, 1))
        weighted = bool(totals)
        for line, parent, children, _ in bare:  # noqa: B007 - an error below needs the line
            # NLTK gives a missing weight the value 0, and then wants a sum of 1.
            if weighted and abs(totals[parent] - 1) >= _NLTK_TOLERANCE:
                raise InputError(f"a rule for {parent} has no weight, while other rules have one")
            builder.add(parent, children, -math.inf if weighted else 0.0)
    except InputError as error:
        raise InputError(error.cause, line=line) from None
    if first_parent is None:
        raise InputError("the grammar has no rules")
    if not quoted:
        raise InputError("there is no rule that produces a word: words need quotes, as in 'owls'")
    merge = np.logaddexp if weighted else np.maximum
    return ready(remarks.restore(builder.build(start or first_parent, merge=merge)), weighted)


def _symbol_spelling(name: str) -> str:
    if _NLTK_SYMBOL.fullmatch(name):
        return name
    spelling = re.sub(r"[^\w/^<>-]", lambda letter: f"_{ord(letter[0]):02X}", name)
    return spelling if _NLTK_SYMBOL.fullmatch(spelling) else f"_{spelling}"


def _word_spelling(word: str) -> str:
    """NLTK has no escapes, so a word cannot hold a line ending, or quotes of both kinds."""
    word = re.sub(r"[\r\n\x00]", " ", word)
    return word.replace('"', "''") if "'" in word else word


def _decimal(log_weight: float) -> str:
    """The weight without an exponent, which NLTK cannot read, in no more digits than it needs."""
    if not -690 < log_weight < 690:
        return f"{Decimal(log_weight).exp(_DECIMALS):f}"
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
    yield from write_remarks(grammar, symbols, words, str, "none", written_out)
