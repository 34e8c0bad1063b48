"""A conditional random field over binary trees, scored span by span."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from importlib import import_module
from math import inf
from typing import Any

import torch
from torch import Tensor

from torchcky.distributions import arguments
from torchcky.distributions.base import TreeDistribution, Trees
from torchcky.distributions.binary import add_by_tree, index_binary_trees
from torchcky.distributions.bracketings import BracketingHypergraph, fill_bracketings
from torchcky.distributions.charts import (
    cells,
    child_levels,
    children,
    close_padding,
    diagonal,
    spans_within,
    whole_sentences,
)
from torchcky.distributions.gradients import Inputs, State, eager
from torchcky.distributions.log_space import expected_score, log_sum, shift_of, to_numpy, widen
from torchcky.distributions.nodes import Node
from torchcky.grammar.cycles import Semiring
from torchcky.search.hypergraph import Hypergraph


class SpanCRF(TreeDistribution):
    """Binary trees with one label on each node, words' nodes included, weighed by their scores.

    Args:
        span_scores: [sentence, first, last, label], or [sentence, first, last] without labels.
        lengths: [sentence]; by default no sentence is padded.
        mask: [sentence, first, last] or [sentence, first, last, label], False where no node may be.
        labels: [label], the names that trees show; by default "0", "1" and so on.
        words: [sentence, position], the leaves of trees; by default their positions.
    """

    @eager
    def __init__(
        self,
        span_scores: Tensor,
        lengths: Tensor | Sequence[int] | None = None,
        *,
        mask: Tensor | None = None,
        labels: Sequence[str] | None = None,
        words: Sequence[Sequence[str]] | None = None,
    ) -> None:
        forms = [f"{arguments.SPAN_AXES} label", arguments.SPAN_AXES]
        arguments.check_shape("span_scores", span_scores, forms, {})
        self._shape = tuple(span_scores.shape)
        sizes = arguments.span_sizes(*self._shape[:2])
        lengths = arguments.read_lengths(lengths, span_scores)
        form = arguments.check_shape("span_scores", span_scores, forms, sizes)
        scores = span_scores.to(arguments.working_type(span_scores))
        scores = scores[..., None] if form == arguments.SPAN_AXES else scores
        recurrence = _Spans(lengths)
        if mask is not None or not (_has_kernels(scores) and recurrence.label_sums(scores).valid):
            arguments.read_span_scores(span_scores, lengths, sizes)
        sizes["label"] = scores.shape[-1]
        if mask is not None:
            allowed = arguments.read_mask(mask, lengths, sizes, ["label"])
            scores = scores.masked_fill(~allowed, -inf)
        super().__init__(
            recurrence,
            (scores,),
            lengths,
            arguments.read_labels(labels, sizes["label"]),
            arguments.read_words(words, lengths),
            scores.dtype,
        )

    @eager
    def log_prob(self, trees: Trees | Tensor) -> Tensor:
        """As for any distribution; `trees` may also be a chart of 0 and 1, as from `to_chart`."""
        if not isinstance(trees, Tensor):
            return super().log_prob(trees)
        scores = self._inputs[0]
        axes = f"{arguments.SPAN_AXES} label".split()[: len(self._shape)]
        sizes = dict(zip(axes, self._shape, strict=True))
        arguments.check_shape("trees", trees, [" ".join(axes)], sizes)
        within = spans_within(self.lengths, scores.shape[1])
        chosen = (trees.to(scores.device).reshape(scores.shape) != 0) & within[..., None]
        _check_bracketings(chosen.sum(-1), self.lengths)
        places = chosen.nonzero(as_tuple=True)
        return self._normalise(add_by_tree(len(scores), (places[0], scores[places])))

    def _chart_shape(self) -> tuple[int, ...]:
        return self._shape

    def _hypergraphs(self, semiring: Semiring) -> Iterator[Hypergraph]:
        scores = self._inputs[0].detach()
        if semiring == "viterbi":
            charts = fill_bracketings(scores.amax(-1), torch.amax)
        else:
            charts = _inside_chart(scores, self.lengths)
        for chart, labels, size in zip(charts, scores, self.lengths.tolist(), strict=True):
            yield BracketingHypergraph(to_numpy(chart[:size, :size]), labels.cpu().numpy())

    def _expected_score(self, inputs: Inputs) -> Tensor:
        return expected_score(self._counts(inputs, 0)[0], close_padding(inputs[0], self.lengths))

    def _score(self, rows: list[int], trees: list[list[Node]]) -> Tensor:
        nodes = index_binary_trees(rows, trees, self._label_index, self.lengths.device)
        scores = self._inputs[0][nodes.rows, nodes.firsts, nodes.lasts, nodes.labels]
        return add_by_tree(len(trees), (nodes.trees, scores))


def _check_bracketings(counts: Tensor, lengths: Tensor) -> None:
    """Each sentence's node counts [sentence, first, last] must be those of one binary tree."""
    covered = _at_roots(fill_bracketings(widen(counts == 1), torch.amax), lengths)
    wrong = (covered != 2 * lengths - 1) | (counts.sum((1, 2)) != 2 * lengths - 1)
    if wrong.any():
        raise ValueError(
            f"trees[{int(wrong.nonzero()[0])}] [first, last, label] is not a binary tree with one"
            " label on each node, words' nodes included"
        )


