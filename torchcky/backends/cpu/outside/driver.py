"""Inside scores and expected counts of one group of at most sixteen sentences."""

from functools import partial
from typing import NamedTuple

import numpy as np
from numpy.typing import DTypeLike

from torchcky.backends.cpu.cky.chart import Chart, Inputs
from torchcky.backends.cpu.cky.driver import Pass
from torchcky.backends.cpu.cky.inside import Scales, fill_inside, make_scales
from torchcky.backends.cpu.cky.semirings import Inside
from torchcky.backends.cpu.outside.fill import fill_outside
from torchcky.backends.cpu.outside.gradients import Gradients, hook_orders, make_gradients
from torchcky.backends.cpu.outside.tally import tally
from torchcky.backends.protocol import Batch
from torchcky.grammar.arrays import Booleans, Floats
from torchcky.grammar.cycles import Semiring
from torchcky.grammar.grammar import Grammar
from torchcky.jit.arena import Arena
from torchcky.jit.vectors import LANES


class InsideChart(NamedTuple):
    chart: Chart
    inputs: Inputs
    scales: Scales
    word_shifts: Floats
    """[sentence, position]: what was taken off each word's log scores."""


class InsidePass(Pass):
    """Gives fields of `Expectations`, and for each sentence whether floats had the range for it."""

    semiring: Semiring = "inside"

    def __init__(self, grammar: Grammar, dtype: DTypeLike, unrolled: bool) -> None:
        finite = grammar.binary_weights[grammar.binary_weights > -np.inf]
        self.rule_shift = float(finite.max()) if len(finite) else 0.0
        super().__init__(grammar, dtype, unrolled)
        self.floor, self._tolerance = (1e-30, 1e-4) if dtype == np.float32 else (1e-280, 1e-11)
        self._orders = hook_orders(self.binary)
        self._triples = np.array(grammar.binary, np.int32, order="C")
        self._unary_pairs = np.array(grammar.unary, np.int32, order="C")

    def _convert(self, scores: Floats) -> Floats:
        with np.errstate(all="ignore"):
            return np.ascontiguousarray(np.exp(scores), self.dtype)

    def bytes(self, sentence_count: int, size: int) -> int:
        vectors = len(self.binary.lefts) + 2 * size**2
        return 3 * super().bytes(sentence_count, size) // 2 + vectors * LANES * self.dtype.itemsize

    def fill(self, batch: Batch, arena: Arena, floor: float) -> InsideChart:
        """A lower bound on each item if `floor` is 0, and an upper one if it is `self.floor`."""
        tag_scores = self.tag_scores(batch)
        shifts = tag_scores.max(axis=2, initial=-np.inf)
        shifts[~np.isfinite(shifts)] = 0
        inputs = self.inputs(batch, tag_scores - shifts[..., None])
        chart = self.sizes.make(inputs, arena)
        scales = make_scales(chart)
        fill_inside(Inside(floor), chart, inputs, self.binary, self.unary, scales)
        return InsideChart(chart, inputs, scales, shifts)

    def log_partition(self, filled: InsideChart) -> Floats:
        lengths = filled.inputs.lengths
        rows = np.arange(len(lengths))
        shifts = filled.word_shifts.cumsum(axis=1)[rows, lengths - 1]
        shifts += filled.scales.exponents[lengths - 1, rows] * np.log(2)
        with np.errstate(all="ignore"):
            roots = np.log(self._roots(filled.chart, lengths).astype(np.float64))
        return roots + shifts + (lengths - 1) * self.rule_shift

    def inside(self, batch: Batch, arena: Arena) -> tuple[dict[str, Floats], Booleans]:
        upper = self.log_partition(self.fill(batch, arena, self.floor))
        lower = self.log_partition(self.fill(batch, arena, 0.0))
        with np.errstate(invalid="ignore"):
            return {"log_partition": lower}, abs(upper - lower) < self._tolerance

    def span_scales(self, filled: InsideChart) -> Floats:
        """[sentence, first, last]: the log of what a span's items are in units of."""
        size, count = filled.chart.size, filled.chart.sentence_count
        first, last = np.triu_indices(size)
        spans = first * count + np.arange(count)[:, None]
        ends = np.pad(filled.word_shifts.cumsum(axis=1), ((0, 0), (1, 0)))
        scales = np.zeros((count, size, size))
        scales[:, first, last] = ends[:, last + 1] - ends[:, first]
        scales[:, first, last] += (last - first) * self.rule_shift
        scales[:, first, last] += filled.scales.exponents[last - first, spans] * np.log(2)
        return scales

    def chart(self, batch: Batch, arena: Arena) -> Floats:
        """Items that underflow are missing."""
        filled = self.fill(batch, arena, 0.0)
        with np.errstate(all="ignore"):
            scores = np.log(self._unpack(filled.chart, filled.inputs, 0.0))
        scores += self.span_scales(filled)[..., None]
        return scores

    def expectations(self, batch: Batch, arena: Arena) -> tuple[dict[str, Floats], Booleans]:
        grammar, filled = self.grammar, self.fill(batch, arena, self.floor)
        chart, inputs = filled.chart, filled.inputs
        gradients = make_gradients(
            chart,
            inputs,
            arena.annex,
            owners=len(self._orders.owners),
            entries=len(self.binary.lefts),
            unary_rules=len(grammar.unary),
            labels=label_count_of(batch),
        )
        fill_outside(
            Inside(self.floor), chart, inputs, self.binary, self._orders, self.unary,
            self._unary_pairs, filled.scales, gradients, grammar.start,
        )  # fmt: skip
        with np.errstate(all="ignore"):
            tags = gradients.tags * inputs.tag_scores
            binary, unary, imbalance = self._rule_counts(gradients, tags)
            unsettled = gradients.unsettled.reshape(-1, len(tags)).sum(axis=0)
            # Trees that rest on the floor have no tag under some word.
            missing = abs(tags.sum(axis=2) - (np.arange(chart.size) < batch.lengths[:, None]))
        total = self.log_partition(filled)
        counts = {"binary": binary, "unary": unary, "tags": tags, "spans": gradients.spans}
        certain = np.isfinite(total) & (missing < self._tolerance).all(axis=1)
        certain &= (unsettled < self._tolerance) & (imbalance < self._tolerance * chart.size)
        return {"log_partition": total, **counts}, certain

    def _rule_counts(self, gradients: Gradients, tags: Floats) -> tuple[Floats, Floats, Floats]:
        """Binary and unary counts [sentence, rule], and a check [sentence] that should be 0.

        That is the most by which any symbol is rewritten more or less often than it is produced.
        """
        grammar, pairs = self.grammar, self._unary_pairs
        binary = np.zeros((len(tags), len(grammar.binary)), self.dtype)
        unary = np.zeros((len(tags), len(pairs)), self.dtype)
        balances = np.zeros((len(grammar.symbols), len(tags)))
        balances[grammar.lexicon.tags] = tags.sum(axis=1).T
        balances[grammar.start] -= 1
        add = partial(tally, negligible=gradients.negligible, balances=balances)
        add(gradients.binary, self.binary.weights, self.binary.rules, self._triples, counts=binary)
        weights, rules = self._convert(grammar.unary_weights), np.arange(len(pairs), dtype=np.int32)
        add(gradients.unary, weights, rules, pairs, counts=unary)
        return binary, unary, abs(balances).max(axis=0)


def label_count_of(batch: Batch) -> int:
    if batch.symbol_labels is None:
        return 0
    scores = batch.span_scores
    return int(batch.symbol_labels.max(initial=-1) + 1 if scores is None else scores.shape[-1])
