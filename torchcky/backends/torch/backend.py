"""The backend protocol on any torch device."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import cached_property
from typing import Literal

import numpy as np
import torch
from torch import Tensor

from torchcky.backends.device.inputs import ChartInputs, DeviceLexicon, is_labelled, load_inputs
from torchcky.backends.device.scheduling import (
    Finish,
    memory_budget,
    plan_parts,
    run_parts,
    work_within,
    working_on,
)
from torchcky.backends.device.spans import Spans
from torchcky.backends.device.tables import Tables, build_tables
from torchcky.backends.device.transfer import Download, placement_for
from torchcky.backends.device.trees import expand_trees
from torchcky.backends.protocol import Batch, Derivation, Expectations, Resources
from torchcky.backends.torch.recurrences import NodeCounter, count_expected, fill, root_scores
from torchcky.backends.torch.steps import Steps
from torchcky.grammar.arrays import Integers
from torchcky.grammar.cycles import Semiring
from torchcky.grammar.grammar import Grammar

_Job = Callable[[Steps, ChartInputs, int], Finish | None]
"""Queues the work on one part of a batch, with so many scores to spare for buffers."""
_Extra = Literal["nothing", "trees", "outside"]

_INDICES_PER_CELL = 16


class TorchBackend:
    """Takes numpy arrays or tensors, and returns tensors on its device that carry no gradient."""

    name = "torch"
    _steps_type = Steps

    def __init__(self, grammar: Grammar, resources: Resources | None = None) -> None:
        self.grammar, self.resources = grammar, resources or Resources()
        self._placement = placement_for(self.resources)
        self._tables: dict[tuple[Semiring, bool], Tables] = {}
        self._steps: dict[tuple[Semiring, bool], Steps] = {}

    def viterbi(self, batch: Batch) -> list[Derivation]:
        found: dict[int, Derivation] = {}

        def job(steps: Steps, inputs: ChartInputs, work: int) -> Finish:
            spans, tables = inputs.spans, steps.tables
            edges = torch.zeros_like(spans.positions)
            chart = fill(steps, inputs, work, edges)
            edges = spans.sum_by_sentence(edges[None])[0]
            download = Download(steps.trace(chart, spans), root_scores(steps, chart, spans), edges)
            members, lengths = spans.host_members.tolist(), spans.host_lengths

            def finish() -> None:
                trees, scores, edge_counts = download.wait()
                derivations = expand_trees(trees, scores, edge_counts, lengths, tables)
                found.update(zip(members, derivations, strict=True))

            return finish

        self._run(batch, "viterbi", job, "trees")
        return [found[sentence] for sentence in range(len(batch.lengths))]

    def inside(self, batch: Batch) -> Tensor:
        totals = self._placement.full([len(batch.lengths)], 0.0)

        def job(steps: Steps, inputs: ChartInputs, work: int) -> None:
            chart = fill(steps, inputs, work)
            _store(totals, root_scores(steps, chart, inputs.spans), inputs.spans)

        self._run(batch, "inside", job, "nothing")
        return totals

    def chart(self, batch: Batch, semiring: Semiring) -> Tensor:
        count, size = batch.entries.shape[:2]
        charts = self._placement.full((count, size, size, len(self.grammar.symbols)), -math.inf)

        def job(steps: Steps, inputs: ChartInputs, work: int) -> None:
            chart = fill(steps, inputs, work)[steps.symbol_rows]
            _store(charts, chart, inputs.spans, *inputs.spans.coordinates)

        # The copy in the order of the symbols takes as much as an outside chart.
        self._run(batch, semiring, job, "outside")
        return charts

    def expectations(self, batch: Batch) -> Expectations:
        (count, size), grammar = batch.entries.shape[:2], self.grammar
        full, channels, channel_count = self._placement.full, batch.symbol_labels, 0
        if batch.span_scores is not None:
            channel_count = batch.span_scores.shape[-1]
        elif channels is not None:
            channel_count = int(channels.max(initial=-1)) + 1
        result = Expectations(
            full([count], 0.0),
            full((count, len(grammar.binary)), 0.0),
            full((count, len(grammar.unary)), 0.0),
            full((count, size, len(grammar.lexicon.tags)), 0.0),
            None if channels is None else full((count, size, size, channel_count), 0.0),
        )

        def job(steps: Steps, inputs: ChartInputs, work: int) -> None:
            spans = inputs.spans
            chart = fill(steps, inputs, work)
            nodes = (
                None if channels is None else NodeCounter(steps, inputs, channels, channel_count)
            )
            counts = count_expected(steps, inputs, chart, work, nodes)
            _store(result.log_partition, root_scores(steps, chart, spans), spans)
            _store(result.binary, counts.binary, spans)
            if len(grammar.unary):
                rounds = counts.unary.unflatten(0, (-1, len(grammar.unary)))
                _store(result.unary, rounds.sum(0), spans)
            _store(result.tags, counts.tags, spans, spans.sentences, spans.positions)
            if result.spans is not None and nodes is not None:
                _store(result.spans, nodes.counts, spans, *spans.coordinates)

        self._run(batch, "inside", job, "outside")
        return result

    def _run(self, batch: Batch, semiring: Semiring, job: _Job, extra: _Extra) -> None:
        if semiring != "viterbi":
            batch = replace(batch, threshold=None)
        device, itemsize = self._placement.device, self._placement.dtype.itemsize
        budget = memory_budget(device, self.resources) // itemsize
        costs = self._costs(batch, self._tables_for(semiring, batch), extra)
        parts = plan_parts(batch.lengths, costs, budget - work_within(budget), device)

        with working_on(device, self.resources.threads):
            if run_parts(parts, lambda members: self._start(batch, members, semiring, job, budget)):
                raise torch.OutOfMemoryError(f"{device} has no room for the chart of one sentence")

    def _start(
        self, batch: Batch, members: Integers, semiring: Semiring, job: _Job, budget: int
    ) -> Finish | None:
        key = semiring, is_labelled(batch)
        if key not in self._steps:
            tables = self._tables_for(semiring, batch)
            self._steps[key] = self._steps_type(tables, semiring, self._placement)
        steps = self._steps[key]
        spans = Spans(batch.entries, batch.lengths, members, self._placement)
        work = work_within(budget)
        return job(steps, load_inputs(batch, spans, steps.tables, self._lexicon), work)

    def _tables_for(self, semiring: Semiring, batch: Batch) -> Tables:
        key = semiring, is_labelled(batch)
        if key not in self._tables:
            self._tables[key] = build_tables(self.grammar, *key)
        return self._tables[key]

    def _costs(self, batch: Batch, tables: Tables, extra: _Extra) -> Integers:
        """[sentence]: the scores' worth of memory that it holds throughout."""
        per_cell = tables.row_count + _INDICES_PER_CELL
        per_token = 8 * len(tables.tag_rows)
        if batch.span_scores is not None:
            per_cell += 4 * batch.span_scores.shape[-1]
        elif batch.symbol_labels is not None:
            per_cell += int(batch.symbol_labels.max(initial=-1)) + 1
        if batch.threshold is not None:
            per_token += 4 * len(tables.symbol_rows)
        if extra == "trees":
            per_token += self._steps_type.work_per_token(tables)
        elif extra == "outside":
            per_cell += tables.row_count
            per_token += 2 * (len(tables.binary_uses.parents) + len(tables.unary_uses.parents))
        lengths = batch.lengths.astype(np.int64)
        return per_cell * (lengths * (lengths + 1) // 2) + per_token * lengths

    @cached_property
    def _lexicon(self) -> DeviceLexicon:
        return DeviceLexicon(self.grammar.lexicon, self._placement)


def _store(result: Tensor, values: Tensor, spans: Spans, *places: Tensor) -> None:
    """Puts `values` [..., item] in `result` [sentence, word, ..., ...], laid out as the batch is.

    `places` are the items' sentences and words. Without them the items are the sentences.
    """
    indices = (spans.members[places[0]], *places[1:]) if places else (spans.members,)
    values = values.movedim(-1, 0).to(result.device)
    result[tuple(index.to(result.device) for index in indices)] = values
