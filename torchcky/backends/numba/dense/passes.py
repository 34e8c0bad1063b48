"""Whole passes over one group of at most sixteen sentences: from a `Batch` to plain arrays."""

from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import DTypeLike

from torchcky.backends.numba.arena import Arena
from torchcky.backends.numba.dense import tables
from torchcky.backends.numba.dense.chart import Chart, Inputs, Layout
from torchcky.backends.numba.dense.fill import fill, unpack
from torchcky.backends.numba.dense.inside import Scales, fill_inside, make_scales
from torchcky.backends.numba.dense.outside import fill_outside, make_gradients
from torchcky.backends.numba.dense.ranking import Problem, rank
from torchcky.backends.numba.dense.semirings import Inside, Modular, Viterbi
from torchcky.backends.numba.dense.trace import trace
from torchcky.backends.numba.vectors import LANES
from torchcky.backends.protocol import Batch, Derivation, Expectations, as_derivations
from torchcky.grammar.arrays import Booleans, Floats, Integers
from torchcky.grammar.closure import Semiring, close_unaries, unroll_unaries
from torchcky.grammar.grammar import Grammar


class _Pass:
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
            given(batch.channels, 1, np.int32),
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


class ViterbiPass(_Pass):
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
        places = np.empty((chart.size, 2), np.int64)
        for sentence in range(len(batch.lengths)):
            problem = Problem(
                chart, inputs, self._single_links, labels, tag_scores, sentence, places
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


class ModularPass(_Pass):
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


class _InsideChart(NamedTuple):
    chart: Chart
    inputs: Inputs
    scales: Scales
    word_shifts: Floats
    """[sentence, position]: what was taken off each word's log scores."""


class InsidePass(_Pass):
    """Each result comes with whether it is certain: that no overflow or underflow changed it."""

    semiring: Semiring = "inside"

    def __init__(self, grammar: Grammar, dtype: DTypeLike, gated: bool) -> None:
        finite = grammar.binary_weights[grammar.binary_weights > -np.inf]
        self._rule_shift = float(finite.max()) if len(finite) else 0.0
        super().__init__(grammar, dtype, gated)
        self._floor, self._tolerance = (1e-30, 1e-4) if dtype == np.float32 else (1e-280, 1e-11)

    def _binary_weights(self) -> Floats:
        return self.grammar.binary_weights - self._rule_shift

    def _convert(self, scores: Floats) -> Floats:
        with np.errstate(all="ignore"):
            return np.ascontiguousarray(np.exp(scores), self.dtype)

    def bytes(self, sentence_count: int, size: int) -> int:
        counts = len(self.binary.lefts) * LANES * self.dtype.itemsize
        return 3 * super().bytes(sentence_count, size) // 2 + counts

    def _fill(self, batch: Batch, arena: Arena, floor: float) -> _InsideChart:
        tag_scores = self.tag_scores(batch)
        shifts = tag_scores.max(axis=2, initial=-np.inf)
        shifts[~np.isfinite(shifts)] = 0
        inputs = self.inputs(batch, tag_scores - shifts[..., None])
        chart = self.layout.make(inputs, arena)
        scales = make_scales(chart)
        fill_inside(Inside(floor), chart, inputs, self.binary, self.unary, scales)
        return _InsideChart(chart, inputs, scales, shifts)

    def _log_partition(self, filled: _InsideChart) -> Floats:
        lengths = filled.inputs.lengths
        rows = np.arange(len(lengths))
        shifts = filled.word_shifts.cumsum(axis=1)[rows, lengths - 1]
        shifts += filled.scales.exponents[lengths - 1, rows] * np.log(2)
        with np.errstate(all="ignore"):
            roots = np.log(self._roots(filled.chart, lengths).astype(np.float64))
        return roots + shifts + (lengths - 1) * self._rule_shift

    def inside(self, batch: Batch, arena: Arena) -> tuple[Floats, Booleans]:
        upper = self._log_partition(self._fill(batch, arena, self._floor))
        lower = self._log_partition(self._fill(batch, arena, 0.0))
        with np.errstate(invalid="ignore"):
            return lower, abs(upper - lower) < self._tolerance

    def chart(self, batch: Batch, arena: Arena) -> Floats:
        """Items that underflow are missing."""
        chart, inputs, scales, word_shifts = self._fill(batch, arena, 0.0)
        first, last = np.triu_indices(chart.size)
        spans = first * chart.sentence_count + np.arange(chart.sentence_count)[:, None]
        ends = np.pad(word_shifts.cumsum(axis=1), ((0, 0), (1, 0)))
        shifts = ends[:, last + 1] - ends[:, first] + (last - first) * self._rule_shift
        with np.errstate(all="ignore"):
            scores = np.log(self._unpack(chart, inputs, 0.0))
        scores[:, first, last] += (shifts + scales.exponents[last - first, spans] * np.log(2))[
            ..., None
        ]
        return scores

    def expectations(self, batch: Batch, arena: Arena) -> tuple[Expectations, Booleans]:
        grammar, count = self.grammar, len(batch.lengths)
        filled = self._fill(batch, arena, self._floor)
        chart, inputs = filled.chart, filled.inputs
        channel_count = 0 if batch.channels is None else channels_of(batch)
        gradients = make_gradients(chart, inputs, self.binary, len(grammar.unary), channel_count)
        pairs = np.ascontiguousarray(grammar.unary, np.int32)
        fill_outside(
            *(Inside(self._floor), chart, inputs, self.binary, self.unary, pairs),
            *(filled.scales, gradients, grammar.start),
        )

        def by_sentence(lanes: Floats, weights: Floats) -> Floats:
            counts = lanes.reshape(-1, LANES // count, count).sum(axis=1).T * weights
            return np.where(counts > gradients.negligible, counts, 0)

        with np.errstate(all="ignore"):
            entries = by_sentence(gradients.binary, self.binary.weights)
            unary = by_sentence(gradients.unary, self._convert(grammar.unary_weights))
            tags = gradients.tags * inputs.tag_scores
            unsettled = by_sentence(gradients.unsettled, np.ones(1))[:, 0]
            # Trees that rest on the floor have no tag under some word.
            missing = abs(tags.sum(axis=2) - (np.arange(chart.size) < batch.lengths[:, None]))
        binary = np.stack(
            [np.bincount(self.binary.rules, row, len(grammar.binary)) for row in entries]
        )
        spans = None if batch.channels is None else gradients.spans
        found = Expectations(self._log_partition(filled), binary, unary, tags, spans)
        certain = np.isfinite(found.log_partition) & (missing < self._tolerance).all(axis=1)
        certain &= (unsettled < self._tolerance) & np.isfinite(gradients.unsettled).all()
        with np.errstate(all="ignore"):
            return found, certain & [self._balances(found, row) for row in range(count)]

    def _balances(self, found: Expectations, row: int) -> bool:
        """Whether each symbol is rewritten as often as it is produced."""
        grammar, size = self.grammar, len(self.grammar.symbols)
        balance = np.bincount(grammar.lexicon.tags, found.tags[row].sum(axis=0), size)
        balance = balance - (np.arange(size) == grammar.start)
        for rules, counts in (
            (grammar.binary, found.binary[row]),
            (grammar.unary, found.unary[row]),
        ):
            used = np.flatnonzero(counts)
            for column, symbols in enumerate(rules[used].T):
                balance += np.bincount(symbols, counts[used], size) * (-1 if column else 1)
        return bool(abs(balance).max() < self._tolerance * found.tags.shape[1])


def channels_of(batch: Batch) -> int:
    if batch.span_scores is not None:
        return int(batch.span_scores.shape[3])
    return 0 if batch.channels is None else int(batch.channels.max(initial=-1)) + 1
