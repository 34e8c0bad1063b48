"""A batch's words, masks, span scores and thresholds, on the device and along the span axis."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchcky.backends.device.spans import Spans
from torchcky.backends.device.tables import Tables
from torchcky.backends.device.transfer import Placement
from torchcky.backends.protocol import Array, Batch, Threshold
from torchcky.grammar.lexicon import Lexicon
from torchcky.grammar.look_up import NO_ENTRY


class DeviceLexicon:
    """`Lexicon.scores` on a device, so that only word ids need go there."""

    def __init__(self, lexicon: Lexicon, placement: Placement) -> None:
        self._placement = placement
        self._tag_count, self._backoff = len(lexicon.tags), lexicon.backoff
        self._slots = placement.arange(0, int(np.diff(lexicon.offsets).max(initial=0)))[:, None]
        # NO_ENTRY gets an empty run, and every gap points to a last item with a spare tag.
        self._offsets = placement.indices(np.append(0, lexicon.offsets))
        self._tags = placement.indices(np.append(lexicon.item_tags, self._tag_count))
        self._weights = placement.scores(np.append(lexicon.weights, -np.inf))

    def scores(self, entries: Tensor) -> Tensor:
        """[tag, token] from [token, 2]."""
        scores = self._look_up(entries[:, 0])
        if self._backoff:
            return torch.logaddexp(scores, self._look_up(entries[:, 1]) + math.log(self._backoff))
        return scores

    def _look_up(self, entries: Tensor) -> Tensor:
        runs = entries - NO_ENTRY
        items = self._offsets[runs] + self._slots
        items = torch.where(items < self._offsets[runs + 1], items, len(self._tags) - 1)
        scores = self._placement.full((self._tag_count + 1, len(entries)), -math.inf)
        return scores.scatter_(0, self._tags[items], self._weights[items])[:-1]


class SpanScores(NamedTuple):
    """What is added to each row of the chart over each span."""

    scores: Tensor
    """[1 + label, cell]. The first is the span mask alone, and each of the rest adds a label."""
    row_labels: Tensor
    """[row]: which of them it takes."""


class Bounds(NamedTuple):
    """A `Threshold` with the span axis innermost."""

    floors: Tensor
    """[sentence]"""
    before: Tensor
    """[symbol, token]"""
    after: Tensor
    """[symbol, token]"""
    context: Tensor | None
    """[symbol, words to the left, words to the right]"""


@dataclass(frozen=True, eq=False)
class ChartInputs:
    spans: Spans
    tag_scores: Tensor
    """[tag, token]"""
    span_scores: SpanScores | None
    bounds: Bounds | None


def is_labelled(batch: Batch) -> bool:
    return batch.span_scores is not None and batch.symbol_labels is not None


def load_inputs(batch: Batch, spans: Spans, tables: Tables, lexicon: DeviceLexicon) -> ChartInputs:
    if batch.tag_scores is None:
        tag_scores = lexicon.scores(spans.entries)
    else:
        tag_scores = _by_token(batch.tag_scores, spans)
    bounds = None if batch.threshold is None else _load_bounds(batch.threshold, spans)
    return ChartInputs(spans, tag_scores, _load_span_scores(batch, spans, tables), bounds)


def _gather(array: Array, spans: Spans, sentences: Tensor, *words: Tensor) -> Tensor:
    """Picks from `array` [sentence, word, ...] on the device, never touching its padding."""
    placement = spans.placement
    if isinstance(array, Tensor) and array.device == placement.device:
        return array.detach()[(spans.members[sentences], *words)].to(placement.dtype)
    part = array[(spans.host_members, *[slice(spans.longest)] * len(words))]
    return placement.scores(part)[(sentences, *words)]


def _by_token(array: Array, spans: Spans) -> Tensor:
    """[any, token] from [sentence, position, any]."""
    return _gather(array, spans, spans.sentences, spans.positions).T.contiguous()


def _load_span_scores(batch: Batch, spans: Spans, tables: Tables) -> SpanScores | None:
    if batch.span_mask is None and not is_labelled(batch):
        return None
    scores = spans.placement.full((1, spans.cell_count), 0.0)
    row_labels = np.zeros(tables.row_count, np.int64)
    if batch.span_scores is not None and batch.symbol_labels is not None:
        scores = torch.cat([scores, _gather(batch.span_scores, spans, *spans.coordinates).T])
        row_labels[tables.scored] = batch.symbol_labels[tables.row_symbols[tables.scored]] + 1
    if batch.span_mask is not None:
        scores.masked_fill_(_gather(batch.span_mask, spans, *spans.coordinates) == 0, -math.inf)
    return SpanScores(scores.contiguous(), spans.placement.indices(row_labels))


def _load_bounds(threshold: Threshold, spans: Spans) -> Bounds:
    context = None
    if threshold.context is not None:
        reached = threshold.context[: spans.longest, : spans.longest]
        context = spans.placement.scores(reached).permute(2, 0, 1).contiguous()
    floors = spans.placement.scores(threshold.floors[spans.host_members])
    before, after = _by_token(threshold.before, spans), _by_token(threshold.after, spans)
    return Bounds(floors, before, after, context)
