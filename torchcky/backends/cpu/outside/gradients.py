"""The memory of the outside pass.

A *gradient* here is that of the log partition by a stored (scaled) value, so a gradient times its
value is an expected count.
"""

from typing import NamedTuple

import numpy as np

from torchcky.backends.cpu.cky.chart import Chart, Inputs, allocate, odd
from torchcky.backends.cpu.cky.tables import BinaryRules, as_indices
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
    by_slot, slot_offsets = group_by(rules.hook_slots, len(rules.rights))
    owners, owner_of = rules.hook_parents[firsts[order]], np.argsort(order)[groups]
    return HookOrders(
        **as_indices(owners=owners, owner_of=owner_of, by_slot=by_slot, slot_offsets=slot_offsets)
    )


class Gradients(NamedTuple):
    """As in `Chart`, the last axis of vectors, the lane, is left out below."""

    owner_stride: int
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
    labels: Floats
    """[label + 1]: scratch for the counts of one cell."""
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
    """[sentence, first, last, label]: expected counts."""
    negligible: float
    """An item with a smaller expected count passes nothing down, which saves work."""


def make_gradients(
    chart: Chart,
    inputs: Inputs,
    arena: Arena,
    *,
    owners: int,
    entries: int,
    unary_rules: int,
    labels: int,
) -> Gradients:
    """The keywords say how many there are of each."""
    dtype, size = chart.items.dtype, chart.size
    written_first = {"owners": odd(owners) * size, "factors": size**2}
    summed = {
        "rights": len(chart.rights) // LANES,
        "cells": 2 * chart.columns,
        "siblings": size**2,
        "members": 2 * len(chart.members) // LANES,
        "labels": labels + 1,
        "binary": entries,
        "unary": unary_rules,
        "unsettled": 1,
    }
    arrays = allocate(arena, written_first | summed, dtype)
    for name in summed:
        arrays[name].fill(0)
    return Gradients(
        owner_stride=odd(owners),
        reached=np.zeros(owners, np.bool_),
        tags=np.zeros_like(inputs.tag_scores),
        spans=np.zeros((chart.sentence_count, size, size, labels), dtype),
        negligible=1e-10 if dtype == np.float32 else 1e-30,
        **arrays,
    )


@inline
def add_to(array: Floats, offset: int, left: Vector, right: Vector) -> None:
    """Adds a product to the vector at an offset."""
    store(array, offset, multiply_add(left, right, load(array, offset)))
