"""A sparse grammar's inside and outside passes, on whichever backend suits the device."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from math import inf
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from torchcky.backends.choice import make_backend
from torchcky.backends.protocol import Backend, Batch, Resources
from torchcky.distributions.charts import child_levels
from torchcky.distributions.gradients import Inputs, State
from torchcky.distributions.grammar.rules import SparseRules, indices
from torchcky.distributions.log_space import widen
from torchcky.grammar.arrays import Integers
from torchcky.grammar.closure import unroll_unaries
from torchcky.grammar.grammar import Grammar
from torchcky.search.kbest import KBest


@dataclass(frozen=True, eq=False)
class Machinery:
    """What is derived from one set of weights, and kept for as long as they stay the same."""

    grammar: Grammar
    rules: SparseRules
    backend_name: str
    resources: Resources
    _backends: dict[bool, Backend] = field(default_factory=dict)
    _k_best: dict[bool, KBest] = field(default_factory=dict)

    def __getstate__(self) -> dict[str, Any]:
        """Backends hold locks and buffers, so a copy makes its own."""
        return vars(self) | {"_backends": {}, "_k_best": {}}

    def backend(self, dtype: torch.dtype) -> Backend:
        double = dtype == torch.float64
        if double not in self._backends:
            resources = replace(self.resources, double=double)
            self._backends[double] = make_backend(self.grammar, self.backend_name, resources)
        return self._backends[double]

    def k_best(self, dtype: torch.dtype) -> KBest:
        double = dtype == torch.float64
        if double not in self._k_best:
            self._k_best[double] = KBest(self.grammar, replace(self.resources, double=double))
        return self._k_best[double]

    @cached_property
    def rounds(self) -> int:
        """The length at which chains of unary rules are cut off."""
        return unroll_unaries(self.grammar, "inside").rounds


@dataclass(frozen=True, eq=False)
class SparseRecurrence:
    """Its inputs are span scores or None, tag scores, and the binary and the unary weights.

    The weights are [sentence or 1, rule]. They are the grammar's own, so the backend ignores them.
    """

    machinery: Machinery
    entries: Integers
    lengths: Integers
    mask: Tensor | None
    """[sentence, first, last, symbol or 1]"""

    def backend(self, inputs: Inputs) -> Backend:
        return self.machinery.backend(inputs[1].dtype)

    def batch(self, inputs: Inputs, on_host: bool = False) -> Batch:
        """The inputs as tensors, or as arrays for a backend that works `on_host`."""
        span_scores, tag_scores = inputs[:2]
        span_mask, channels = None, self.machinery.rules.symbol_labels
        if self.mask is not None and self.mask.shape[-1] == 1:
            span_mask = self.mask[..., 0]
        elif self.mask is not None:
            span_scores = self.gates(inputs, ...).to(tag_scores.dtype)
            channels = np.arange(len(channels))
        on_host = on_host or self.backend(inputs).name == "numba"

        def export(tensor: Tensor | None) -> Any:
            if tensor is None:
                return None
            return tensor.detach().cpu().contiguous().numpy() if on_host else tensor.detach()

        return Batch(
            self.entries,
            self.lengths,
            export(tag_scores),
            export(span_mask),
            export(span_scores),
            None if span_scores is None else channels.astype(np.int32),
        )

    def gates(self, inputs: Inputs, spans: Any) -> Tensor:
        """[..., symbol]: what a node gains over `spans`, an index of [sentence, first, last]."""
        span_scores, tag_scores = inputs[:2]
        labels = indices(self.machinery.rules.symbol_labels, tag_scores)
        if span_scores is None:
            sentences, size, _ = tag_scores.shape
            gates = tag_scores.new_zeros(()).expand(sentences, size, size)[spans]
            gates = gates[..., None].expand(*gates.shape, len(labels))
        else:
            gates = pad(span_scores[spans], (0, 1))[..., labels]
        return gates if self.mask is None else gates.masked_fill(~self.mask[spans], -inf)

    def inside(self, inputs: Inputs, wanted: Sequence[bool]) -> tuple[Tensor, State]:
        """If a gradient will be needed, one call of the backend serves both passes."""
        span_scores, tag_scores = inputs[:2]
        backend, device = self.backend(inputs), tag_scores.device
        if not any(wanted):
            return widen(torch.as_tensor(backend.inside(self.batch(inputs)), device=device)), ()
        if wanted[0] and span_scores is None:
            sentences, size, _ = tag_scores.shape
            zeros = tag_scores.new_zeros(sentences, size, size, len(self.machinery.rules.labels))
            inputs = zeros, *inputs[1:]
        found = backend.expectations(self.batch(inputs))
        counts = [
            torch.as_tensor(count, device=device) if needed else None
            for count, needed in zip(
                (found.spans, found.tags, found.binary, found.unary), wanted, strict=True
            )
        ]
        if counts[0] is not None and self.mask is not None and self.mask.shape[-1] > 1:
            counts[0] = self._by_label(counts[0])
        return widen(torch.as_tensor(found.log_partition, device=device)), tuple(counts)

    def _by_label(self, counts: Tensor) -> Tensor:
        rules = self.machinery.rules
        sums = counts.new_zeros(*counts.shape[:-1], len(rules.labels) + 1)
        return sums.index_add_(-1, indices(rules.symbol_labels + 1, counts), counts)[..., 1:]

    def outside(
        self, inputs: Inputs, state: State, weights: Tensor, wanted: Sequence[bool]
    ) -> list[Tensor | None]:
        gradients: list[Tensor | None] = []
        for tensor, counts in zip(inputs, state, strict=True):
            if counts is not None:
                counts = counts * weights.to(counts.dtype).view(-1, *[1] * (counts.dim() - 1))
                if tensor is None:
                    counts = counts.to(inputs[1].dtype)
                else:
                    counts = counts.sum_to_size(tensor.shape).to(tensor.dtype)
            gradients.append(counts)
        return gradients

    def plain(self, inputs: Inputs) -> Tensor:
        totals = torch.stack([self._plain_row(inputs, row) for row in range(len(self.lengths))])
        return totals.masked_fill(totals == -inf, -inf)

    def _plain_row(self, inputs: Inputs, row: int) -> Tensor:
        _, tag_scores, binary, unary = inputs
        rules, length = self.machinery.rules, int(self.lengths[row])
        binary, unary = binary[row % len(binary)], unary[row % len(unary)]
        every_gate = widen(self.gates(inputs, (row, slice(length), slice(length))))
        levels: list[Tensor] = []
        for width in range(1, length + 1):
            gates = every_gate.diagonal(width - 1).T
            if width == 1:
                before = rules.spread_tags(widen(tag_scores[row, :length]))
            else:
                lefts, rights = (torch.cat(side, 1)[0] for side in child_levels(levels, levels))
                targets = torch.arange(len(gates), device=gates.device).repeat(width - 1)
                before = rules.join(lefts, rights, targets, binary, gates > -inf)
            levels.append(rules.close(before + gates, unary, gates, self.machinery.rounds)[None])
        return levels[-1][0, 0, rules.grammar.start]
