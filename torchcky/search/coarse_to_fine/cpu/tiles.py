"""A level's blocks as tiles: for one pair of children's substates, eight of the parent's.

Training leaves few of those pairs alive, while smoothing spreads each over the parent's substates.
"""

from typing import NamedTuple

import numpy as np

from torchcky.grammar.arrays import Floats, Integers, expand_runs, offsets_of
from torchcky.grammar.latent.projection import Level
from torchcky.jit.records import Records, make_records

SIDE = 8
"""The substates of a tile, and the edges that are weighed at once."""


class Tiles(NamedTuple):
    """A panel holds the tiles of one base rule for the same substates of the parent."""

    sizes: Integers
    """[symbol]: its substates, padded to whole tiles."""
    columns: Integers
    """[symbol + 1]: see `Level.columns`."""
    rule_panels: Integers
    """[rule + 1]"""
    panels: Records
    """[panel + 1]: its first `tile`, and its first `substate` of the parent."""
    children: Records
    """[tile]: the `left` and `right` substates."""
    weights: Floats
    """[tile, 8]"""


def _distinct(keys: Integers, bound: int) -> tuple[Integers, Integers]:
    """As `np.unique` with the inverse, but without sorting where a table of all keys is small."""
    if bound > 16 * len(keys):
        return np.unique(keys, return_inverse=True)
    present, numbers = np.zeros(bound, bool), np.empty(bound, np.int32)
    present[keys] = True
    distinct = np.flatnonzero(present)
    numbers[distinct] = np.arange(len(distinct), dtype=np.int32)
    return distinct, numbers.take(keys)


def make_tiles(rules: Integers, level: Level) -> Tiles:
    """Tiles go by diagonals, as one that shared a child with the last would have to wait for it."""
    vectors = -(-level.substates // SIDE)
    # First every panel that could be, with a place for every tile that it could hold.
    panel_rules, panel_vectors = expand_runs(np.zeros(len(rules), int), vectors[rules[:, 0]])
    _, lefts, rights = np.append(level.substates, 1).astype(np.int32)[rules[panel_rules].T]
    bounds, (parent, left, right) = offsets_of(lefts.astype(np.int64) * rights), level.parts
    panel = offsets_of(vectors[rules[:, 0]]).take(level.rules) + parent // SIDE
    diagonal = (left + right) % rights.take(panel)
    places = bounds.take(panel) + diagonal * lefts.take(panel) + left
    places, owners = _distinct(places, bounds[-1])

    children = np.empty(len(places), [("left", np.int32), ("right", np.int32)])
    children["left"][owners], children["right"][owners] = left, right
    weights = np.zeros(len(places) * SIDE, np.float32)
    weights[owners * SIDE + (parent & SIDE - 1)] = level.probabilities
    counts = np.diff(np.searchsorted(places, bounds))
    used = np.flatnonzero(counts)
    first_substates = np.append(panel_vectors[used] * SIDE, 0)
    return Tiles(
        (vectors * SIDE).astype(np.int32),
        level.columns,
        offsets_of(np.bincount(panel_rules[used], minlength=len(rules))).astype(np.int32),
        make_records(tile=offsets_of(counts[used]), substate=first_substates),
        children,
        weights,
    )
