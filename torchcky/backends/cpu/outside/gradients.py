"""The memory of the outside pass.

A *gradient* here is that of the log partition by a stored (scaled) value, so a gradient times its
value is an expected count.
"""

from typing import NamedTuple

import numpy as np

from torchcky.backends.cpu.cky.chart import Chart, Inputs
from torchcky.backends.cpu.cky.tables import BinaryRules
from torchcky.grammar.arrays import Booleans, Floats, Integers, group_by
from torchcky.jit.arena import Arena
from torchcky.jit.compiling import inline
from torchcky.jit.vectors import LANES, Vector, load, multiply_add, store


class HookOrders(NamedTuple):
    owners: Integers
    """[owner]: the symbols that are parents of hooks."""
    owner_of: Integers
    """[hook]"""
    by_slot: Integers
    """The hooks, by right child."""
    slot_offsets: Integers
    """[slot + 1]"""


def hook_orders(rules: BinaryRules) -> HookOrders:
    """Owners are in the order of their first hooks, so that memory is read nearly in order."""
    _, firsts, groups = np.unique(rules.hook_parents, return_index=True, return_inverse=True)
    order = np.argsort(firsts)
    owners = rules.hook_parents[firsts[order]], np.argsort(order)[groups]
    arrays = *owners, *group_by(rules.hook_slots, len(rules.rights))
    return HookOrders(*(array.astype(np.int32) for array in arrays))


@inline
def owner_stride(orders: HookOrders) -> int:
    """An odd stride spreads an owner's widths over the sets of the cache."""
    return len(orders.owners) | 1


class Gradients(NamedTuple):
    """As in `Chart`, the last axis of vectors, the lane, is left out below."""

    owners: Floats
    """[width - 1, owner], for the tile at hand."""
    factors: Floats
    """[width - 1, split - 1]: what brings a split's product to its parent's raw scale."""
    rights: Floats
    """As in `Chart`. This and all that follow start at zero."""
    cells: Floats
    """As in `Chart`."""
    siblings: Floats
    """[width - 1, split - 1]: scratch for the right children in one slot."""
    members: Floats
    """[2, member]: scratch for the unary rounds."""
    channels: Floats
    """[channel + 1]: scratch for the counts of one cell."""
    binary: Floats
    """[entry]: expected counts of each lane, less the factor of the rule's weight."""
    unary: Floats
    """[rule]: likewise."""
    unsettled: Floats
    """One vector: the expected count of chains that the unary rounds cut short."""
    reached: Booleans
    """[owner]: whether it has had a gradient in the tile at hand."""
    tags: Floats
    """[sentence, position, tag]: expected counts, less the factor of the tag's score."""
    spans: Floats
    """[sentence, first, last, channel]: expected counts."""
    negligible: float
    """An item with a smaller expected count passes nothing down, which saves work."""


def make_gradients(
    chart: Chart,
    inputs: Inputs,
    orders: HookOrders,
    counts: tuple[int, int, int],
    arena: Arena,
) -> Gradients:
    """`counts` are of the entries of binary rules, of unary rules and of channels."""
    dtype, (entry_count, unary_count, channel_count) = chart.items.dtype, counts
    square = chart.size**2 * LANES
    sizes = [
        (len(orders.owners) | 1) * chart.size * LANES,
        square,
        len(chart.rights),
        len(chart.cells),
    ]
    sizes += [square, 2 * len(chart.rounds), (channel_count + 1) * LANES]
    arrays = arena.divide([*sizes, entry_count * LANES, unary_count * LANES, LANES], dtype)
    for array in arrays[2:]:
        array.fill(0)
    return Gradients._make(
        (
            *arrays,
            np.zeros(len(orders.owners), np.bool_),
            np.zeros_like(inputs.tag_scores),
            np.zeros((chart.sentence_count, chart.size, chart.size, channel_count), dtype),
            1e-10 if dtype == np.float32 else 1e-30,
        )
    )


@inline
def add_to(array: Floats, offset: int, left: Vector, right: Vector) -> None:
    """Adds a product to the vector at an offset."""
    store(array, offset, multiply_add(left, right, load(array, offset)))
