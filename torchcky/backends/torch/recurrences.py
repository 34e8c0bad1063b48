"""The inside and the outside recurrence, over a chart [row, cell].

Nothing here reads a value back from the device, so the host never waits between widths.
"""

import math
from collections.abc import Iterable, Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from torchcky.backends.device.inputs import ChartInputs, SpanScores
from torchcky.backends.device.spans import Spans, Window
from torchcky.backends.torch.semirings import finite
from torchcky.backends.torch.steps import Steps
from torchcky.grammar.arrays import Integers

# Windows of a multiple of this many spans leave no lane idle, in a CPU's reductions or in a warp.
_VECTOR = 32


class Counts(NamedTuple):
    """Expected counts, with the span axis as `Spans` lays it out."""

    binary: Tensor
    """[rule, sentence]"""
    unary: Tensor
    """[round * rule, sentence]"""
    tags: Tensor
    """[tag, token]"""


def fill(steps: Steps, inputs: ChartInputs, work: int, edges: Tensor | None = None) -> Tensor:
    """The chart, with at most `work` scores in buffers. Items are counted into `edges` [token]."""
    spans, tag_scores, span_scores = inputs.spans, inputs.tag_scores, inputs.span_scores
    first_layer, *later_layers = steps.tables.layers
    chart = tag_scores.new_empty((steps.tables.row_count, spans.cell_count))
    for window in windows_of(steps, spans, range(1, spans.longest + 1), work):
        scores, first_added = chart[:, window.cells], _part_of(span_scores, first_layer, window)
        if window.width == 1:
            words = tag_scores[:, window.tokens]
            steps.multiply(steps.words, words, scores[first_layer], first_added)
        else:
            _apply_rules(steps, steps.join(chart, spans, window), scores[first_layer], first_added)
        for layer, links in zip(later_layers, steps.links, strict=True):
            steps.multiply(links, scores, scores[layer], _part_of(span_scores, layer, window))
        if inputs.bounds is not None:
            steps.prune(chart, spans, window, inputs.bounds)
        if edges is not None:
            steps.count_edges(chart, window, edges[window.tokens])
    return chart


def root_scores(steps: Steps, chart: Tensor, spans: Spans) -> Tensor:
    """[sentence]: the start symbol's score over all the words."""
    return chart[steps.tables.start_row][spans.roots]


def _apply_rules(
    steps: Steps, pairs: Tensor, parents: Tensor, span_scores: SpanScores | None
) -> None:
    steps.multiply(steps.sparse_rules, pairs, parents, span_scores)
    for block in steps.dense_rules:
        sums = block(pairs)
        if span_scores is not None:
            sums += span_scores.scores[span_scores.row_labels[block.rows]]
        parents[block.rows] = sums


class NodeCounter:
    """Sums the expected nodes over each span by channel, into `counts` [channel, cell]."""

    def __init__(self, steps: Steps, inputs: ChartInputs, channels: Integers, count: int) -> None:
        tables, placement = steps.tables, steps.placement
        self._span_scores = inputs.span_scores
        self._above, self._below = placement.indices(tables.node_rows)
        of_uses = placement.indices(channels[tables.row_symbols[tables.node_rows[0]]])
        self._members = (placement.arange(0, count)[:, None] == of_uses).to(placement.dtype)
        self.counts = placement.full((count, inputs.spans.cell_count), 0.0)

    def count(self, inner: Tensor, outer: Tensor, window: Window) -> None:
        above = outer[self._above]
        if self._span_scores is not None:
            # The inside score includes the span score as well.
            scores, row_labels = self._span_scores
            above -= finite(scores[:, window.cells])[row_labels[self._above]]
        self.counts[:, window.cells] = self._members @ above.add_(inner[self._below]).exp_()


def count_expected(
    steps: Steps, inputs: ChartInputs, chart: Tensor, work: int, nodes: NodeCounter | None
) -> Counts:
    """Runs the steps of an inside `chart` backwards, each with its matrix transposed.

    An outside score includes the item's own span score, and is divided by the sentence's total.
    """
    spans, span_scores = inputs.spans, inputs.span_scores
    tables, full = steps.tables, steps.placement.full
    outside = torch.full_like(chart, -math.inf)
    totals = root_scores(steps, chart, spans)
    outside[tables.start_row][spans.roots] = torch.where(totals > -math.inf, -totals, totals)
    binary_uses, unary_uses = steps.uses
    binary, unary = (full((len(uses.parents), spans.token_count), 0.0) for uses in steps.uses)
    layers = list(zip(tables.layers, steps.links_transposed, strict=True))
    for window in windows_of(steps, spans, range(spans.longest, 0, -1), work):
        inner, outer = chart[:, window.cells], outside[:, window.cells]
        for layer, links in reversed(layers):
            added = _part_of(span_scores, layer, window)
            steps.multiply(links, outer, outer[layer], added, accumulate=True)
        steps.count_uses(unary_uses, outer, inner, unary[:, window.tokens])
        if nodes is not None:
            nodes.count(inner, outer, window)
        if window.width > 1:
            pairs = steps.join(chart, spans, window)
            steps.count_uses(binary_uses, outer, pairs, binary[:, window.tokens])
            steps.multiply(steps.rules_transposed, outer, pairs)
            steps.spread(pairs, chart, outside, spans, window)
    tags = outside[steps.tag_rows, : spans.token_count].add_(inputs.tag_scores).exp_()
    return Counts(spans.sum_by_sentence(binary), spans.sum_by_sentence(unary), tags)


def windows_of(steps: Steps, spans: Spans, widths: Iterable[int], work: int) -> Iterator[Window]:
    """The spans of each of `widths`, in runs whose buffers hold at most `work` scores."""
    for width in widths:
        capacity = max(work // steps.work_per_span(width), 1)
        whole_vectors = capacity - capacity % _VECTOR
        yield from spans.windows(width, whole_vectors or capacity)


def _part_of(span_scores: SpanScores | None, rows: slice, window: Window) -> SpanScores | None:
    if span_scores is None:
        return None
    return SpanScores(span_scores.scores[:, window.cells], span_scores.row_labels[rows])
