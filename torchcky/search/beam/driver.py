"""Beam passes over a group of sentences, and reading their trees."""

import numpy as np

from torchcky.backends.cpu.cky.tables import Expansions
from torchcky.backends.cpu.trees import PackedTrees, put_chain, put_node
from torchcky.grammar.arrays import Floats, Integers
from torchcky.jit.compiling import kernel
from torchcky.jit.growing import with_room
from torchcky.search.beam.chart import EDGES, NONE, WORD, BeamChart
from torchcky.search.beam.fill import fill
from torchcky.search.beam.merit import Merit
from torchcky.search.beam.tables import BeamRules

_WIDENINGS = (1.0, 1.6, 3.0)


@kernel
def _read_tree(
    chart: BeamChart, rules: Expansions, root: int, nodes: Integers, count: int
) -> tuple[Integers, int]:
    stack, depth = np.empty(len(chart.offer_heads), np.int64), 1
    stack[0] = root
    while depth:
        depth -= 1
        nodes = with_room(nodes, count + rules.longest_chain)
        if stack[depth] <= WORD:
            count = put_node(nodes, count, WORD - stack[depth], 0)
            continue
        item = chart.items[stack[depth]]
        if item.link:
            count = put_chain(nodes, count, rules, item.symbol, item.right)
            stack[depth], depth = item.left, depth + 1
        elif item.left == NONE:
            count = put_node(nodes, count, item.symbol, 0)
        else:
            count = put_node(nodes, count, item.symbol, 2)
            stack[depth], stack[depth + 1], depth = item.right, item.left, depth + 2
    return nodes, count


@kernel
def parse_group(
    chart: BeamChart,
    rules: BeamRules,
    expansions: Expansions,
    merit: Merit,
    tag_scores: Floats,
    lengths: Integers,
    width: int,
    margin: float,
    edges: Integers,
) -> PackedTrees:
    """A sentence for which the beam finds nothing goes round again with a wider one, twice."""
    nodes, count = np.empty((4 * lengths.sum(), 2), np.int32), np.int64(0)
    offsets, scores = np.zeros(len(lengths) + 1, np.int64), np.full(len(lengths), -np.inf)
    for sentence in range(len(lengths)):
        words = tag_scores[sentence, : lengths[sentence]]
        for factor in _WIDENINGS:
            root = fill(chart, rules, merit, words, int(width * factor**2), margin * factor)
            edges[sentence] += chart.counts[EDGES]
            if root != NONE:
                scores[sentence] = chart.items[root].score
                nodes, count = _read_tree(chart, expansions, root, nodes, count)
                break
        offsets[sentence + 1] = count
    return PackedTrees(nodes, offsets, scores)
