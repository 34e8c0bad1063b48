"""A neural model as it is stored: plain data, which needs neither torch nor the encoder."""

from dataclasses import dataclass, field
from functools import cached_property
from itertools import chain
from typing import Any, NamedTuple, NoReturn

import numpy as np

from torchcky.errors import InputError
from torchcky.grammar.arrays import Floats, Integers
from torchcky.grammar.grammar import HELPER
from torchcky.trees.normalise import ROOT

Chain = tuple[str, ...]
"""The labels of the phrases over one span, from the top down."""
NO_PHRASE = 0
"""The number of the empty chain."""
ROOT_LABEL = 0
"""Where `ROOT` is among the labels."""


def needs_grammar(asker: str) -> InputError:
    return InputError(f"{asker} needs a grammar, and this is a neural model")


class Sizes(NamedTuple):
    """The widths of a head's vectors."""

    encoded: int
    word: int = 384
    state: int = 256
    span: int = 192
    product: int = 64


@dataclass(frozen=True, eq=False)
class NeuralModel:
    """A tree is a chain for each span and a tag for each word, under one `ROOT`."""

    encoder: str
    """A name on the Hugging Face hub, or a folder."""
    fingerprint: str
    """The encoder's."""
    chains: tuple[Chain, ...]
    """The empty one comes first."""
    tags: tuple[str, ...]
    """`HELPER` among them stands over a word that has siblings."""
    sizes: Sizes
    weights: dict[str, Floats]
    """The head's, by the names of its parameters."""
    provenance: dict[str, Any] = field(default_factory=dict)

    def with_start(self, start: object) -> NoReturn:
        raise needs_grammar("--start")

    @cached_property
    def labels(self) -> tuple[str, ...]:
        """All that trees can show."""
        labels = dict.fromkeys(chain([ROOT], *self.chains, self.tags))
        return tuple(label for label in labels if label != HELPER)

    @cached_property
    def chain_labels(self) -> Integers:
        """[label, chain]: how often the one is in the other."""
        return np.array([[each.count(label) for each in self.chains] for label in self.labels])

    @cached_property
    def tag_labels(self) -> Integers:
        """[label, tag]: likewise."""
        return np.array([[int(tag == label) for tag in self.tags] for label in self.labels])
