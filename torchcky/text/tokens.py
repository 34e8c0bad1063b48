"""From a line of text to its tokens."""

import re
from collections.abc import Callable, Sequence
from functools import cache

_STAND_IN = "\ue000"
# NLTK would cut these up, though treebanks keep them whole: addresses, and names such as AT&T,
# and decades such as '90s.
_WHOLE = re.compile(
    r"(?<![\w.+-])(?:"
    r"(?:https?://|www\.)[^\s<>\"“”()]{0,2000}[\w/]"
    r"|[\w.+-]{1,64}@[\w-]{1,64}(?:\.[\w-]{1,64})+"
    r"|[A-Z]{1,4}&[A-Z]{1,4}\b"
    r"|'[0-9]0s\b"
    rf")|{_STAND_IN}"
)
_CURLY_APOSTROPHE = re.compile(r"(?<=\w)’(?=\w)")
# NLTK knows no currency but the dollar, and not every version knows long dashes. A closing quote
# stays with its dash, as NLTK takes one after a space for an opening quote.
_SET_APART = re.compile(r"…|[£€¥₹](?=\d)|(?<=\d)[£€¥₹]|[‒-―](?![\"'](?!\w))|(?=[‒-―])")

_ATTACHED_PUNCTUATION = re.compile(
    r"[^\W\d_]{2}[,;](?:\s|$)|[^\W\d_][a-z](?<!\betc)(?<!\b[A-Z][a-z])[.?!][\"”]?\s*$"
)
_SAMPLED_LINES = 100


@cache
def _treebank_tokeniser() -> Callable[[str], list[str]]:
    from nltk.tokenize import NLTKWordTokenizer

    return NLTKWordTokenizer().tokenize


def tokenize(line: str) -> list[str]:
    """One sentence of raw text, cut by the conventions of the Penn Treebank."""
    whole = iter(_WHOLE.findall(line))
    text = _SET_APART.sub(r" \g<0> ", _CURLY_APOSTROPHE.sub("'", _WHOLE.sub(_STAND_IN, line)))
    tokens = _treebank_tokeniser()(" ".join(text.split()))
    if _STAND_IN not in text:
        return tokens
    return [re.sub(_STAND_IN, lambda _: next(whole), token) for token in tokens]


def split_tagged(line: str) -> tuple[list[str], list[str | None]]:
    """The words and tags of `word/TAG` items. An item with no such parts is an untagged word."""
    words: list[str] = []
    tags: list[str | None] = []
    for item in line.split():
        word, _, tag = item.rpartition("/")
        words.append(word if word and tag else item)
        tags.append(tag if word and tag else None)
    return words, tags


def looks_untokenised(lines: Sequence[str | None]) -> bool:
    """Whether punctuation clings to a word in a good share of the first lines."""
    sample = list(filter(None, lines[:_SAMPLED_LINES]))
    return 4 * sum(bool(_ATTACHED_PUNCTUATION.search(line)) for line in sample) > len(sample)
