"""Whole passes over one group of at most sixteen sentences: from a `Batch` to plain arrays."""

from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import DTypeLike

from torchcky.backends.cpu.cky import tables
from torchcky.backends.cpu.cky.chart import Chart, Inputs, Layout
from torchcky.backends.cpu.cky.fill import fill, unpack
from torchcky.backends.cpu.cky.semirings import Modular, Viterbi
from torchcky.backends.cpu.cky.trace import trace
from torchcky.backends.cpu.kbest.candidates import Problem
from torchcky.backends.cpu.kbest.derivations import rank
from torchcky.backends.protocol import Batch, Derivation, as_derivations
from torchcky.grammar.arrays import Floats, Integers
from torchcky.grammar.closure import close_unaries, unroll_unaries
from torchcky.grammar.cycles import Semiring
from torchcky.grammar.grammar import Grammar
from torchcky.jit.arena import Arena
from torchcky.jit.vectors import LANES


class Pass:
    """A grammar's tables in one semiring and precision. `gated` is for batches with span scores."""

    semiring: Semiring = "viterbi"

    def __init__(self, grammar: Grammar, dtype: DTypeLike, gated: bool) -> None:
        self.grammar, self.dtype = grammar, np.dtype(dtype)
        self.table = (unroll_unaries if gated else close_unaries)(grammar, self.semiring)
        self.binary = tables.binary_rules(grammar, self._convert(self._binary_weights()))
        self.unary = tables.unary_rules(grammar, self.table, self._convert(self.table.weights))
        self.layout = Layout(self.binary, self.unary)

    def _binary_weights(self) -> Floats:
        return self.grammar.binary_weights

    def _convert(self, scores: Floats) -> Floats:
        """From logs to the semiring."""
        return np.ascontiguousarray(scores, self.dtype)

    def bytes(self, sentence_count: int, size: int) -> int:
        """The memory that a group needs."""
        return self.layout.bytes(sentence_count, size)

    def tag_scores(self, batch: Batch) -> Floats:
        if batch.tag_scores is None:
            return self.grammar.lexicon.scores(batch.entries)
        padding = np.arange(batch.tag_scores.shape[1]) >= batch.lengths[:, None]
        return np.where(padding[..., None], -np.inf, batch.tag_scores).astype(np.float64, order="C")

    def inputs(self, batch: Batch, tag_scores: Floats) -> Inputs:
        def given(array: Any, axes: int, dtype: DTypeLike) -> Any:
            return (
                np.zeros((0,) * axes, dtype) if array is None else np.array(array, dtype, order="C")
            )

        def bound(name: str, axes: int) -> Floats:
            array = getattr(batch.threshold, name, None)
            return given(None, axes, self.dtype) if array is None else self._bound(array)

        span_scores = np.zeros((0,) * 4) if batch.span_scores is None else batch.span_scores
        return Inputs(
            given(batch.lengths, 1, np.int32),
            given(self.grammar.lexicon.tags, 1, np.int32),
            self._convert(tag_scores),
            given(batch.span_mask, 3, np.bool_),
            self._convert(span_scores),
            given(batch.symbol_labels, 1, np.int32),
            *(bound("floors", 1), bound("before", 3), bound("after", 3), bound("context", 3)),
        )

    def _bound(self, array: Floats) -> Floats:
        return np.ascontiguousarray(array, self.dtype)

    def _roots(self, chart: Chart, lengths: Integers) -> Floats:
        cells = chart.items.reshape(-1, chart.columns, LANES)
        return cells[lengths - 1, self.grammar.start, np.arange(len(lengths))]

    def _unpack(self, chart: Chart, inputs: Inputs, zero: float) -> Floats:
        shape = chart.sentence_count, chart.size, chart.size, chart.symbol_count
        scores = np.full(shape, zero, self.dtype)
        unpack(chart, inputs.lengths, scores)
        return scores


class ViterbiChart(NamedTuple):
    chart: Chart
    inputs: Inputs
    tag_scores: Floats
    """[sentence, position, tag], in float64."""
    edges: Integers
    """[sentence]"""


class ViterbiPass(Pass):
    @cached_property
    def expansions(self) -> tables.Expansions:
        return tables.expansions(self.grammar, self.table)

    def fill(self, batch: Batch, arena: Arena) -> ViterbiChart:
        tag_scores = self.tag_scores(batch)
        inputs = self.inputs(batch, tag_scores)
        chart, edges = self.layout.make(inputs, arena), np.zeros(len(batch.lengths), np.int64)
        fill(Viterbi(), chart, inputs, self.binary, self.unary, edges)
        return ViterbiChart(chart, inputs, tag_scores, edges)

    def trace(self, filled: ViterbiChart, goals: Integers) -> list[Derivation]:
        """The best trees of `goals` [goal, 4]: sentence, first word, width and symbol."""
        nodes, offsets, scores = trace(
            filled.chart, filled.inputs, self.expansions, self.unary, filled.tag_scores, goals
        )
        return as_derivations(nodes, offsets, scores, filled.edges[goals[:, 0]])

    @cached_property
    def _single_links(self) -> tables.Expansions:
        return tables.expansions(self.grammar, unroll_unaries(self.grammar, "viterbi"))

    def ranked(self, batch: Batch, arena: Arena, wanted: int) -> list[list[Derivation]]:
        """Each sentence's best distinct trees."""
        chart, inputs, tag_scores, edges = self.fill(batch, arena)
        labels, found = self.grammar.label_indices, []
        scratch = np.empty((chart.size, 2), np.int64), np.empty(chart.size)
        memo = np.empty(chart.symbol_count), np.zeros(chart.symbol_count + 1, np.int64)
        for sentence in range(len(batch.lengths)):
            problem = Problem(
                chart, inputs, self._single_links, labels, tag_scores, sentence, *scratch, *memo
            )
            nodes, offsets, scores = rank(problem, self.grammar.start, wanted)
            # The order is the chart's, which may differ from that of these sums in the last digit.
            scores = np.minimum.accumulate(scores)
            found.append(as_derivations(nodes, offsets, scores, edges[[sentence] * len(scores)]))
        return found

    def best(self, batch: Batch, arena: Arena) -> list[Derivation]:
        goals = np.zeros((len(batch.lengths), 4), np.int64)
        goals[:, 0], goals[:, 2] = np.arange(len(goals)), batch.lengths
        goals[:, 3] = self.grammar.start
        return self.trace(self.fill(batch, arena), goals)

    def chart(self, batch: Batch, arena: Arena) -> Floats:
        filled = self.fill(batch, arena)
        return self._unpack(filled.chart, filled.inputs, -np.inf)


class ModularPass(Pass):
    def __init__(self, grammar: Grammar) -> None:
        # The closure's own counts might not fit a float, so chains are counted link by link.
        super().__init__(grammar, np.float64, gated=True)

    def _convert(self, scores: Floats) -> Floats:
        return np.ascontiguousarray(scores > -np.inf, self.dtype)

    def residues(self, batch: Batch, arena: Arena, modulus: int) -> Integers:
        inputs = self.inputs(batch, self.tag_scores(batch))
        chart, edges = self.layout.make(inputs, arena), np.zeros(len(batch.lengths), np.int64)
        fill(Modular(float(modulus)), chart, inputs, self.binary, self.unary, edges)
        return self._roots(chart, batch.lengths).astype(np.int64)
