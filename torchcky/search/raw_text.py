"""Parsing raw text from Python, and noticing text that is given as something else."""

from collections.abc import Callable, Iterable, Iterator, Sized
from itertools import islice, tee
from typing import TypeVar

from torchcky.search.results import Parse, located
from torchcky.text.hints import SAMPLED_LINES, Kind, other_kind
from torchcky.text.sentences import sentences_in
from torchcky.text.tokens import Tokenised, tokenize

Item = TypeVar("Item")
ParseTokens = Callable[[Iterable[list[str]]], Iterator[Parse]]
Warn = Callable[[str], None]

_LONGEST_SHORT_TEXT = 1 << 20
"""Characters of a string whose sentences are all found first, and so parsed in full batches."""
_HINTS = {
    "sentences": "punctuation is attached to words; raw text needs tokenize=True",
    "paragraphs": "the strings do not hold one sentence each; running text needs parse_text",
    "trees": "these look like trees; Tree.from_string(text).leaves() gives the words of one",
}


def parse_sentences(parse: ParseTokens, sentences: Iterable[object]) -> Iterator[Parse]:
    tokenised = map(tokenize, map(_as_text, sentences))
    return _parse_located(parse, list(tokenised) if isinstance(sentences, Sized) else tokenised)


def parse_document(parse: ParseTokens, text: str | Iterable[str], warn: Warn) -> Iterator[Parse]:
    if isinstance(text, list | tuple) and not all(
        _as_text(part)[-1:].isspace() for part in text[:-1]
    ):
        raise TypeError(
            "parse_text takes one document: call it for each, or join them by blank lines"
        )
    if isinstance(text, str):
        hinting(text[:_LONGEST_SHORT_TEXT].split("\n", SAMPLED_LINES), "paragraphs", warn)
        is_short = len(text) <= _LONGEST_SHORT_TEXT
    else:
        text, is_short = map(_as_text, hinting(text, "paragraphs", warn)), False
    tokenised = (tokenize(sentence.text, sentence.start) for sentence in sentences_in(text))
    return _parse_located(parse, list(tokenised) if is_short else tokenised)


def _parse_located(parse: ParseTokens, tokenised: Iterable[Tokenised]) -> Iterator[Parse]:
    ahead, behind = tee(tokenised)
    tokens = (sentence.tokens for sentence in ahead)
    return map(located, parse(list(tokens) if isinstance(tokenised, Sized) else tokens), behind)


def _as_text(text: object) -> str:
    if not isinstance(text, str):
        raise TypeError(f"raw text must be given as strings, not {text!r:.80}")
    return text


def hinting(items: Iterable[Item], given_as: Kind, warn: Warn) -> Iterable[Item]:
    """The same items. `warn` hears if the first strings among them look like another kind."""

    def look_at(sample: Iterable[Item]) -> None:
        if kind := other_kind([item for item in sample if isinstance(item, str)], given_as):
            warn(_HINTS[kind])

    def passed_on() -> Iterator[Item]:
        sample: list[Item] = []
        remaining = iter(items)
        for item in islice(remaining, SAMPLED_LINES):
            sample.append(item)
            if len(sample).bit_count() == 1:  # A stream may be short, or slow.
                look_at(sample)
            yield item
        yield from remaining

    if not isinstance(items, Sized):
        return passed_on()
    look_at(islice(items, SAMPLED_LINES))
    return items
