"""Tokens put back together as people type them, which is the text that an encoder has learned."""

import re
from collections.abc import Sequence
from typing import NamedTuple

_TYPED = {
    "-LRB-": "(",
    "-RRB-": ")",
    "-LSB-": "[",
    "-RSB-": "]",
    "-LCB-": "{",
    "-RCB-": "}",
    "``": '"',
    "''": '"',
    "“": '"',
    "”": '"',
    "`": "'",
}
_OPENING = frozenset({"-LRB-", "-LSB-", "-LCB-", "(", "[", "{", "``", "“", "`", "‘", "$", "£", "€"})
_CLOSING = re.compile(
    r"[.,;:!?%)\]}”]|''|-R[RSC]B-|n['’]t|['’](s|re|ve|ll|d|m)?", flags=re.IGNORECASE
)
_LONGEST_WORD = 64
"""In characters. The rest of a longer token would cost time and tell nothing about its syntax."""


class Typed(NamedTuple):
    text: str
    places: list[tuple[int, int]]
    """Where each token starts and ends in it."""


def _typed(token: str) -> str:
    word = _TYPED.get(token, token)[:_LONGEST_WORD]
    word = word.replace("\\/", "/").replace("\\*", "*").replace("’", "'").replace("‘", "'")
    return word.encode(errors="replace").decode().strip() or "_"


def as_typed(tokens: Sequence[str]) -> Typed:
    text, places = "", []
    after_opening, in_quotation = True, False
    for position, token in enumerate(tokens, 1):
        opens, closes = token in _OPENING, bool(_CLOSING.fullmatch(token))
        if token == '"':
            closes = in_quotation or position == len(tokens)
            in_quotation = opens = not closes
        if not (after_opening or closes):
            text += " "
        word = _typed(token)
        places.append((len(text), len(text) + len(word)))
        text, after_opening = text + word, opens
    return Typed(text, places)
