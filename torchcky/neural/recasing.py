"""Giving a headline, or a sentence in capitals, the letter case that an encoder knows best.

Vocabularies list the commoner pieces first, so a spelling's pieces tell how usual it is.
"""

import math
import re
from collections.abc import Callable, Sequence
from functools import cache

from torchcky.text.casing import hides_case

_CLITIC = re.compile(r"n['’]t|['’]\w*", re.IGNORECASE)
_INITIAL = re.compile(r"[B-Z]|\w\.")


def in_usual_case(tokens: Sequence[str], pieces_of: Callable[[str], list[int]]) -> Sequence[str]:
    """Any other sentence stays as it is."""

    @cache
    def usual(word: str) -> str:
        if _CLITIC.fullmatch(word):
            return word.lower()
        if word.islower() or not word[:1].isalpha() or _INITIAL.fullmatch(word):
            return word
        return min(word, word.lower(), word.capitalize(), word.upper(), key=rarity)

    def rarity(word: str) -> float:
        return sum(math.log(1 + piece) for piece in pieces_of(word))

    def is_ordinary(word: str) -> bool:
        return len(pieces_of(word)) == 1 and usual(word.capitalize()) == word

    if not hides_case(tokens, is_ordinary):
        return tokens
    words = list(map(usual, tokens))
    first = next(place for place, word in enumerate(words) if word[:1].isalpha())
    words[first] = words[first][0].upper() + words[first][1:]
    return words
