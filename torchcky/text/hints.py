"""Noticing input that is not of the kind that it was given as."""

import re
from collections.abc import Sequence
from itertools import pairwise
from typing import Literal

from torchcky.text.abbreviations import may_be_abbreviation

Kind = Literal["tokens", "sentences", "paragraphs", "trees"]
"""What lines may hold. Sentences and paragraphs are raw text."""

SAMPLED_LINES = 100
_SAMPLED_CHARACTERS = 2000

_FULL_SHARE = 0.7
"""Of the widest line, for one that was wrapped."""

_TREE = re.compile(
    r"""\([A-Z][^\s()]{0,30}\ ?\([^\s()]{1,30}\ [^\s)]       # (NP (DT the
    | ^(?:\([^\s()]+\ |\(\ ?)\([^\s()]+\ .*\)\)$             # a whole tree, with any labels
    | ^(?:\(\ ?|\s*)\([A-Z][^\sa-z()]*\s*$                   # a label alone on its line
    | ^\s+\([^\sa-z()]+\ [^\s()]+\)+$                        # an indented word
    """,
    re.VERBOSE,
)
_INNER_STOP = re.compile(r" ([a-z]{2,30})[.?!][\"”’)]? +[\"“‘(]?[A-Z]")
_FINAL_STOP = re.compile(r"[^\W\d_][a-z](?<!\betc)(?<!\b[A-Z][a-z])[.?!][\"”]?\s*$")
_ATTACHED_COMMA = re.compile(r"[^\W\d_]{2}[,;](?:\s|$)")


def other_kind(lines: Sequence[str | None], given_as: Kind) -> Kind | None:
    """What a good share of the first lines look like, if reading them `given_as` would go wrong."""
    starts = (line[:_SAMPLED_CHARACTERS].rstrip() for line in lines[:SAMPLED_LINES] if line)
    sample = list(filter(None, starts))
    few = len(sample) / 4
    if sum(bool(_TREE.search(line)) for line in sample) > few:
        return "trees"
    if given_as == "paragraphs":
        return None
    if sum(map(_holds_a_boundary, sample)) + _wrapped_lines(sample) > few:
        return "paragraphs"
    if given_as == "tokens" and sum(map(_is_raw, sample)) > few:
        return "sentences"
    return None


def _holds_a_boundary(line: str) -> bool:
    return not all(map(may_be_abbreviation, _INNER_STOP.findall(line)))


def _wrapped_lines(lines: list[str]) -> int:
    """Full lines of raw text whose sentence runs on in the next."""
    if not any(map(_is_raw, lines)):
        return 0
    full = _FULL_SHARE * max(map(len, lines))
    return sum(
        len(first) > full
        and (first[-1].isalpha() or first[-1] == ",")
        and second.lstrip()[0].islower()
        for first, second in pairwise(lines)
    )


def _is_raw(line: str) -> bool:
    return bool(_FINAL_STOP.search(line[-20:]) or _ATTACHED_COMMA.search(line))
