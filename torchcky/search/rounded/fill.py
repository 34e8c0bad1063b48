"""The first pass: the grammar loop over 16-bit costs, which fit twice as many to a vector.

A cost is a negated log weight, scaled and rounded down, and sums saturate. So an item's cost is
never above its true one.
"""

import numpy as np

from torchcky.backends.cpu.cky import steps
from torchcky.backends.cpu.cky.chart import Chart, Inputs, widest_of
from torchcky.backends.cpu.cky.semirings import Costs
from torchcky.backends.cpu.cky.tables import BinaryRules
from torchcky.grammar.arrays import Floats, Integers
from torchcky.jit.compiling import lean_kernel
from torchcky.jit.vectors import finish_stores
from torchcky.search.rounded import cells
from torchcky.search.rounded.chains import Chains, apply_chains
from torchcky.search.rounded.completing import complete
from torchcky.search.rounded.folding import fold
from torchcky.search.rounded.tables import DEAD, TileRules


@lean_kernel
def round_words(tag_scores: Floats, scale: float, shifts: Floats, costs: Integers) -> None:
    """Sets `costs` [pair, position, tag], each against the best tag of its word.

    `shifts` [sentence] gains those best scores. A lone last sentence is paired with a dead one.
    """
    for sentence in range(2 * len(costs)):
        for position in range(costs.shape[1]):
            words = tag_scores[min(sentence, len(shifts) - 1), position]
            best, pair = -np.inf, costs[sentence >> 1, position]
            for tag in range(len(words) if sentence < len(shifts) else 0):
                best = max(best, words[tag])
            for tag in range(len(words)):
                cost = int(min((best - words[tag]) * scale, DEAD)) if best > -np.inf else DEAD
                pair[tag] = pair[tag] | cost << 16 if sentence & 1 else cost
            if best > -np.inf:
                shifts[sentence] += best


@lean_kernel
def fill_costs(
    chart: Chart,
    inputs: Inputs,
    loop: BinaryRules,
    first: TileRules,
    later: TileRules,
    chains: Chains,
    edges: Integers,
) -> None:
    """Each sentence of `chart` and `inputs` is a pair; `edges` has a count for each of the two.

    A cell of one word holds only the shared symbols.
    """
    semiring = Costs(cells.NOTHING, 0)
    for tile in range(len(chart.tile_offsets) - 2, -1, -1):
        rules, widest = later if tile else first, widest_of(chart, tile)
        cell = cells.begin(chart, rules, tile, 1)
        steps.put_words(chart, inputs, tile)
        for width in range(1, widest + 1):
            if width > 1:
                cell = complete(chart, loop, rules.completions, tile, width, cell)
            apply_chains(chart, chains, cell.at_hand, width)
            steps.offer_rights(semiring, chart, loop, tile, width)
            cells.keep(chart, rules, tile, width, cell, edges)
            if width < widest:
                wider = cells.begin(chart, rules, tile, width + 1)
                cell = fold(chart, loop, rules.folds, tile, width, wider)
    finish_stores()
