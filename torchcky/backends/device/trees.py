"""The compact form in which best trees leave a device.

It is [sentence, place, field]. The places are the 2n - 1 spans of a binary tree in preorder, so the
left child of a span at place p is at p + 1, and its right child at p + 2 * the left child's width.
The fields are the chart row at the top of the span, its reach (see `spans`), its width, and the
links that lead from that row down to the first layer, padded with `NO_LINK`.
"""

import numpy as np

from torchcky.backends.device.tables import Tables
from torchcky.backends.protocol import Derivation, as_derivations
from torchcky.grammar.arrays import Floats, Integers, expand_runs, offsets_of

ROW, REACH, WIDTH, LINKS = range(4)
NO_LINK = -1


def expand_trees(
    trees: Integers, scores: Floats, edges: Integers, lengths: Integers, tables: Tables
) -> list[Derivation]:
    place_counts = np.where(scores > -np.inf, 2 * lengths - 1, 0)
    places = trees[np.arange(trees.shape[1]) < place_counts[:, None]]
    links = places[:, LINKS:]
    link_sizes = np.append(np.diff(tables.link_offsets), 0)[links]
    node_offsets = offsets_of(1 + link_sizes.sum(axis=1))
    _, chain_items = expand_runs(tables.link_offsets[links].ravel(), link_sizes.ravel())

    nodes = np.ones((node_offsets[-1], 2), np.int32)
    below_top = np.ones(len(nodes), np.bool_)
    below_top[node_offsets[:-1]] = False
    nodes[~below_top, 0] = tables.row_symbols[places[:, ROW]]
    nodes[below_top, 0] = tables.link_symbols[chain_items]
    nodes[node_offsets[1:] - 1, 1] = np.where(places[:, WIDTH] > 1, 2, 0)
    return as_derivations(nodes, node_offsets[offsets_of(place_counts)], scores, edges)
