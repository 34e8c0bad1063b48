"""The count of what reading changed in a treebank, and the one line that tells of it."""

from collections import Counter
from enum import Enum


class Change(Enum):
    """A verb, and what is counted. `{s}` marks the plural."""

    IDENTIFIER = "left out", "identifier{s}"
    COMMENT = "left out", "comment{s}"
    SCORE = "left out", "score{s}"
    LEMMA = "left out", "lemma{s}"
    EMPTY_ELEMENT = "left out", "empty element{s}"
    WORDLESS_TREE = "left out", "tree{s} without words"
    LAYERS = "took the word from", "leaf annotation{s}"
    JOINED_WORDS = "joined the words of", "terminal{s} with _"
    SLASHED_TAG = "split", "word/TAG item{s}"
    DISCONTINUITY = "reattached parts of", "discontinuous phrase{s} to a higher node"
    MENDED_TREE = "ended", "unbalanced tree{s} at the next heading"
    BAD_TREE = "skipped", "malformed tree{s}"


Changes = Counter[Change]


def describe(changes: Changes) -> str:
    clauses: dict[str, list[str]] = {}
    for change in Change:
        if count := changes[change]:
            verb, counted = change.value
            clauses.setdefault(verb, []).append(f"{count:,} {counted.format(s='s' * (count > 1))}")
    return "; ".join(f"{verb} {', '.join(counts)}" for verb, counts in clauses.items())
