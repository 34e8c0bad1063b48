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

_NESTED_BRACKETS = re.compile(r"\([A-Z][^\s()]{0,30} ?\([^\s()]{1,30} [^\s)]|^\( ?\([A-Z]+\S*$")
_INNER_STOP = re.compile(r" ([a-z]{2,30})[.?!][\"”’)]? +[\"“‘(]?[A-Z]")
_FINAL_STOP = re.compile(r"[^\W\d_][a-z](?<!\betc)(?<!\b[A-Z][a-z])[.?!][\"”]?\s*$")
_ATTACHED_COMMA = re.compile(r"[^\W\d_]{2}[,;](?:\s|$)")


def other_kind(lines: Sequence[str | None], given_as: Kind) -> Kind | None:
    """What a good share of the first lines look like, if reading them `given_as` would go wrong."""
    sample = [line[:_SAMPLED_CHARACTERS] for line in lines[:SAMPLED_LINES] if line]
    few = len(sample) / 4
    if sum(bool(_NESTED_BRACKETS.search(line)) for line in sample) > few:
        return "trees"
    if given_as == "paragraphs":
        return None
    if sum(map(_holds_a_boundary, sample)) + sum(map(_is_wrapped, pairwise(sample))) > few:
        return "paragraphs"
    if given_as == "tokens" and sum(map(_is_raw, sample)) > few:
        return "sentences"
    return None


def _holds_a_boundary(line: str) -> bool:
    return not all(map(may_be_abbreviation, _INNER_STOP.findall(line)))


def _is_wrapped(lines: tuple[str, str]) -> bool:
    first, second = lines
    runs_on = first[-1].isalpha() and not first.islower() and second[0].islower()
    return runs_on and _is_raw(second)


def _is_raw(line: str) -> bool:
    return bool(_FINAL_STOP.search(line[-20:]) or _ATTACHED_COMMA.search(line))
