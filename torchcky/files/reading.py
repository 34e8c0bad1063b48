"""The one place where input becomes lines of text."""

import codecs
import re
import select
import sys
from collections.abc import Iterable, Iterator
from contextlib import nullcontext
from itertools import chain
from os import PathLike, fspath
from pathlib import Path

from torchcky.errors import InputError
from torchcky.files.compression import CHUNK_BYTES, decompressed
from torchcky.files.decoding import Decoder

Source = str | PathLike[str] | None
"""A path. None and "-" stand for the standard stream."""

DESCRIPTOR_PATHS = ("/dev/stdin", "/dev/stdout", "/dev/stderr", "/dev/fd/", "/proc/self/fd/")
MAX_LINE = 1 << 24
"""Characters in a line of a treebank, a grammar or a parameter file."""
LONGEST_PIECE = 1 << 16
"""Characters of one line of running text that are taken at a time."""
LINE_ENDINGS = ("\n", "\r")

_BYTE_ORDER_MARK = "\ufeff"
_LINE = re.compile(r"[^\r\n]*(?:\r\n?|\n)|[^\r\n]+")


def is_standard_stream(path: Source) -> bool:
    return path is None or fspath(path) == "-"


def is_regular_file(path: Source) -> bool:
    """Whether an input can be read twice, and never keeps its reader waiting."""
    name = name_of(path)
    return (
        not (is_standard_stream(path) or name.startswith(DESCRIPTOR_PATHS)) and Path(name).is_file()
    )


def name_of(path: Source) -> str:
    """What messages call an input."""
    return "<stdin>" if path is None or is_standard_stream(path) else fspath(path)


def read_raw(path: Source) -> Iterator[bytes]:
    """A file's own bytes, in chunks. A pipe or a terminal gives whatever it has."""
    try:
        if is_standard_stream(path):
            if sys.stdin is None:
                raise InputError("standard input is closed")
            # Unbuffered, since a thread that waits inside a buffer would block Python's exit.
            opened = nullcontext(getattr(sys.stdin.buffer, "raw", sys.stdin.buffer))
        else:
            opened = Path(name_of(path)).open("rb", buffering=0)  # type: ignore[assignment]  # noqa: SIM115
        with opened as file:
            while (chunk := file.read(CHUNK_BYTES)) != b"":
                if chunk is None:  # The caller left the descriptor non-blocking.
                    select.select([file], [], [])
                else:
                    yield chunk
    except OSError as error:
        raise InputError(error.strerror or str(error), name_of(path)) from error


def read_chunks(path: Source) -> Iterator[bytes]:
    """A file's bytes after decompression, in chunks of bounded size."""
    return decompressed(read_raw(path), name_of(path))


def unless_utf8(encoding: str | None, paths: Iterable[Source]) -> str | None:
    """The encoding to read some files in, when `encoding` may have been meant for another file.

    What torchcky writes is always UTF-8, and text in another encoding hardly ever passes for that.
    """
    if encoding is None:
        return None
    for path in paths:
        if not is_regular_file(path):
            return encoding
        decoder = codecs.getincrementaldecoder("utf-8")()
        try:
            for chunk in read_chunks(path):
                decoder.decode(chunk)
                # UTF-16 and ISO 2022 can pass, but have zeros or escapes.
                if b"\0" in chunk or b"\x1b" in chunk:
                    return encoding
            decoder.decode(b"", final=True)
        except UnicodeDecodeError:
            return encoding
    return "utf-8"


def read_lines(path: Source, encoding: str | None = None) -> Iterator[str]:
    """The lines of any text file, without their endings. Only LF, CRLF and CR end a line."""
    yield from lines_of(read_chunks(path), encoding, name_of(path))


def lines_of(chunks: Iterator[bytes], encoding: str | None, name: str) -> Iterator[str]:
    """As `read_lines`, from bytes that are already decompressed."""
    lines = chain.from_iterable(blocks_of(chunks, encoding, name, MAX_LINE))
    for number, line in enumerate(lines, 1):
        if line is None:
            raise InputError(f"the line is over the limit of {MAX_LINE:,} characters", name, number)
        yield line


def blocks_of(
    chunks: Iterator[bytes], encoding: str | None, name: str, max_line: int
) -> Iterator[list[str | None]]:
    """Lines, as many at a time as have arrived.

    A line of more than `max_line` characters is None, given as soon as it passes the bound.
    """
    decoder = Decoder(chunks, encoding, name)
    count = 0
    for lines in _split(_with_newlines(decoder.texts()), max_line):
        # Files that were joined end to end have a byte-order mark at each seam.
        yield [
            line
            if line is None or line.isascii()
            else decoder.repair(line.lstrip(_BYTE_ORDER_MARK), number)
            for number, line in enumerate(lines, count + 1)
        ]
        count += len(lines)


def read_pieces(path: Source, encoding: str | None) -> Iterator[list[str]]:
    """`pieces_of` a text file: every character but an opening byte-order mark."""
    decoder = Decoder(read_chunks(path), encoding, name_of(path))
    texts = filter(None, decoder.texts())
    number = 1
    for pieces in pieces_of(chain([next(texts, "").removeprefix(_BYTE_ORDER_MARK)], texts)):
        for place, piece in enumerate(pieces):
            if not piece.isascii():
                pieces[place] = decoder.repair(piece, number)
            number += piece.endswith(LINE_ENDINGS)
        yield pieces


def pieces_of(texts: Iterable[str]) -> Iterator[list[str]]:
    """Lines with their endings, as many at a time as have arrived. Long ones come in pieces.

    The pieces do not depend on how the text was divided into `texts`.
    """
    unfinished = ""
    for text in filter(None, texts):
        lines = _LINE.findall(unfinished + text)
        pieces = [piece for line in lines for piece in _cut_line(line)]
        # A carriage return may be the first half of an ending.
        unfinished = "" if text.endswith("\n") else pieces.pop()
        yield pieces
    if unfinished:
        yield [unfinished]


def _cut_line(line: str) -> Iterator[str]:
    start, length = 0, len(line.rstrip("\r\n"))
    while length - start > LONGEST_PIECE:
        yield line[start : (start := start + LONGEST_PIECE)]
    yield line[start:]


def _with_newlines(texts: Iterator[str]) -> Iterator[str]:
    """Turns CRLF and CR to LF, without waiting to see what follows a CR."""
    opening = _BYTE_ORDER_MARK
    for text in filter(None, texts):
        yield text.removeprefix(opening).replace("\r\n", "\n").replace("\r", "\n")
        opening = "\n" if text.endswith("\r") else ""


def _split(texts: Iterator[str], max_line: int) -> Iterator[list[str | None]]:
    unfinished: list[str] = []
    size = 0
    for text in texts:
        *ended, rest = text.split("\n")
        if ended:
            if size > max_line:
                del ended[0]
            else:
                ended[0] = "".join([*unfinished, ended[0]])
            unfinished, size = [], 0
        lines = [line if len(line) <= max_line else None for line in ended]
        if size <= max_line:
            unfinished.append(rest)
            size += len(rest)
            if size > max_line:
                lines.append(None)
        if lines:
            yield lines
    if 0 < size <= max_line:
        yield ["".join(unfinished)]
