"""Any model file to a model, by its content, and back, by its name."""

from collections.abc import Iterator
from itertools import chain, islice
from os import PathLike
from pathlib import Path

from torchcky.errors import InputError
from torchcky.files.reading import name_of, read_chunks, read_lines
from torchcky.files.writing import atomic_write
from torchcky.formats import berkeley, bubs
from torchcky.formats.checkpoint import pack_grammar, unpack_grammar
from torchcky.formats.container import Container, is_container, pack
from torchcky.formats.nltk_text import read_nltk, write_nltk
from torchcky.grammar.checks import is_normalised, refuse_divergence
from torchcky.grammar.closure import cyclic_components
from torchcky.grammar.flatten import flatten
from torchcky.grammar.grammar import Grammar
from torchcky.grammar.latent import LatentGrammar

Model = Grammar | LatentGrammar

MOST_CHECKPOINT_BYTES = 1 << 31

_SUFFIXES = {".cfg": "nltk", ".pcfg": "nltk", ".gr": "bubs", ".grammar": "berkeley"}
_COMPRESSED = (".gz", ".bz2", ".xz")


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
    container = Container(data)
    if container.kind == "latent":
        from torchcky.formats.latent_checkpoint import unpack_latent

        return unpack_latent(container)
    if container.kind != "grammar":
        raise InputError(f"a checkpoint of kind {container.kind!r} needs a newer torchcky")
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


def _read_text(lines: Iterator[str]) -> Grammar:
    seen = []
    for line in lines:
        seen.append(line)
        if line.strip() == bubs.SEPARATOR or bubs.is_header(line):
            grammar = bubs.read_bubs(chain(seen, lines))
            refuse_divergence(grammar)
            return grammar
    return read_nltk(seen)


def _read(path: str | PathLike[str], encoding: str | None) -> Model:
    if berkeley.is_dump(path):
        return berkeley.read_dump(path, encoding)
    # The file is opened once, as it may be a pipe.
    chunks = read_chunks(path)
    opening = b""
    while len(opening) < 8 and (chunk := next(chunks, None)) is not None:
        opening += chunk
    if is_container(opening):
        return model_from_bytes(_gather(chain([opening], chunks)))
    if opening.startswith(b"\xac\xed"):
        raise InputError("this is a Java model: dump it with Berkeley's WriteGrammarToTextFile")
    if Path(path).suffix == ".safetensors" and b"->" not in opening:
        raise InputError("the checkpoint is truncated or corrupt")
    return _read_text(read_lines(path, encoding))


def load_model(path: str | PathLike[str] | None = None, encoding: str | None = None) -> Model:
    """A checkpoint, an NLTK or BUBS grammar, or a Berkeley dump. None is the shipped model."""
    path = shipped_model() if path is None else path
    try:
        return _read(path, encoding)
    except InputError as error:
        if error.file is not None:
            raise
        raise InputError(error.cause, name_of(path), error.line) from error.__cause__


def _suffix(path: str | PathLike[str]) -> str:
    name = Path(Path(path).name.lower())
    return Path(name.stem).suffix if name.suffix in _COMPRESSED else name.suffix


def format_of(path: str | PathLike[str]) -> str:
    """The format that an output's name asks for."""
    return _SUFFIXES.get(_suffix(path), "checkpoint")


def save_model(model: Model, path: str | PathLike[str], format: str | None = None) -> None:
    """Writes a "checkpoint", or the text of "nltk", "bubs" or "berkeley"."""
    format = format or format_of(path)
    if format == "checkpoint":
        with atomic_write(path) as file:
            file.write(model_to_bytes(model))
    elif format == "berkeley":
        berkeley.write_dump(model, path)
    elif format in ("nltk", "bubs"):
        grammar = model if isinstance(model, Grammar) else flatten(model)
        if format == "bubs":
            lines = bubs.write_bubs(grammar)
        else:
            is_pcfg = _suffix(path) == ".pcfg" and is_normalised(grammar)
            lines = write_nltk(grammar, state_ones=is_pcfg and not cyclic_components(grammar))
        with atomic_write(path) as file:
            while block := list(islice(lines, 10_000)):
                file.write("\n".join([*block, ""]).encode())
    else:
        raise ValueError(f"{format!r} is not a model format")
