"""Lists whose columns say more than a rule does: Collins's counts, disco-dop's, and word lists."""

import re
from collections import Counter

from torchcky.errors import InputError
from torchcky.formats.rule_lists.choices import either
from torchcky.formats.rule_lists.lines import Line, Start, Text
from torchcky.formats.rule_lists.scanning import Child, Production
from torchcky.formats.rule_lists.weights import is_number
from torchcky.grammar.rules import Word

_COLLINS_NAMES = {"NONTERMINAL": 1, "UNARYRULE": 2, "BINARYRULE": 3}
"""How many follow each kind of line."""
_COLLINS_LINE = re.compile(rf"([0-9]{{1,18}})\s++({'|'.join(_COLLINS_NAMES)})\s++(.*)")
_YIELD_FUNCTION = re.compile(r"0[01,]*")
_CONTINUOUS = {1: "0", 2: "01"}
"""The yield function of a context-free rule with so many children."""


def is_collins(text: Text) -> bool:
    lines = text.statements
    return 2 * sum(bool(_COLLINS_LINE.match(line.text)) for line in lines) > len(lines)


def read_collins(text: Text) -> tuple[list[Production], list[Start]]:
    """A weight is a count over its parent's, and the start is the symbol most often a root."""
    stated: dict[str, str] = {}
    totals, uses, rules = Counter[str](), Counter[Child](), []
    for number, line, _ in text.statements:
        match = _COLLINS_LINE.fullmatch(line)
        if not match or len(match[3].split()) != _COLLINS_NAMES[match[2]]:
            cause = "expected a count and NONTERMINAL A, UNARYRULE A word or BINARYRULE A B C"
            raise InputError(cause, line=number)
        count, kind, (parent, *names) = match[1], match[2], match[3].split()
        if kind == "NONTERMINAL":
            stated[parent] = count
            continue
        children = tuple(map(Word, names)) if kind == "UNARYRULE" else tuple(names)
        totals[parent] += int(count)
        for child in children:
            uses[child] += int(count)
        rules.append(Production(number, parent, children, count))
    roots = sorted(totals, key=lambda name: uses[name] - totals[name])
    return [
        rule._replace(weight=f"{rule.weight}/{stated.get(rule.parent, totals[rule.parent])}")
        for rule in rules
    ], text.starts or [Start(0, root) for root in roots[:1]]


def without_yield_functions(productions: list[Production]) -> list[Production] | None:
    """disco-dop's rules without their last column, or None if these are not such."""
    functions = [str(rule.children[-1]) if rule.children[1:] else "" for rule in productions]
    if not all(map(_YIELD_FUNCTION.fullmatch, functions)) or {*functions} == {"0"}:
        return None
    for rule, function in zip(productions, functions, strict=True):
        if function != _CONTINUOUS.get(len(rule.children) - 1):
            raise InputError(
                f"the yield function {function[:20]} marks a discontinuous grammar (LCFRS), "
                "and those are not supported",
                line=rule.line,
            )
    return [rule._replace(children=rule.children[:-1]) for rule in productions]


def without_counts(productions: list[Production], symbols: set[str]) -> list[Production] | None:
    """Rules without a column of counts before their probabilities, or None if they have none."""
    for _, _, children, weight in productions:
        count = children[-1] if len(children) > 1 and weight else ""
        if not isinstance(count, str) or count in symbols or not is_number(count):
            return None
    return [rule._replace(children=rule.children[:-1]) for rule in productions]


def _word_and_rest(line: Line) -> tuple[str, list[str]]:
    """A word before a tab may hold spaces."""
    word, *rest = line.text.split("\t" if "\t" in line.text else None, 1)
    return word.strip(), "".join(rest).split()


def is_word_first(text: Text, names: set[str], order: str | None) -> bool:
    """Whether a lexicon's tags, which are among the `names` in the rules, follow its words."""
    if order:
        return order == "word-first"
    rows = [(word, rest[0]) for word, rest in map(_word_and_rest, text.statements) if rest]
    rows = [(first, second) for first, second in rows if first != second]
    if 2 * sum(is_number(first) for first, _ in rows) > len(rows):
        return False  # Those are weights.
    names = {name for name in names if not is_number(name) and any(map(str.isalpha, name))}
    firsts, seconds = sum(row[0] in names for row in rows), sum(row[1] in names for row in rows)
    if 0 < seconds == firsts:
        readings = either("tags", "tag-first", "words", "word-first")
        raise InputError(f"the first column may hold {readings}", line=text.statements[0].number)
    return seconds > firsts


def read_word_first(text: Text, names: set[str]) -> list[Production]:
    """Lines of a word and its tags, with a weight after each or after none.

    What looks like a comment is the word `#` if it has that form, and tags among the `names`.
    """
    productions = []
    comments = {line.number for line in text.comments}
    for line in sorted(text.statements + text.comments):
        word, rest = _word_and_rest(line)
        weighted = any(map(is_number, rest))
        tags, weights = (rest[::2], rest[1::2]) if weighted else (rest, [None] * len(rest))
        fits = tags and len(tags) == len(weights) and all(map(is_number, filter(None, weights)))
        is_entry = fits and (names.issuperset(tags) or (weighted and "\t" in line.text))
        if line.number in comments and not is_entry:
            continue
        if not fits:
            cause = f"expected a word, and tags with their weights, but found {line.text[:40]!r}"
            raise InputError(cause, line=line.number)
        productions += [
            Production(line.number, tag, (Word(word),), weight)
            for tag, weight in zip(tags, weights, strict=True)
        ]
    return productions
