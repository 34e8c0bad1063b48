"""Choosing the search for a plain grammar."""

from collections.abc import Callable

from torchcky.backends.protocol import Backend, Batch, Derivation, Resources
from torchcky.search.settings import Settings


def make_search(
    backend: Backend, settings: Settings, resources: Resources
) -> Callable[[Batch], list[Derivation]]:
    return backend.viterbi
