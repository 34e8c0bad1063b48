"""A level's blocks as tiles: for one pair of children's substates, a vector over the parent's.

Training leaves few of those pairs alive, while smoothing spreads each over the parent's substates.
"""

import math
from typing import NamedTuple

import numpy as np

from torchcky.backends.numba.vectors import aligned_empty
from torchcky.errors import InputError
from torchcky.grammar.arrays import Floats, Integers, offsets_of
from torchcky.grammar.projection import Level

NARROW, WIDE = 8, 16


class Tiles(NamedTuple):
    """A panel holds the tiles of one base rule for one vector of the parent's substates."""

    sizes: Integers
    """[symbol]: its substates, padded to one narrow vector or to whole wide ones."""
    columns: Integers
    """[symbol + 1]: see `Level.columns`."""
    rule_panels: Integers
    """[rule + 1]"""
    panels: Integers
    """[panel + 1, 3]: the first tile, the first weight and the first substate of the parent."""
    children: Integers
    """[tile, 2]: the left and right substates."""
    weights: Floats


def make_tiles(rules: Integers, level: Level) -> Tiles:
    lanes = np.where(level.substates <= NARROW, NARROW, WIDE)
    sizes = -(-level.substates // lanes) * lanes
    parent, left, right = level.parts
    most = int(level.substates.max())
    shape = len(rules), -(-most // WIDE), 2 * most, most
    if math.prod(shape) >= 1 << 63:
        raise InputError(f"{most:,} symbols share a label, too many for coarse-to-fine search")
    # By diagonals, so that successive tiles add to different substates of both children.
    keys = np.ravel_multi_index((level.rules, parent // WIDE, left + right, left), shape)
    keys, owners = np.unique(keys, return_inverse=True)
    panel_keys, within = np.divmod(keys, shape[2] * most)
    diagonals, lefts = np.divmod(within, most)
    panel_keys, tile_counts = np.unique(panel_keys, return_counts=True)
    panel_rules, vectors = np.divmod(panel_keys, shape[1])
    starts = offsets_of(np.repeat(lanes[rules[panel_rules, 0]], tile_counts))
    weights = aligned_empty(int(starts[-1]), np.float32)
    weights[:] = 0
    weights[starts.take(owners) + (parent & WIDE - 1)] = level.probabilities
    first_tiles = offsets_of(tile_counts)
    panels = [first_tiles, starts[first_tiles], np.append(vectors * WIDE, 0)]
    return Tiles(
        sizes.astype(np.int32),
        level.columns,
        offsets_of(np.bincount(panel_rules, minlength=len(rules))).astype(np.int32),
        np.stack(panels, axis=1).astype(np.int32),
        np.stack([lefts, diagonals - lefts], axis=1).astype(np.int32),
        weights,
    )
