"""Pruned passes over one group of at most sixteen sentences: from a `Batch` to plain arrays."""

import numpy as np

from torchcky.backends.cpu.cky.driver import ViterbiPass
from torchcky.backends.protocol import Batch, Derivation, as_derivations
from torchcky.grammar.arrays import Floats, Integers
from torchcky.jit.arena import Arena
from torchcky.jit.vectors import LANES, aligned_empty
from torchcky.search.bounded.chart import chart_bytes, make_chart
from torchcky.search.bounded.fill import LOOKAHEAD, Pruning, fill_suffixes, parse_group
from torchcky.search.bounded.prefixes import Prefixes, fill_prefixes
from torchcky.search.bounded.tables import Rules


def group_bytes(viterbi: ViterbiPass, rules: Rules, sentence_count: int, size: int) -> int:
    bounds = 4 * LANES * (3 * rules.symbol_count + 2 * size * len(rules.slot_hooks))
    return chart_bytes(rules, viterbi.layout.columns, size) + bounds


class Group:
    """Some sentences with the relaxation's forward pass done, ready for any number of passes."""

    def __init__(
        self, viterbi: ViterbiPass, rules: Rules, whole: Batch, rows: Integers, arena: Arena
    ) -> None:
        self._viterbi, self.rules, self.rows, batch = viterbi, rules, rows, whole.select(rows)
        self.tag_scores = viterbi.tag_scores(batch)
        self.inputs = viterbi.inputs(batch, self.tag_scores)
        count, size, tag_count = self.tag_scores.shape
        self._chart = make_chart(rules, viterbi.layout.columns, size, arena)

        words = np.full((size, tag_count, LANES), -np.inf, np.float32)
        words[..., :count] = self.inputs.tag_scores.transpose(1, 2, 0)
        shapes = (size, len(rules.slot_hooks) - 1, LANES), (size, LANES), (LANES,)
        prefixes = Prefixes(*(np.empty(shape, np.float32) for shape in shapes))
        scratch = aligned_empty(3 * rules.symbol_count * LANES, np.float32)
        fill_prefixes(rules, words, self.inputs.lengths, scratch, prefixes)
        self._calls = prefixes.calls[..., :count].transpose(2, 0, 1).copy()
        self.entries: Floats = prefixes.entries[:, :count].T.copy()
        """[sentence, first word]: a bound on all that comes before an item."""
        self.totals: Floats = prefixes.totals[:count]
        """[sentence]: a bound on the best tree."""

    def parse(
        self,
        floors: Floats,
        order: int = LOOKAHEAD,
        context: Floats | None = None,
    ) -> list[Derivation]:
        """One pass under a `Pruning`. Where `edges` is `OVERFLOW`, the pass was given up."""
        if context is None:
            context = np.zeros((1, 1, self.rules.symbol_count), np.float32)
        pruning = Pruning(order, floors.astype(np.float32), self._calls, self.entries, context)
        found = parse_group(
            *(self._chart, self.rules, self.inputs, pruning),
            *(self._viterbi.expansions, self._viterbi.unary, self.tag_scores),
        )
        return as_derivations(*found)

    def suffixes(self, sentence: int) -> Floats:
        """[last word, symbol]: a bound on all that follows an item, made without parsing.

        It does not hold for a symbol that only has words: those are never pruned.
        """
        words = self.inputs.tag_scores[sentence, : self.inputs.lengths[sentence]]
        after = np.empty((len(words), self.rules.symbol_count), np.float32)
        fill_suffixes(self._chart, self.rules, words, self._calls[sentence], after)
        return after
