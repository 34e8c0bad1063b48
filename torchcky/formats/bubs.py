"""The text grammars of the BUBS parser: a header, phrasal rules, and a lexicon, in natural logs."""

import logging
import re
from collections import Counter
from collections.abc import Callable, Iterable, Iterator

from torchcky.errors import InputError
from torchcky.formats.remarks import Remarks, respell, write_remarks
from torchcky.grammar.empty.removal import as_stated
from torchcky.grammar.grammar import HELPER, PARENT, Grammar
from torchcky.grammar.rules import GrammarBuilder, Word, binary_rules

SEPARATOR = "===== LEXICON ====="

_OPENS_HEADER = re.compile(r"\s*\w+=")
_HEADER_FIELD = re.compile(r"(?:^|\s)(format|start)=(\S+)")
_HEADER_COUNT = re.compile(r"(?<!\S)(nBinary|nUnary|nLex)=([0-9]{1,18})(?!\S)")
_ENDS_IN_NUMBER = re.compile(r"\s-?(?:[\d.]+(?:[eE][-+]?\d+)?|Infinity)$")
_FIELD = re.compile(r"[^ \t]+")
_SPACE = re.compile(r"[\s\x00]")
_ARROWS = ("->", "=>")

_log = logging.getLogger("torchcky")


def _cslu_label(name: str) -> str:
    # BUBS itself splices out any name with a bar, and so loses the treebank's PRT|ADVP.
    if "|" in name.replace("PRT|ADVP", "").replace("ADVP|PRT", ""):
        return HELPER
    return name.partition("^")[0] or name


def _berkeley_label(name: str) -> str:
    if name.startswith("@") and len(name) > 1:
        return HELPER
    return name.partition("_")[0] or name


_LABELS = {"cslu": _cslu_label, "bubs": _cslu_label, "berkeley": _berkeley_label}


def _is_header(line: str) -> bool:
    return bool(_OPENS_HEADER.match(line) and _HEADER_FIELD.search(line))


def is_bubs(lines: Iterator[str]) -> bool:
    """Reads beyond the first statement only if that could open a grammar without a header."""
    first = next((line for line in lines if line.strip()[:1] not in ("", "#")), "")
    if _is_header(first):
        return True
    could_open = len(first.split()) == 1 or bool(_ENDS_IN_NUMBER.search(first.rstrip()[-40:]))
    return could_open and any(line.split() == SEPARATOR.split() for line in lines)


def _read_header(line: str) -> tuple[str, Callable[[str], str]] | None:
    """The start symbol and the naming scheme, or None if the line is a rule."""
    if _is_header(line):
        header = dict(_HEADER_FIELD.findall(line))
        if "start" not in header:
            raise InputError("the header has no start=")
        scheme = header.get("format", "CSLU")
        if scheme.lower() not in _LABELS:
            raise InputError(f"format={scheme} is not one of Berkeley, BUBS and CSLU")
        return header["start"], _LABELS[scheme.lower()]
    if len(line.split()) == 1:
        return line.strip(), _berkeley_label
    return None


def _add_rule(builder: GrammarBuilder, fields: list[str], lexical: bool) -> None:
    if len(fields) not in ((4,) if lexical else (3, 4, 5)):
        form = "TAG -> word" if lexical else "PARENT -> CHILD [CHILD]"
        raise InputError(f"expected `{form} LOG-WEIGHT`, but found {len(fields)} fields")
    if fields[1] not in _ARROWS:
        raise InputError(f"expected an arrow, but found {fields[1][:40]!r}")
    try:
        weight = float(fields[-1])
    except ValueError:
        raise InputError(f"the log weight {fields[-1][:40]!r} is not a number") from None
    builder.add(fields[0], (Word(fields[2]),) if lexical else fields[2:-1], weight)


def _warn_if_cut(stated: list[tuple[str, str]], found: Counter[str], name: str) -> None:
    """Only a warning, since a grammar that was pruned by hand keeps its old header."""
    if short := [
        f"{field}={count} but the file has {found[field]}"
        for field, count in stated
        if found[field] < int(count)
    ]:
        _log.warning("%s: the header states %s, so it may be cut short", name, "; ".join(short))


def read_bubs(lines: Iterable[str], name: str) -> Grammar:
    """The grammar as stated. `name` is the file's, for warnings."""
    builder, remarks = GrammarBuilder(), Remarks()
    header: tuple[str, Callable[[str], str]] | None = None
    stated: list[tuple[str, str]] = []
    found: Counter[str] = Counter()
    lexical = False
    for number, line in enumerate(lines, 1):
        # Only blanks and tabs part fields: a word may hold a no-break space.
        fields = line.split() if line.isascii() else _FIELD.findall(line)
        if not fields:
            continue
        try:
            if fields[0] == "#" and not lexical:
                remarks.read(line)
            elif header is None and (header := _read_header(line)):
                stated = _HEADER_COUNT.findall(line)
            elif len(fields) == 3 and " ".join(fields) == SEPARATOR:
                header, lexical = header or ("TOP", _cslu_label), True
            else:
                header = header or ("TOP", _cslu_label)
                _add_rule(builder, fields, lexical)
                found["nLex" if lexical else "nBinary" if len(fields) == 5 else "nUnary"] += 1
        except InputError as error:
            raise InputError(error.cause, line=number) from None
    if header is None or not lexical:
        raise InputError(f"the line `{SEPARATOR}` is missing, so the file may be cut short")
    grammar = remarks.restore(builder.build(*header, unknown="berkeley"))
    _warn_if_cut(stated, found, name)
    return grammar


def _field(text: str) -> str:
    return _SPACE.sub("_", text) or "_"


def _spelling(name: str, label: str, is_phrase: bool) -> str:
    """A name from which BUBS, too, gets the label, as far as its conventions reach."""
    name = _field(name)
    if name == "#" and is_phrase:
        return "#^<>"  # Else its rules would be comments.
    if _cslu_label(name) == label:
        return name
    if label == HELPER:
        return f"{name}|<>"
    if name == label:
        return name.replace("|", "/")
    return f"{_field(label)}^<{name}>".replace("|", "/")


def write_bubs(grammar: Grammar) -> Iterator[str]:
    grammar = as_stated(grammar)
    lexicon, empty = grammar.lexicon, grammar.empty.parents.tolist() if grammar.empty else []
    phrases = {*grammar.binary[:, PARENT].tolist(), *grammar.unary[:, PARENT].tolist(), *empty}
    wanted = [
        _spelling(name, label, symbol in phrases)
        for symbol, (name, label) in enumerate(zip(grammar.symbols, grammar.labels, strict=True))
    ]
    symbols = respell(wanted, grammar.symbols, "^")
    words = respell(map(_field, lexicon.words), lexicon.words, "_")
    spellings: dict[str | Word, str] = dict(zip(grammar.symbols, symbols, strict=True))
    spellings.update(zip(map(Word, lexicon.words), words, strict=True))
    yield (
        f"lang=UNK format=CSLU unkThresh=UNK start={symbols[grammar.start]} hMarkov=UNK "
        f"vMarkov=UNK date=UNK nBinary={len(grammar.binary)} nUnary={len(grammar.unary)} "
        f"nLex={len(lexicon.weights)}"
    )
    yield from write_remarks(grammar, symbols, words, _cslu_label, "berkeley")
    for place, (parent, children, weight) in enumerate(binary_rules(grammar)):
        if place == len(grammar.binary) + len(grammar.unary) + len(empty):
            yield SEPARATOR
        number = repr(weight).replace("inf", "Infinity")
        yield " ".join([spellings[parent], "->", *map(spellings.__getitem__, children), number])
