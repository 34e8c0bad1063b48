"""Any model file to a model, by its content."""

from collections.abc import Iterator
from itertools import chain, tee
from pathlib import Path

from torchcky.errors import InputError
from torchcky.files.compression import format_suffix
from torchcky.files.reading import lines_of, name_of, read_chunks
from torchcky.formats import bubs
from torchcky.formats.berkeley.names import dump_files, is_dump
from torchcky.formats.berkeley.reading import read_dump
from torchcky.formats.container import Container, is_container
from torchcky.formats.kinds import Model, unpack_model
from torchcky.formats.nltk_text import read_nltk
from torchcky.formats.saving import FilePath
from torchcky.grammar.checks import ready
from torchcky.grammar.grammar import Grammar

MOST_CHECKPOINT_BYTES = 1 << 31

_OPENING_BYTES = 4096


def shipped_model(name: str = "english") -> Path:
    """Inside the package in a wheel, and beside it in a checkout."""
    package = Path(__file__).resolve().parents[1]
    folder = package if (package / "checkpoints").is_dir() else package.parent
    return folder / "checkpoints" / f"{name}.safetensors"


def _gather(chunks: Iterator[bytes]) -> bytes:
    pieces, size = [], 0
    for chunk in chunks:
        pieces.append(chunk)
        size += len(chunk)
        if size > MOST_CHECKPOINT_BYTES:
            raise InputError(f"the checkpoint is over {MOST_CHECKPOINT_BYTES >> 30} GiB")
    return b"".join(pieces)


def _read_text(lines: Iterator[str], name: str) -> tuple[Grammar, str]:
    lines, ahead = tee(lines)
    is_bubs = bubs.is_bubs(ahead)
    del ahead  # Or `tee` would keep every line for it.
    if not is_bubs:
        return read_nltk(lines), "NLTK text"
    return ready(bubs.read_bubs(lines, name)), "BUBS text"


def _read(path: FilePath, encoding: str | None) -> tuple[Model, str]:
    if is_dump(path):
        return read_dump(path, encoding), "Berkeley text dump"
    # The file is opened once, as it may be a pipe.
    chunks = read_chunks(path)
    opening = b""
    while len(opening) < _OPENING_BYTES and (chunk := next(chunks, None)) is not None:
        opening += chunk
    if is_container(opening):
        container = Container(_gather(chain([opening], chunks)))
        return unpack_model(container), f"checkpoint, format version {container.version}"
    if opening.startswith(b"\xac\xed"):
        raise InputError("this is a Java model: dump it with Berkeley's WriteGrammarToTextFile")
    if format_suffix(path) == ".safetensors" and b"->" not in opening.replace(b"\0", b""):
        raise InputError("the checkpoint is truncated or corrupt")
    name = name_of(path)
    return _read_text(lines_of(chain([opening], chunks), encoding, name), name)


def load_described(path: FilePath, encoding: str | None = None) -> tuple[Model, str]:
    """The model in a file, and what to call the file's format."""
    try:
        return _read(path, encoding)
    except InputError as error:
        if error.file is not None:
            raise
        raise InputError(error.cause, name_of(path), error.line) from error.__cause__


def load_model(path: FilePath | None = None, encoding: str | None = None) -> Model:
    """A checkpoint, an NLTK or BUBS grammar, or a Berkeley dump. None is the shipped model."""
    return load_described(shipped_model() if path is None else path, encoding)[0]


def model_files(path: FilePath | None) -> list[FilePath]:
    """The files that `load_model` reads."""
    path = shipped_model() if path is None else path
    return [*dump_files(path).values()] if is_dump(path) else [path]
