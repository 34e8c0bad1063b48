"""Importing this makes `nlp.add_pipe("torchcky")` work, and saved documents' trees readable."""

from importlib.util import find_spec

if find_spec("spacy") is None:
    raise ModuleNotFoundError("torchcky.spacy needs spaCy: install torchcky[spacy]", name="spacy")

from torchcky.stand_ins import component, extensions  # noqa: F401
from torchcky.stand_ins.conventions import NonConstituentException

__all__ = ["NonConstituentException"]

extensions.install()
