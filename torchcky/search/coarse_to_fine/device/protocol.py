"""What the search asks of a batch of forests that stay on a device.

An item is a symbol over a span in a layer, and its stage is `2 * width + layer`. Items are in
falling order of stage, and edges in the order of their parents. So a pass takes a stage at a time.
"""

from typing import NamedTuple, Protocol

from torch import Tensor

from torchcky.backends.device.spans import Spans
from torchcky.backends.torch.steps import Steps
from torchcky.search.coarse_to_fine.device.tables import DeviceLevel, Expansions, Words

RULES_PER_WORD = 4
"""A tree over n words has 2n - 1 spans, each with a rule for either layer."""


class Room(NamedTuple):
    """The most that a forest may have for each word. One that outgrows it has no tree."""

    items: int
    edges: int
    substates: int


class Unsplit(NamedTuple):
    """The level that a forest is seeded from."""

    expansions: Expansions
    symbol_count: int
    start_row: int
    same_rule: int


class Forests(Protocol):
    steps_type: type[Steps]
    """What fills the unsplit chart."""
    items_kept: Tensor
    """[sentence]: summed over the passes so far."""

    def __init__(
        self, unsplit: Unsplit, chart: Tensor, spans: Spans, threshold: float, room: Room
    ) -> None:
        """Hands posterior mass down the inside `chart` [cell, row], from 1 at each root.

        An item shares its mass among its edges in proportion to their inside scores. An edge whose
        share is over `threshold` joins the forest, and adds that share to each child's mass.
        """

    @staticmethod
    def bytes_per_word(room: Room) -> int: ...

    def prune(self, level: DeviceLevel, words: Words, threshold: float, say: float) -> Tensor:
        """Keeps the edges with a posterior over `threshold`. Returns log partitions [sentence].

        On the way down, an item whose own posterior is not over it passes nothing on. An edge's
        vote grows by `say` times its log posterior, unless it stands for no unary rule.
        """

    def decode(self, level: DeviceLevel, words: Words) -> tuple[Tensor, Tensor]:
        """The best derivations in substates, with each edge's vote added to its weight.

        Returns their scores [sentence], and their rules [word, RULES_PER_WORD] in preorder, one
        sentence after another. The places left over hold `same_rule`, which makes no node.
        """
