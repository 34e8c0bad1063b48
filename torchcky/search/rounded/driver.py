"""Both passes over one group of at most thirty-two sentences."""

from typing import Any

import numpy as np

from torchcky.backends.cpu.cky import tables
from torchcky.backends.cpu.cky.chart import Inputs, Layout
from torchcky.backends.cpu.cky.driver import ViterbiPass
from torchcky.backends.protocol import Batch, Derivation, as_derivations
from torchcky.grammar.arrays import Floats, offsets_of
from torchcky.grammar.closure import close_unaries
from torchcky.jit.arena import Arena
from torchcky.search.rounded.fill import BOTH, DEAD, fill_costs, round_words
from torchcky.search.rounded.reduction import reduce_grammar
from torchcky.search.rounded.rescoring import Hooks, refine

_NO_MASKS: list[Any] = [np.zeros((0, 0, 0), np.bool_)]
_NO_MASKS += [np.zeros((0,) * axes, np.uint32) for axes in (4, 1, 1, 3, 3, 3)]


def can_round(viterbi: ViterbiPass) -> bool:
    """Costs cannot be negative, and items are counted in 16 bits too."""
    return len(viterbi.grammar.symbols) < DEAD and viterbi.table.weights.max(initial=0) <= 0


class RoundedPass:
    def __init__(self, viterbi: ViterbiPass, scale: float) -> None:
        """`scale` is the number of units of cost to a nat."""
        self._viterbi, self._scale = viterbi, scale
        grammar, rules = viterbi.grammar, viterbi.expansions
        # All trees of a sentence have as many binary rules, so a shift of these changes no order.
        self._shift = float(rules.weights.max(initial=0))
        reduced, columns, later_count = reduce_grammar(grammar)
        costs = self._costs(reduced.binary_weights - self._shift) * np.uint32(BOTH)
        self._symbol_counts = len(reduced.symbols), later_count
        self._binary = tuple(
            tables.binary_rules(reduced, costs, size) for size in self._symbol_counts
        )
        closure = close_unaries(reduced, "viterbi")
        costs = self._costs(closure.weights) * np.uint32(BOTH)
        self._unary, self._tags = tables.unary_rules(reduced, closure, costs), reduced.lexicon.tags
        self._layout = Layout(self._binary[0], self._unary)

        size = len(grammar.symbols)
        parents = np.repeat(np.arange(size), np.diff(rules.offsets))
        runs = 2 * parents + rules.narrow[rules.rights]
        # A parent's rules come heaviest first, so a hook's first rule is its cheapest.
        _, firsts, hooks = np.unique(
            parents * size + rules.rights, return_index=True, return_inverse=True
        )
        order = np.lexsort((firsts[hooks], runs))
        starts = np.flatnonzero(np.diff(hooks[order], prepend=-1))
        heads = order[starts]
        arrays = (
            *(offsets_of(np.bincount(runs[heads], minlength=2 * size)), rules.rights[heads]),
            *(np.append(starts, len(order)), order, rules.lefts[order]),
            *(self._costs(rules.weights[order] - self._shift), self._costs(rules.unary_weights)),
            *(columns, self._unary.member_of[columns]),
        )
        self._hooks = Hooks(*(array.astype(np.int32) for array in arrays))

    def _costs(self, scores: Floats) -> Any:
        return np.minimum(scores * -self._scale, DEAD).astype(np.uint32)

    def bytes(self, sentence_count: int, size: int) -> int:
        return self._layout.bytes((sentence_count + 1) // 2, size)

    def best(self, batch: Batch, arena: Arena) -> list[Derivation]:
        """A sentence has no nodes if it has no parse, or if its costs or forest overflowed."""
        tag_scores = self._viterbi.tag_scores(batch)
        count, size, tag_count = tag_scores.shape
        costs = np.empty(((count + 1) // 2, size, tag_count), np.uint32)
        shifts = (batch.lengths - 1.0) * self._shift
        round_words(tag_scores, self._scale, shifts, costs)
        inputs = Inputs(np.full(len(costs), size, np.int32), self._tags, costs, *_NO_MASKS)
        chart, edges = self._layout.make(inputs, arena), np.zeros(2 * len(costs), np.int64)
        fill_costs(chart, inputs, self._binary, self._symbol_counts, self._unary, edges)
        nodes, offsets, scores = refine(
            *(chart, self._hooks, self._viterbi.expansions, tag_scores),
            batch.lengths.astype(np.int32),
            shifts,
            *(self._scale, self._viterbi.grammar.start, edges),
        )
        return as_derivations(nodes, offsets, scores, edges[:count])
