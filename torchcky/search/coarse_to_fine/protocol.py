"""What coarse-to-fine search asks of a device: blocks of substates, under a mask.

The mask is a forest: the base rules, anchored to spans, that have survived so far. A backend makes
the first forest from the unsplit level, and weighs a forest's edges at any finer level. What needs
no grammar (pruning a forest, the max-rule tree, tables of word scores) is done on the host, so
all arrays here are numpy's. A sentence's result never depends on the rest of its batch.
"""

from importlib import import_module
from typing import Protocol

from torchcky.backends.protocol import Resources
from torchcky.grammar.arrays import Booleans, Floats
from torchcky.grammar.latent.hierarchy import Hierarchy
from torchcky.search.coarse_to_fine.forest import Forest, Words


class BlockBackend(Protocol):
    """Made as `Backend(hierarchy, resources, scaled=True)`.

    Scores are scaled span by span or item by item, so that no length of sentence underflows.
    `scaled=False` switches that off to show what it prevents, and a backend may ignore it.
    """

    threads: int
    """How many threads may call it at once, each with a batch of its own."""
    batch_words: int
    """The size of batch that suits it."""

    def footprint(self, length: int, sentences: int) -> int:
        """At most how many bytes a batch takes, given its longest sentence."""

    def seed(self, words: Words, threshold: float) -> Forest:
        """The first forest, from the chart of level 0: see `cpu.seeding.seed_forest`."""

    def posteriors(
        self, forest: Forest, level: int, words: Words, threshold: float
    ) -> tuple[Floats, Floats]:
        """The log of the summed weight of each forest [sentence], and posteriors [edge].

        A posterior is summed over substates. On the way down, an item whose posterior is not over
        `threshold` passes nothing on: its edges get 0, as do those of a sentence that scores -inf.
        """

    def viterbi(self, forest: Forest, level: int, words: Words) -> tuple[Floats, Booleans]:
        """The log weight of the best derivation in substates [sentence], and its edges [edge]."""


def make_block_backend(
    hierarchy: Hierarchy, name: str, resources: Resources, scaled: bool = True
) -> BlockBackend:
    """`name` is a backend as `choice.resolve` settles it."""
    folder = "cpu" if name == "numba" else name
    module = import_module(f"torchcky.search.coarse_to_fine.{folder}.backend")
    backend: BlockBackend = getattr(module, f"{name.title()}Blocks")(hierarchy, resources, scaled)
    return backend
