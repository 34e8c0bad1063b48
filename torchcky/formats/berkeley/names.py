"""What a Berkeley dump calls its files and its symbols."""

import re
from os import PathLike, fspath
from pathlib import Path

from torchcky.files.compression import SUFFIXES, split_compression
from torchcky.grammar.grammar import HELPER

PARTS = ("splits", "grammar", "lexicon", "words")
START = "ROOT"

_PART_SUFFIX = re.compile(rf"\.(?:{'|'.join(PARTS)})$")


def label_of(symbol: str) -> str:
    if symbol.startswith("@") and len(symbol) > 1:
        return HELPER
    return symbol[0] + symbol[1:].partition("^")[0]


def split_prefix(path: str | PathLike[str]) -> tuple[str, str]:
    """The prefix of a dump that is named by it or by one of its files, and that file's suffix."""
    name, compression = split_compression(path)
    if Path(path).is_file() and _PART_SUFFIX.search(name):
        return _PART_SUFFIX.sub("", name), compression
    return fspath(path), ""


def dump_files(path: str | PathLike[str]) -> dict[str, str]:
    """The file of each part that exists.

    Where there are several, it is the one compressed as `path` is: the rest may be another dump's.
    """
    prefix, compression = split_prefix(path)
    suffixes = reversed((compression, "", *SUFFIXES))
    names = ((part, f"{prefix}.{part}{suffix}") for suffix in suffixes for part in PARTS)
    return {part: name for part, name in names if Path(name).is_file()}


def is_dump(path: str | PathLike[str]) -> bool:
    """Whether this is the prefix of a dump, complete or not, or one of a dump's files."""
    if Path(path).is_file():
        return split_prefix(path)[0] != fspath(path) and len(dump_files(path)) > 2
    return bool(dump_files(path))


def written_files(path: str | PathLike[str], member: int = 0) -> list[str]:
    """[part]: where PREFIX or PREFIX.grammar puts a member, compressed if the name says so."""
    name, compression = split_compression(path)
    prefix = re.sub(r"(?i)\.grammar$", "", name) + (f".{member}" if member else "")
    return [f"{prefix}.{part}{compression}" for part in PARTS]
