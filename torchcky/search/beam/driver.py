"""Beam passes over a group of sentences: from a `Batch` to trees."""

import numpy as np

from torchcky.backends.protocol import Derivation, as_derivations
from torchcky.grammar.arrays import Floats, Integers
from torchcky.jit.compiling import kernel
from torchcky.jit.growing import with_room
from torchcky.search.beam.chart import EDGES, NONE, WORD, BeamChart, make_chart
from torchcky.search.beam.fill import fill
from torchcky.search.beam.merit import Merit
from torchcky.search.beam.tables import Rules

_WIDENINGS = (1.0, 1.6, 3.0)


@kernel
def _read_tree(
    chart: BeamChart, rules: Rules, root: int, nodes: Integers, count: int
) -> tuple[Integers, int]:
    stack, depth = np.empty(len(chart.offer_heads), np.int64), 1
    stack[0] = root
    while depth:
        depth -= 1
        nodes = with_room(nodes, count + 1)
        if stack[depth] <= WORD:
            nodes[count, 0], nodes[count, 1], count = WORD - stack[depth], 0, count + 1
            continue
        item = chart.items[stack[depth]]
        arity = 1 if item.link else 0 if item.left == NONE else 2
        nodes[count, 0], nodes[count, 1], count = item.symbol, arity, count + 1
        if arity == 1:
            for link in range(rules.path_offsets[item.right], rules.path_offsets[item.right + 1]):
                nodes = with_room(nodes, count + 1)
                nodes[count, 0], nodes[count, 1], count = rules.path_symbols[link], 1, count + 1
        elif arity == 2:
            stack[depth], depth = item.right, depth + 1
        if arity:
            stack[depth], depth = item.left, depth + 1
    return nodes, count


@kernel
def _parse(
    chart: BeamChart,
    rules: Rules,
    merit: Merit,
    tag_scores: Floats,
    lengths: Integers,
    width: int,
    margin: float,
) -> tuple[Integers, Integers, Floats, Integers]:
    nodes, count = np.empty((4 * lengths.sum(), 2), np.int32), np.int64(0)
    offsets, edges = np.zeros(len(lengths) + 1, np.int64), np.zeros(len(lengths), np.int64)
    scores = np.full(len(lengths), -np.inf)
    for sentence in range(len(lengths)):
        words = tag_scores[sentence, : lengths[sentence]]
        for factor in _WIDENINGS:
            root = fill(chart, rules, merit, words, int(width * factor**2), margin * factor)
            edges[sentence] += chart.counts[EDGES]
            if root != NONE:
                scores[sentence] = chart.items[root].score
                nodes, count = _read_tree(chart, rules, root, nodes, count)
                break
        offsets[sentence + 1] = count
    return nodes, offsets, scores, edges


def beam_trees(
    rules: Rules, merit: Merit, tag_scores: Floats, lengths: Integers, width: int, margin: float
) -> list[Derivation]:
    """A sentence for which the beam finds nothing goes round again with a wider one, twice."""
    chart, width = make_chart(merit, tag_scores.shape[1]), min(width, len(merit.families))
    return as_derivations(
        *_parse(chart, rules, merit, tag_scores, lengths.astype(np.int64), width, float(margin))
    )
