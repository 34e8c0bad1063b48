"""Finding the treebanks in a folder, and naming the formats that are not read."""

import logging
import re
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from itertools import chain, count, islice
from pathlib import Path

from torchcky.files.decoding import NOT_UTF8
from torchcky.files.reading import Source, is_standard_stream, name_of, read_lines
from torchcky.trees.syntax import is_comment
from torchcky.trees.treebank.export import is_export
from torchcky.trees.treebank.passages import opens_tree, without_block_comments

_LONGEST_SNIFF = 2000
_SNIFFED_LINES = 500
_HEADER_LINES = 20
_CCGBANK = re.compile(r"(?m)^\(<[TL] \S++ \S++ \S")
_OTHER_BRACKETS = {
    "CCGbank": _CCGBANK,
    "discbracket": re.compile(r"\([^\s()]+ 0=[^\s()]+\).*\([^\s()]+ 1="),
    "PENMAN (CGELBank, AMR)": re.compile(r"\A\([^()]+\s:[A-Za-z][\w-]+ \("),
}
_OTHER_FORMATS = {
    "Alpino XML": re.compile(r"<alpino"),
    "TIGER-XML": re.compile(r"<(corpus|subcorpus|graph|terminals)\b"),
    "XML": re.compile(r"^\s*<\?xml"),
    "Sinica Treebank": re.compile(r"(?m)^(#\S+ )?\w+\(\S*[Hh]ead:"),
    "CoNLL-U or CoNLL": re.compile(r"(?m)^\d[\d.-]*(\t[^\t\n]+){5}"),
    "CCGbank": _CCGBANK,
    "JSON": re.compile(r'^\s*\[?\s*\{\s*"'),
}

_log = logging.getLogger("torchcky")


def is_folder(path: Source) -> bool:
    return not is_standard_stream(path) and Path(name_of(path)).is_dir()


def treebank_files(path: Source, encoding: str | None) -> Iterator[tuple[str, Iterable[str]]]:
    """The name and lines of a file, or of each treebank in a folder, in order of name."""
    if not is_folder(path):
        yield name_of(path), read_lines(path, encoding)
        return
    with _encoding_told_once():
        yield from _files_in(Path(name_of(path)), encoding)


@contextmanager
def _encoding_told_once() -> Iterator[None]:
    """A corpus may have hundreds of files, all in Latin-1."""
    times = count()

    def is_news(record: logging.LogRecord) -> bool:
        return not (record.getMessage().endswith(NOT_UTF8) and next(times))

    _log.addFilter(is_news)
    try:
        yield
    finally:
        _log.removeFilter(is_news)


def _files_in(folder: Path, encoding: str | None) -> Iterator[tuple[str, Iterable[str]]]:
    for file in sorted(folder.rglob("*")):
        hidden = any(part.startswith(".") for part in file.relative_to(folder).parts)
        if hidden or not file.is_file():
            continue
        lines = read_lines(file, encoding)
        head = list(islice(lines, _SNIFFED_LINES))
        cause = other_format(head)
        if not cause and (_opens_with_tree(head) or is_export(head)):
            yield str(file), chain(head, lines)
        else:
            _log.warning("%s: skipped, as %s", file, cause or "it does not open with a tree")


def other_format(lines: Sequence[str]) -> str | None:
    """Why a file is not read, if its first lines show a format that has a name."""
    head = lines[:_SNIFFED_LINES]
    if is_export(head):
        return None
    if _opens_with_tree(head):
        formats, shown = _OTHER_BRACKETS, _content(head)[:2]
    else:
        formats, shown = _OTHER_FORMATS, [*head[:_HEADER_LINES], *_content(head)[:2]]
    text = "\n".join(line[:_LONGEST_SNIFF] for line in shown)
    for name, mark in formats.items():
        if mark.search(text):
            return f"it is in {name} format, and only brackets and NEGRA export are read"
    return None


def _content(lines: Sequence[str]) -> list[str]:
    return [line for line in without_block_comments(lines) if line.strip() and not is_comment(line)]


def _opens_with_tree(lines: Sequence[str]) -> bool:
    return any(map(opens_tree, _content(lines)[:1]))
