"""`Forests` with one launch for each method, and no wait."""

from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchcky.backends.device.spans import Spans
from torchcky.backends.triton.launching import launch
from torchcky.backends.triton.steps import TritonSteps
from torchcky.search.coarse_to_fine.device.protocol import RULES_PER_WORD, Room, Unsplit
from torchcky.search.coarse_to_fine.device.tables import DeviceLevel, Words
from torchcky.search.coarse_to_fine.triton.decode_kernel import decode_forests
from torchcky.search.coarse_to_fine.triton.prune_kernel import prune_forests
from torchcky.search.coarse_to_fine.triton.seed_kernel import Chart, seed_forests
from torchcky.search.coarse_to_fine.triton.storage import (
    COUNT_FIELDS,
    EDGE_FIELDS,
    ITEM_FIELDS,
    ITEMS_KEPT,
    WHOLE_MASS,
    Storage,
)

_FIELD_BYTES = 4
_TILE = 256
_SEEDING_REGISTERS, _REGISTERS = 96, 168
# The first levels have many edges with tiny blocks, and the last ones few with large blocks.
_FEW_SUBSTATES = 4
_MANY_EDGES: dict[str, Any] = {"tile_edges": 16, "tile_substates": 4, "tile_entries": 4}
_LARGE_BLOCKS: dict[str, Any] = {"tile_edges": 4, "tile_substates": 16, "tile_entries": 8}


def _as_mass(threshold: float) -> int:
    return int(threshold * WHOLE_MASS.value)


class TritonForests:
    steps_type = TritonSteps

    def __init__(
        self, unsplit: Unsplit, chart: Tensor, spans: Spans, threshold: float, room: Room
    ) -> None:
        self._spans, self._same_rule = spans, unsplit.same_rule
        self._word_starts = starts = pad(spans.lengths.cumsum(0), (1, 0))
        self._grid = (count,) = (len(spans.lengths),)
        items, edges, slots = (spans.token_count * per_word for per_word in room)

        def integers(*shape: int) -> Tensor:
            return chart.new_empty(shape, dtype=torch.int32)

        counts = integers(count, COUNT_FIELDS.value)
        self.items_kept = counts[:, ITEMS_KEPT.value]
        self._storage = Storage(
            item_starts=starts * room.items,
            edge_starts=starts * room.edges,
            slot_starts=starts * room.substates,
            counts=counts,
            items=integers(items + count, ITEM_FIELDS.value),
            edges=integers(edges, EDGE_FIELDS.value),
            votes=chart.new_empty(edges),
            scores=chart.new_empty(slots),
            ratios=chart.new_empty(slots),
            masses=integers(slots),
        )
        masses = torch.zeros_like(chart, dtype=torch.int32)
        layout = (view.int() for view in (spans.lengths, spans.reaches, spans.starts, spans.bases))
        launch(
            seed_forests, self._grid,
            storage=self._storage, table=unsplit.expansions,
            chart=Chart(chart, masses, *layout),
            symbol_count=unsplit.symbol_count, start_row=unsplit.start_row,
            floor=_as_mass(threshold), tile=_TILE, registers=_SEEDING_REGISTERS,
        )  # fmt: skip

    @staticmethod
    def bytes_per_word(room: Room) -> int:
        fields = ITEM_FIELDS.value * room.items + (EDGE_FIELDS.value + 1) * room.edges
        return int(_FIELD_BYTES * (fields + 3 * room.substates))

    def prune(self, level: DeviceLevel, words: Words, threshold: float, say: float) -> Tensor:
        partitions = self._storage.scores.new_empty(self._grid)
        tiles = _MANY_EDGES if level.most_substates <= _FEW_SUBSTATES else _LARGE_BLOCKS
        launch(
            prune_forests, self._grid,
            storage=self._storage, blocks=level.blocks, lexicon=level.lexicon, words=words,
            floor=_as_mass(threshold), say=say, same_rule=self._same_rule, partitions=partitions,
            tile=_TILE, registers=_REGISTERS, **tiles,
        )  # fmt: skip
        return partitions

    def decode(self, level: DeviceLevel, words: Words) -> tuple[Tensor, Tensor]:
        totals = self._storage.scores.new_empty(self._grid)
        rules = self.items_kept.new_full((self._spans.token_count, RULES_PER_WORD), self._same_rule)
        launch(
            decode_forests, self._grid,
            storage=self._storage, blocks=level.blocks, lexicon=level.lexicon, words=words,
            word_starts=self._word_starts, totals=totals, rules=rules,
            tile=_TILE, registers=_REGISTERS, **_LARGE_BLOCKS,
        )  # fmt: skip
        return totals, rules
