"""Any model file to a model, by its content, and back, by its name."""

import logging
from collections.abc import Iterator
from itertools import chain, tee
from os import PathLike
from pathlib import Path

from torchcky.errors import InputError
from torchcky.files.compression import format_suffix
from torchcky.files.reading import lines_of, name_of, read_chunks
from torchcky.files.writing import atomic_write, write_lines
from torchcky.formats import bubs
from torchcky.formats.berkeley.names import dump_files, is_dump, written_files
from torchcky.formats.berkeley.reading import read_dump
from torchcky.formats.berkeley.writing import write_dump
from torchcky.formats.checkpoint import pack_grammar, unpack_grammar
from torchcky.formats.container import Container, is_container, pack
from torchcky.formats.nltk_text import read_nltk, write_nltk
from torchcky.grammar.checks import is_normalised, is_unweighted, refuse_divergence
from torchcky.grammar.cycles import cyclic_components
from torchcky.grammar.grammar import Grammar
from torchcky.grammar.latent.flatten import flatten
from torchcky.grammar.latent.model import LatentGrammar

Model = Grammar | LatentGrammar
FilePath = str | PathLike[str]

MOST_CHECKPOINT_BYTES = 1 << 31

_OPENING_BYTES = 4096
_SUFFIXES = {".cfg": "nltk", ".pcfg": "nltk", ".gr": "bubs", ".grammar": "berkeley"}

_log = logging.getLogger("torchcky")


def shipped_model(name: str = "english") -> Path:
    """Inside the package in a wheel, and beside it in a checkout."""
    package = Path(__file__).resolve().parents[1]
    folder = package if (package / "checkpoints").is_dir() else package.parent
    return folder / "checkpoints" / f"{name}.safetensors"


def model_to_bytes(model: Model) -> bytes:
    if isinstance(model, Grammar):
        return pack("grammar", pack_grammar(model), model.provenance)
    from torchcky.formats.latent_checkpoint import pack_latent

    return pack("latent", pack_latent(model), model.provenance)


def model_from_bytes(data: bytes) -> Model:
    return _unpack(Container(data))


def _unpack(container: Container) -> Model:
    if container.kind == "latent":
        from torchcky.formats.latent_checkpoint import unpack_latent

        return unpack_latent(container)
    if container.kind != "grammar":
        raise InputError(f"this is a torchcky file of kind {container.kind!r}, not a grammar")
    grammar = unpack_grammar(container)
    refuse_divergence(grammar)
    return grammar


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
    grammar = bubs.read_bubs(lines, name)
    refuse_divergence(grammar)
    return grammar, "BUBS text"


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
        return _unpack(container), f"checkpoint, format version {container.version}"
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


def _output_format(path: FilePath, format: str | None) -> str:
    return format or _SUFFIXES.get(format_suffix(path), "checkpoint")


def output_files(path: FilePath, format: str | None = None) -> list[FilePath]:
    """The files that `save_model` writes, those of a product's further members apart."""
    return [*written_files(path)] if _output_format(path, format) == "berkeley" else [path]


def _nltk_lines(grammar: Grammar, path: FilePath) -> Iterator[str]:
    normalised = is_normalised(grammar)
    if not is_unweighted(grammar) and not normalised:
        _log.warning("%s: the weights do not sum to 1, which NLTK itself insists on", path)
    is_pcfg = format_suffix(path) == ".pcfg" and normalised and not cyclic_components(grammar)
    return write_nltk(grammar, state_ones=is_pcfg)


def _plain(model: Model) -> Grammar:
    if isinstance(model, Grammar):
        return model
    if len(model.members) > 1:
        _log.warning("only the first of the product's %d grammars is written", len(model.members))
    return flatten(model)


def save_model(model: Model, path: FilePath, format: str | None = None) -> None:
    """Writes a "checkpoint", or the text of "nltk", "bubs" or "berkeley"; by default, by suffix."""
    match _output_format(path, format):
        case "checkpoint":
            with atomic_write(path) as file:
                file.write(model_to_bytes(model))
        case "nltk":
            _write_lines(_nltk_lines(_plain(model), path), path)
        case "bubs":
            _write_lines(bubs.write_bubs(_plain(model)), path)
        case "berkeley":
            if isinstance(model, Grammar):
                raise InputError("a Berkeley dump holds only a latent grammar (see --cycles)", path)
            write_dump(model, path)
        case _:
            raise ValueError(f"{format!r} is not a model format")


def _write_lines(lines: Iterator[str], path: FilePath) -> None:
    with atomic_write(path) as file:
        write_lines(file, lines)
