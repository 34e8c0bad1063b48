"""An answer for a sentence with no parse: the fewest constituents that cover it, then the best."""

from functools import partial

import numpy as np

from torchcky.backends.cpu.backend import NumbaBackend
from torchcky.backends.cpu.cky.chart import Chart, item_at, place_of
from torchcky.backends.cpu.cky.driver import ViterbiPass
from torchcky.backends.protocol import Batch, Derivation
from torchcky.grammar.arrays import Integers
from torchcky.jit.arena import Arena
from torchcky.jit.compiling import kernel
from torchcky.search.rendering import Labelling

_UNTAGGED = -1


@kernel
def _cover(chart: Chart, sentence: int, size: int, visible: Integers) -> Integers:
    """[end, 2]: the first word and the symbol of the last fragment of the words before `end`."""
    choices, costs = np.zeros((size + 1, 2), np.int64), np.zeros((size + 1, 2))
    for end in range(1, size + 1):
        # An untagged word costs more than any fragment.
        fewest, lowest = costs[end - 1, 0] + 1.5, costs[end - 1, 1]
        choices[end, 0], choices[end, 1] = end - 1, _UNTAGGED
        for first in range(end):
            place, count = place_of(chart, sentence, first, end - first), costs[first, 0] + 1
            for symbol in visible:
                cost = costs[first, 1] - item_at(chart, place, symbol)
                if cost < np.inf and (count < fewest or (count == fewest and cost < lowest)):
                    fewest, lowest = count, cost
                    choices[end, 0], choices[end, 1] = first, symbol
        costs[end, 0], costs[end, 1] = fewest, lowest
    return choices


def _join(
    viterbi: ViterbiPass, labelling: Labelling, batch: Batch, arena: Arena
) -> list[Derivation]:
    filled, found = viterbi.fill(batch, arena), []
    visible = np.flatnonzero(viterbi.grammar.label_indices >= 0)
    for sentence, end in enumerate(batch.lengths.tolist()):
        choices, pieces = _cover(filled.chart, sentence, end, visible).tolist(), []
        while end:
            first, symbol = choices[end]
            if symbol == _UNTAGGED:
                pieces.append(np.array([[labelling.untagged, 0]]))
            else:
                goal = np.array([[sentence, first, end - first, symbol]])
                pieces.append(viterbi.trace(filled, goal)[0].nodes)
            end = first
        nodes = labelling.under_root(pieces[::-1])
        found.append(Derivation(nodes, -np.inf, int(filled.edges[sentence])))
    return found


def best_fragments(backend: NumbaBackend, labelling: Labelling, batch: Batch) -> list[Derivation]:
    viterbi = backend.viterbi_pass(batch)
    return backend.scheduler.run_each(batch, viterbi.bytes, partial(_join, viterbi, labelling))
