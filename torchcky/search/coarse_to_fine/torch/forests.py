"""Cutting a batch of forests by sentence, and putting it together again."""

from collections.abc import Sequence

import numpy as np

from torchcky.grammar.arrays import Integers, offsets_of
from torchcky.jit.records import Records
from torchcky.search.coarse_to_fine.forest import NO_ITEM, Forest, Words


def some_words(words: Words, rows: slice) -> Words:
    offsets = words.offsets[rows.start : rows.stop + 1]
    return Words(offsets - offsets[0], words.scores[offsets[0] : offsets[-1]])


def some_forests(forest: Forest, rows: slice) -> Forest:
    roots = forest.roots[rows.start : rows.stop + 1]
    offsets = forest.offsets[roots[0] : roots[-1] + 1]
    edges = _renumbered(forest.edges[offsets[0] : offsets[-1]], -int(roots[0]))
    return Forest(roots - roots[0], forest.items[roots[0] : roots[-1]], offsets - offsets[0], edges)


def join_forests(forests: Sequence[Forest]) -> Forest:
    if len(forests) == 1:
        return forests[0]
    shifts = offsets_of(np.array([len(forest.items) for forest in forests[:-1]])).tolist()
    return Forest(
        _joined_offsets([forest.roots for forest in forests]),
        np.concatenate([forest.items for forest in forests]),
        _joined_offsets([forest.offsets for forest in forests]),
        np.concatenate(list(map(_renumbered, [forest.edges for forest in forests], shifts))),
    )


def _joined_offsets(parts: list[Integers]) -> Integers:
    return offsets_of(np.concatenate([np.diff(offsets) for offsets in parts])).astype(np.int32)


def _renumbered(edges: Records, shift: int) -> Records:
    if shift:
        edges = edges.copy()
        for side in (edges["left"], edges["right"]):
            side[side != NO_ITEM] += shift
    return edges
