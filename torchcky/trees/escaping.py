"""The one rule by which any word or label is written inside brackets."""

import re
from collections.abc import Sequence

_UNSAFE = re.compile(r"[\s()]|\\\Z|\A\Z")
_REPLACEMENTS = {"(": "-LRB-", ")": "-RRB-", "\\": "\\ "}


def escape(text: str) -> str:
    """Text that every reader of brackets takes as one word.

    `(` becomes `-LRB-`, `)` becomes `-RRB-`, and white space or an empty word becomes `_`. A last
    backslash is followed by a space, or NLTK would take the next bracket as part of the word.
    """
    if text.isalnum() or not _UNSAFE.search(text):
        return text
    return _UNSAFE.sub(lambda match: _REPLACEMENTS.get(match[0], "_"), text)


def escape_all(words: Sequence[str]) -> tuple[str, ...]:
    """`escape` of each. One look at them all shows that most sentences need none."""
    text = "".join(words)
    marked = " " in text or "(" in text or ")" in text or "\\" in text
    return tuple(words if text.isprintable() and not marked and all(words) else map(escape, words))
