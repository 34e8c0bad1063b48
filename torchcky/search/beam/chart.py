"""The beam's memory, for one sentence at a time. Position p lies just before word p."""

import math
from typing import Any, NamedTuple

import numpy as np

from torchcky.grammar.arrays import Floats, Integers
from torchcky.jit.records import Records
from torchcky.jit.vectors import LANES
from torchcky.search.beam.merit import Merit

NONE = -1
ITEMS, OFFERS, HOOKS, EDGES = range(4)

# A word has no `left`, and its `right` is none too. Over a unary chain `left` is the item at the
# foot and `right` the chain's entry of the closure. A word as right child is `WORD - symbol`.
WORD = -2
_ITEM = np.dtype([("score", "f8"), *((name, "i4") for name in ("symbol", "left", "right", "link"))])
_ENTRIES_A_WORD = 4096
"""A list that outgrows this has not been pruned enough to be worth finishing."""


class BeamChart(NamedTuple):
    counts: Integers
    """How many ITEMS, OFFERS and HOOKS are taken, and the EDGES kept."""
    items: Records
    """`link` is 1 for a unary chain."""
    offers: Records
    """Items that wait for their cell to be filled. `link` is the next for that cell."""
    offer_heads: Integers
    """[end, first]"""
    hooks: Records
    """Parents that wait for a right child. `right` is their first word, and `link` the next."""
    hook_heads: Integers
    """[position, family]: the hooks that call for its head there."""
    predictions: Floats
    """[position, family]"""
    tops: Floats
    """[position]: the best of its predictions."""
    calls: Floats
    """[family]: the best hook that calls for its head at the position at hand."""
    backward: Floats
    """[position, tag + 1]: the bigram model's best path from that tag there to the end."""
    boundaries: Floats
    """[position % 2, symbol]: its share times its boundary estimate."""
    beginnings: Floats
    """[family]: the like for a right child that begins at the position at hand."""
    cell: Integers
    """[symbol]: its item in the cell at hand. All `NONE` between cells."""
    live: Integers
    """The symbols of the cell at hand."""


def _shapes(merit: Merit, size: int) -> dict[str, tuple[tuple[int, ...], Any]]:
    (tags, symbols), families = merit.boundaries.shape, merit.beginnings.shape[1]
    entries = (_ENTRIES_A_WORD * max(size, LANES),), _ITEM
    return dict.fromkeys(("items", "offers", "hooks"), entries) | {
        "counts": ((EDGES + 1,), np.int64),
        "offer_heads": ((size + 2, size), np.int32),
        "hook_heads": ((size + 1, families), np.int32),
        "predictions": ((size + 1, families), np.float32),
        "tops": ((size + 1,), np.float32),
        "calls": ((families,), np.float32),
        "backward": ((size + 2, tags), np.float32),
        "boundaries": ((2, symbols), np.float32),
        "beginnings": ((families,), np.float32),
        "cell": ((symbols,), np.int32),
        "live": ((symbols + 1,), np.int32),
    }


def chart_bytes(merit: Merit, size: int) -> int:
    shapes = _shapes(merit, size).values()
    return sum(math.prod(shape) * np.dtype(dtype).itemsize for shape, dtype in shapes)


def make_chart(merit: Merit, size: int) -> BeamChart:
    chart = BeamChart(**{name: np.empty(*form) for name, form in _shapes(merit, size).items()})
    chart.cell[:] = NONE
    return chart