def _at_roots(chart: Tensor, lengths: Tensor) -> Tensor:
    return chart[torch.arange(len(chart), device=chart.device), 0, lengths - 1]


def _kernels(name: str) -> Any:
    """Imported late, as other devices have no use for Numba."""
    return import_module(f"torchcky.distributions.span_crf.{name}_kernels")


def _has_kernels(scores: Tensor) -> bool:
    return scores.device.type == "cpu" and scores.dtype == torch.float32


@dataclass(frozen=True)
class _Spans:
    """The recurrence. Labels are summed out first, and the rest runs in the widest float."""

    lengths: Tensor
    _known: dict[tuple[int, int], Any] = field(default_factory=dict)

    def label_sums(self, scores: Tensor) -> Any:
        """The pass that checks the scores also sums them, and that serves until they change."""
        if scores.is_inference():
            return _kernels("label").sum_labels(scores, self.lengths)
        key = scores.data_ptr(), scores._version
        if key not in self._known:
            self._known[key] = _kernels("label").sum_labels(scores, self.lengths)
        return self._known[key]

    def inside(self, inputs: Inputs, wanted: Sequence[bool]) -> tuple[Tensor, State]:
        (scores,) = inputs
        if _has_kernels(scores):
            return _kernels("span").inside(self.label_sums(scores), self.lengths)
        chart = _inside_chart(scores, self.lengths)
        return _at_roots(chart, self.lengths), (chart,)

    def outside(
        self, inputs: Inputs, state: State, weights: Tensor, wanted: Sequence[bool]
    ) -> list[Tensor]:
        (scores,) = inputs
        if _has_kernels(scores):
            return [_kernels("span").outside(scores, self.lengths, state, weights)]
        (chart,) = state
        weights = weights.masked_fill(_at_roots(chart, self.lengths) == -inf, 0)
        marginals = torch.zeros_like(chart)
        marginals[torch.arange(len(chart), device=chart.device), 0, self.lengths - 1] = weights
        for width in range(chart.shape[1], 1, -1):
            left, right = children(chart, width)
            shares = _shares(left + right) * cells(marginals, width)[..., None]
            for child in children(marginals, width):
                child += shares
        shares = _shares(close_padding(scores, self.lengths))
        return [shares.mul_(marginals.to(scores.dtype)[..., None])]

    def plain(self, inputs: Inputs) -> Tensor:
        totals = _sum_labels(close_padding(widen(inputs[0]), self.lengths))
        levels = [diagonal(totals, 1)]
        for width in range(2, totals.shape[1] + 1):
            lefts, rights = child_levels(levels, levels)
            below = log_sum(torch.stack(lefts) + torch.stack(rights), 0)
            levels.append(diagonal(totals, width) + below)
        total = whole_sentences(levels, self.lengths)
        return total.masked_fill(total == -inf, -inf)


def _inside_chart(scores: Tensor, lengths: Tensor) -> Tensor:
    return fill_bracketings(_sum_labels(close_padding(scores, lengths)), torch.logsumexp)


def _sum_labels(scores: Tensor) -> Tensor:
    shift = shift_of(scores, -1)
    return widen(log_sum(scores - shift, -1)) + widen(shift[..., 0])


def _shares(scores: Tensor) -> Tensor:
    """A softmax over the last axis that gives zeros where every score is -inf."""
    return scores.softmax(-1).nan_to_num_(nan=0)
