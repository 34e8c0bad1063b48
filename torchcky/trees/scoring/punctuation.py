"""Which tags of a corpus stand for punctuation."""

import re
import unicodedata
from collections import Counter
from collections.abc import Sequence

from torchcky.trees.labels import PENN_TAGS, category
from torchcky.trees.spans import NO_TAG, Spans

PENN_PUNCTUATION = (",", ":", "``", "''", ".")

_USUAL_NAME = re.compile(r"(?i)PU|PUNCT?|PONCT|\$([.,(\[]|-?LRB-?)")
_SPELLED_MARK = re.compile(r"[-*][LR][RSC]B[-*]|-[Ff][a-z]+-")
_READ_ALOUD = "%&#@§‰"
_USUAL = 0.8


def is_punctuation(word: str) -> bool:
    return bool(_SPELLED_MARK.fullmatch(word)) or all(
        letter in "`´" or (unicodedata.category(letter)[0] == "P" and letter not in _READ_ALOUD)
        for letter in word
    )


def punctuation_tags(gold: Sequence[Spans]) -> tuple[str, ...]:
    """The Penn Treebank's five, and other tagsets' by their name or by their words.

    By custom the other Penn tags are scored, even where all their words are marks.
    """
    tags = set[str]().union(*(spans.tags for spans in gold)) - {NO_TAG}
    others = {tag for tag in tags if category(tag) not in PENN_TAGS}
    pairs: Counter[tuple[str, str]] = Counter()
    for spans in gold:
        if not others.isdisjoint(spans.tags):
            pairs.update(zip(spans.tags, spans.words, strict=True))
    marks, totals = Counter[str](), Counter[str]()
    for (tag, word), count in pairs.items():
        if tag in others:
            totals[tag] += count
            marks[tag] += count * (not word.isalnum() and is_punctuation(word))
    found = (
        tag for tag in others if _USUAL_NAME.fullmatch(tag) or marks[tag] > _USUAL * totals[tag]
    )
    return (*PENN_PUNCTUATION, *sorted(found))
