"""The unknown-word classes of a treebank, and the tags that each has."""

from collections import Counter
from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from typing import Generic, TypeVar

import numpy as np

from torchcky.grammar.arrays import Floats, Integers
from torchcky.grammar.signatures import ANY_CASE, SCHEMES
from torchcky.train.latent.treebank import Treebank

SCHEME = ANY_CASE
_SMALLEST_CLASS = 3.0
_ALWAYS_KEPT = 2
"""The widest class and the shapes under it are few, and tell the most."""

Key = TypeVar("Key", bound=Hashable)


@dataclass(frozen=True, eq=False)
class Nesting(Generic[Key]):
    """Sets of items inside wider sets, numbered by depth from the widest."""

    index: dict[Key, int]
    wider: Integers
    """[set]: the one directly around it, or -1."""
    depth_offsets: list[int]
    narrowest: Integers
    """[item]: the last set of its chain."""


def nest(chains: Sequence[Sequence[Key]]) -> Nesting[Key]:
    """From the sets that each item is in, the widest first."""
    index: dict[Key, int] = {}
    wider: list[int] = []
    reached, depth_offsets = [-1] * len(chains), [0]
    for depth in range(max(map(len, chains))):
        for item, chain in enumerate(chains):
            if depth < len(chain):
                if chain[depth] not in index:
                    index[chain[depth]] = len(wider)
                    wider.append(reached[item])
                reached[item] = index[chain[depth]]
        depth_offsets.append(len(wider))
    return Nesting(index, np.array(wider), depth_offsets, np.array(reached))


def class_chains(treebank: Treebank, votes: Floats, is_initial: Sequence[bool]) -> list[list[str]]:
    """[tagged word]: its classes that have enough `votes` to keep, from the widest."""
    scheme, known = SCHEMES[SCHEME], set(treebank.words)
    chains = [
        scheme(treebank.words[word], initial, known)[::-1]
        for word, initial in zip(treebank.tagged_words[:, 0].tolist(), is_initial, strict=True)
    ]
    sizes: Counter[str] = Counter()
    for chain, vote in zip(chains, votes.tolist(), strict=True):
        for name in chain:
            sizes[name] += vote
    large = {name for name, size in sizes.items() if size >= _SMALLEST_CLASS}
    return [
        [name for depth, name in enumerate(chain) if depth < _ALWAYS_KEPT or name in large]
        for chain in chains
    ]
