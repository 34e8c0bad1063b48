"""A level's blocks as tiles: for one pair of children's substates, a vector over the parent's.

Training leaves few of those pairs alive, while smoothing spreads each over the parent's substates.
"""

from typing import NamedTuple

import numpy as np

from torchcky.backends.numba.vectors import aligned_empty
from torchcky.grammar.arrays import Floats, Integers, offsets_of
from torchcky.grammar.projection import Level

NARROW, MEDIUM, WIDE = 4, 8, 16


class Tiles(NamedTuple):
    """A panel holds the tiles of one base rule for one vector of the parent's substates."""

    sizes: Integers
    """[symbol]: its substates, padded to one narrow or medium vector or to several wide ones."""
    columns: Integers
    """[symbol + 1]: see `Level.columns`."""
    rule_panels: Integers
    """[rule + 1]"""
    panels: Integers
    """[panel + 1, 3]: the first tile, the first weight and the first substate of the parent."""
    children: Integers
    """[tile, 2]: the left and right substates."""
    weights: Floats


def make_tiles(level: Level, rules: Integers) -> Tiles:
    lanes = np.select(
        [level.substates <= NARROW, level.substates <= MEDIUM], [NARROW, MEDIUM], WIDE
    )
    sizes = -(-level.substates // lanes) * lanes
    parent, left, right = level.parts
    bits = int(level.substates.max()).bit_length()
    # By diagonals, so that successive tiles add to different substates of both children.
    keys = (level.rules.astype(np.int64) << bits | parent // WIDE) << bits + 1 | left + right
    keys, owners = np.unique(keys << bits | left, return_inverse=True)
    lefts, diagonals = keys & (1 << bits) - 1, keys >> bits & (2 << bits) - 1
    panel_keys, tile_counts = np.unique(keys >> 2 * bits + 1, return_counts=True)
    panel_rules, vectors = panel_keys >> bits, panel_keys & (1 << bits) - 1
    starts = offsets_of(np.repeat(lanes[rules[panel_rules, 0]], tile_counts))
    weights = aligned_empty(int(starts[-1]), np.float32)
    weights[:] = 0
    weights[starts[owners] + parent % WIDE] = level.probabilities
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
