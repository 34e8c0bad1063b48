"""A level's blocks as tiles: for one pair of children's substates, a vector over the parent's.

Training leaves few of those pairs alive, while smoothing spreads each over the parent's substates.
"""

from typing import NamedTuple

import numpy as np

from torchcky.grammar.arrays import Floats, Integers, expand_runs, offsets_of
from torchcky.grammar.latent.projection import Level
from torchcky.jit.records import Records, make_records
from torchcky.jit.vectors import aligned_empty

NARROW, WIDE = 8, 16


class Tiles(NamedTuple):
    """A panel holds the tiles of one base rule for one vector of the parent's substates."""

    sizes: Integers
    """[symbol]: its substates, padded to one narrow vector or to whole wide ones."""
    columns: Integers
    """[symbol + 1]: see `Level.columns`."""
    rule_panels: Integers
    """[rule + 1]"""
    panels: Records
    """[panel + 1]: its first `tile`, its first `weight`, and its first `substate` of the parent."""
    children: Records
    """[tile]: the `left` and `right` substates."""
    weights: Floats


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
    lanes = np.where(level.substates <= NARROW, NARROW, WIDE)
    vectors = -(-level.substates // lanes)
    # First every panel that could be, with a place for every tile that it could hold.
    panel_rules, panel_vectors = expand_runs(np.zeros(len(rules), int), vectors[rules[:, 0]])
    _, lefts, rights = np.append(level.substates, 1).astype(np.int64)[rules[panel_rules].T]
    bounds, (parent, left, right) = offsets_of(lefts * rights), level.parts
    panel = offsets_of(vectors[rules[:, 0]]).take(level.rules) + parent // WIDE
    places = bounds.take(panel) + left * rights.take(panel) + right
    places, owners = _distinct(places, bounds[-1])

    counts = np.diff(np.searchsorted(places, bounds))
    left, right = np.divmod(places - bounds[:-1].repeat(counts), rights.repeat(counts))
    starts = offsets_of(lanes[rules[panel_rules, 0]].repeat(counts))
    weights = aligned_empty(int(starts[-1]), np.float32)
    weights[:] = 0
    weights[starts.take(owners) + (parent & WIDE - 1)] = level.probabilities
    used = np.flatnonzero(counts)
    first_tiles = offsets_of(counts[used])
    first_substates = np.append(panel_vectors[used] * WIDE, 0)
    return Tiles(
        (vectors * lanes).astype(np.int32),
        level.columns,
        offsets_of(np.bincount(panel_rules[used], minlength=len(rules))).astype(np.int32),
        make_records(tile=first_tiles, weight=starts[first_tiles], substate=first_substates),
        make_records(left=left, right=right),
        weights,
    )
