"""How forests lie in a device's memory. Each sentence has a segment of fixed room in each array.

One program takes one sentence, and no other program touches its segments. Counts stay on the
device for the next kernel, so the host never needs them.

Posterior mass is in fixed point. Integers add up the same in any order, so the edges of a child
can add to its mass all at once, and a result still depends on nothing but its sentence.
"""

from typing import NamedTuple

import triton
import triton.language as tl
from torch import Tensor

from torchcky.search.coarse_to_fine.device import tables

NO_CHILD = tl.constexpr(tables.NO_CHILD)
WHOLE_MASS = tl.constexpr(1 << 30)

ITEM_FIELDS, EDGE_FIELDS = tl.constexpr(8), tl.constexpr(4)
TOKEN, STAGE, SYMBOL, MASS, SLOT, SIZE, NUMBER = map(tl.constexpr, range(7))
"""An item is its first token, stage and symbol. Within a kernel it also has a posterior, a first
slot, a number of substates, and its number after pruning."""
PARENT, RULE, LEFT, RIGHT = map(tl.constexpr, range(EDGE_FIELDS.value))
ITEM_COUNT, EDGE_COUNT, ITEMS_KEPT, COUNT_FIELDS = map(tl.constexpr, range(4))


class Storage(NamedTuple):
    """The forests of a batch. A slot is a substate of an item, at the level of one kernel."""

    item_starts: Tensor
    """[sentence + 1]"""
    edge_starts: Tensor
    slot_starts: Tensor
    counts: Tensor
    """[sentence, field]"""
    items: Tensor
    """[item, field]. Before each segment lies a record of zeros, which `NO_CHILD` indexes."""
    edges: Tensor
    """[edge, field]"""
    votes: Tensor
    """[edge]: -inf once the edge is pruned."""
    scores: Tensor
    """[slot]: log inside scores."""
    ratios: Tensor
    """[slot]: the log of the mass over the inside score."""
    masses: Tensor
    """[slot]. When decoding, each slot's best edge."""


class Forest(NamedTuple):
    """Within a kernel, one sentence's segments of the `Storage`."""

    counts: tl.tensor
    items: tl.tensor
    edges: tl.tensor
    votes: tl.tensor
    scores: tl.tensor
    ratios: tl.tensor
    masses: tl.tensor


@triton.jit
def forest_of(storage: Storage, sentence: tl.tensor) -> Forest:
    edge, slot = tl.load(storage.edge_starts + sentence), tl.load(storage.slot_starts + sentence)
    return Forest(
        storage.counts + sentence * COUNT_FIELDS,
        storage.items + (tl.load(storage.item_starts + sentence) + sentence + 1) * ITEM_FIELDS,
        storage.edges + edge * EDGE_FIELDS,
        storage.votes + edge,
        storage.scores + slot,
        storage.ratios + slot,
        storage.masses + slot,
    )


@triton.jit
def room_of(starts: tl.tensor, sentence: tl.tensor) -> tl.tensor:
    return (tl.load(starts + sentence + 1) - tl.load(starts + sentence)).to(tl.int32)


@triton.jit
def item_field(forest: Forest, item: tl.tensor, field: tl.constexpr) -> tl.tensor:
    return tl.load(forest.items + item * ITEM_FIELDS + field)


@triton.jit
def edge_field(
    forest: Forest, edge: tl.tensor, field: tl.constexpr, present: tl.tensor
) -> tl.tensor:
    return tl.load(forest.edges + edge * EDGE_FIELDS + field, present, NO_CHILD)


@triton.jit
def write_items(
    forest: Forest, item: tl.tensor, present: tl.tensor,
    token: tl.tensor, stage: tl.tensor, symbol: tl.tensor,
) -> None:  # fmt: skip
    record = forest.items + item * ITEM_FIELDS
    tl.store(record + TOKEN, token, present)
    tl.store(record + STAGE, stage, present)
    tl.store(record + SYMBOL, symbol, present)


@triton.jit
def write_edges(
    forest: Forest, edge: tl.tensor, present: tl.tensor,
    parent: tl.tensor, rule: tl.tensor, left: tl.tensor, right: tl.tensor, vote: tl.tensor,
) -> None:  # fmt: skip
    record = forest.edges + edge * EDGE_FIELDS
    tl.store(record + PARENT, parent, present)
    tl.store(record + RULE, rule, present)
    tl.store(record + LEFT, left, present)
    tl.store(record + RIGHT, right, present)
    tl.store(forest.votes + edge, vote, present)


@triton.jit
def append(count: tl.tensor, sizes: tl.tensor) -> tuple[tl.tensor, tl.tensor]:
    """Where runs of some `sizes` begin when laid in order after `count`, and the new count."""
    sizes = sizes.to(tl.int32)
    return count + tl.cumsum(sizes, 0) - sizes, count + tl.sum(sizes, 0)


@triton.jit
def to_mass(log_share: tl.tensor) -> tl.tensor:
    return (tl.exp(log_share) * WHOLE_MASS + 0.5).to(tl.int32)


@triton.jit
def log_of_mass(mass: tl.tensor) -> tl.tensor:
    """Finite even for no mass, and at most 0."""
    return tl.log(tl.minimum(tl.maximum(mass, 1), WHOLE_MASS).to(tl.float32) * (1 / WHOLE_MASS))
