"""A model to a file, in the format that its name asks for."""

import logging
from collections.abc import Iterator
from os import PathLike

from torchcky.errors import InputError
from torchcky.files.compression import format_suffix
from torchcky.files.writing import atomic_write, write_lines
from torchcky.formats import bubs
from torchcky.formats.berkeley.names import written_files
from torchcky.formats.berkeley.writing import write_dump
from torchcky.formats.kinds import Model, model_to_bytes, require_grammar
from torchcky.formats.nltk_text import write_nltk
from torchcky.grammar.checks import is_normalised, is_unweighted
from torchcky.grammar.cycles import cyclic_components
from torchcky.grammar.grammar import Grammar
from torchcky.grammar.latent.flatten import flatten
from torchcky.grammar.latent.model import LatentGrammar

FilePath = str | PathLike[str]

_SUFFIXES = {".cfg": "nltk", ".pcfg": "nltk", ".gr": "bubs", ".grammar": "berkeley"}

_log = logging.getLogger("torchcky")


def output_format(path: FilePath, format: str | None) -> str:
    return format or _SUFFIXES.get(format_suffix(path), "checkpoint")


def output_files(path: FilePath, format: str | None = None) -> list[FilePath]:
    """The files that `save_model` writes, those of a product's further members apart."""
    return [*written_files(path)] if output_format(path, format) == "berkeley" else [path]


def _nltk_lines(grammar: Grammar, path: FilePath) -> Iterator[str]:
    normalised = is_normalised(grammar)
    if not is_unweighted(grammar) and not normalised:
        _log.warning("%s: the weights do not sum to 1, which NLTK itself insists on", path)
    is_pcfg = format_suffix(path) == ".pcfg" and normalised and not cyclic_components(grammar)
    return write_nltk(grammar, state_ones=is_pcfg)


def _plain(model: Model) -> Grammar:
    model = require_grammar(model, "a text format")
    if isinstance(model, Grammar):
        return model
    if len(model.members) > 1:
        _log.warning("only the first of the product's %d grammars is written", len(model.members))
    return flatten(model)


def save_model(model: Model, path: FilePath, format: str | None = None) -> None:
    """Writes a "checkpoint", or the text of "nltk", "bubs" or "berkeley"; by default, by suffix."""
    match output_format(path, format):
        case "checkpoint":
            with atomic_write(path) as file:
                file.write(model_to_bytes(model))
        case "nltk":
            _write_lines(_nltk_lines(_plain(model), path), path)
        case "bubs":
            if (grammar := _plain(model)).empty:
                _log.warning("%s: BUBS itself reads no empty right-hand side", path)
            _write_lines(bubs.write_bubs(grammar), path)
        case "berkeley":
            if not isinstance(model, LatentGrammar):
                raise InputError("a Berkeley dump holds only a latent grammar (see --cycles)", path)
            write_dump(model, path)
        case _:
            raise ValueError(f"{format!r} is not a model format")


def _write_lines(lines: Iterator[str], path: FilePath) -> None:
    with atomic_write(path) as file:
        write_lines(file, lines)
