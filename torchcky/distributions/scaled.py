"""Inside and outside passes for dense grammars, in probability space with a scale for each span.

The symbols of one cell can lie further apart than a float reaches. Whatever underflows is tiny
beside an entry that stays above a floor, so a pass is right if each entry is above it or has no
derivation at all. Otherwise it is repeated in float64, and failing that in log space.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from math import inf
from typing import NamedTuple, Protocol

import torch
from torch import Tensor

from torchcky.distributions.charts import cells, children, spans_within
from torchcky.distributions.gradients import Inputs, State, plain_gradients
from torchcky.distributions.log_space import finite_or_zero, shift_of, widen, widest


class Contraction(Protocol):
    """The binary rules and the chart of one pass, as weights of at most 1.

    Values are [sentence, first, nonterminal], and `factors` [sentence, first, split] bring the
    splits of a span to one scale.
    """

    shifts: Tensor
    """[sentence or 1, 1, nonterminal]: the log scale of each parent's rules."""

    def store(self, width: int, values: Tensor) -> None:
        """Enters the spans of a width in the chart."""

    def combine(self, width: int, factors: Tensor) -> Tensor:
        """The sums over rules and splits for the spans of a width."""

    def begin_outside(self) -> None: ...

    def outside_of(self, width: int) -> Tensor:
        """The gradient for what was stored, once all wider spans are spread."""

    def spread(self, width: int, factors: Tensor, gradient: Tensor) -> None:
        """Passes the gradient for what `combine` returned to the children and the rules."""

    def counts(self) -> tuple[Tensor, ...]:
        """The gradients for the log scores of the terms and then of the rule tensors."""


MakeContraction = Callable[[Tensor, Sequence[Tensor], bool], Contraction]
"""From word weights [sentence, position, preterminal], whose float it takes, and the rule tensors.

If the flag is set, each rule that is present weighs 1.
"""


def weigh(scores: Tensor, shift: Tensor, dtype: torch.dtype, presence: bool) -> Tensor:
    """Weights from log scores, or 1 for each score that is not -inf."""
    return (scores > -inf).to(dtype) if presence else (scores - shift).exp_().to(dtype)


def _floor(dtype: torch.dtype) -> float:
    return torch.finfo(dtype).tiny ** 0.6


class _Chart(NamedTuple):
    words: Tensor
    """[sentence, position, preterminal]"""
    values: Tensor
    """[sentence, first, last, nonterminal]: at most 1."""
    sums: Tensor
    """[sentence, first, last, nonterminal]: as `Contraction.combine` gave them."""
    scales: Tensor
    """[sentence, first, last]: -inf for an empty cell."""
    tops: Tensor
    """[sentence, nonterminal]: log scores over the whole sentence, the roots' included."""


def _factors(scales: Tensor, width: int, dtype: torch.dtype) -> tuple[Tensor, Tensor]:
    left, right = children(scales, width)
    splits = left + right
    shift = shift_of(splits, -1)
    return splits.sub_(shift).to(dtype).exp_(), shift


@dataclass(frozen=True)
class ScaledRecurrence:
    """Its inputs are span scores or None, terms, roots and the rule tensors, without padding."""

    lengths: Tensor
    contraction: MakeContraction
    plain: Callable[[Inputs], Tensor]

    def inside(self, inputs: Inputs, wanted: Sequence[bool]) -> tuple[Tensor, State]:
        terms = inputs[1]
        with torch.autocast(terms.device.type, enabled=False):
            for dtype in dict.fromkeys([terms.dtype, widest(terms.device)]):
                chart = self._fill(inputs, dtype)
                if self._is_exact(inputs, chart):
                    return chart.tops.logsumexp(-1), tuple(chart)
        return self.plain(inputs), ()

    def outside(
        self, inputs: Inputs, state: State, weights: Tensor, wanted: Sequence[bool]
    ) -> Sequence[Tensor | None]:
        span_scores, terms, roots, *rules = inputs
        nonterminals = roots.shape[-1]
        shape = (*terms.shape[:2], terms.shape[1], nonterminals + terms.shape[2])
        if not state:
            if wanted[0] and span_scores is None:
                inputs = terms.new_zeros(()).expand(shape), *inputs[1:]
            return plain_gradients(self.plain, inputs, weights, wanted)
        chart = _Chart(*state)
        # Weights near 1 keep the outside scores as far from the float's limits as the inside ones.
        scale = weights.abs().max().clamp_min(torch.finfo(terms.dtype).tiny)
        root_counts = chart.tops.softmax(-1).nan_to_num(nan=0) * (weights / scale)[:, None]
        marginals = torch.zeros_like(chart.values)
        rows = torch.arange(len(terms), device=terms.device)
        marginals[rows, 0, self.lengths - 1] = root_counts.to(marginals.dtype)
        with torch.autocast(terms.device.type, enabled=False):
            term_counts, *rule_counts = self._spread(chart, rules, marginals)
        span_counts = None
        if wanted[0]:
            span_counts = marginals.new_zeros(shape)
            span_counts[..., :nonterminals] = marginals
            cells(span_counts, 1)[..., nonterminals:] = term_counts
        counts = span_counts, term_counts, root_counts.sum_to_size(roots.shape), *rule_counts
        return [None if count is None else count.mul_(scale).to(terms.dtype) for count in counts]

    def _fill(self, inputs: Inputs, dtype: torch.dtype) -> _Chart:
        span_scores, terms, roots, *rules = inputs
        (sentences, size, _), nonterminals = terms.shape, roots.shape[-1]
        scores = word_scores(span_scores, terms)
        scales = scores.new_empty(sentences, size, size)
        words = self._rescale(scores, cells(scales, 1), dtype)
        contraction = self.contraction(words, [tensor.to(dtype) for tensor in rules], False)
        values = words.new_zeros(sentences, size, size, nonterminals)
        sums = torch.ones_like(values)
        tops = scores.new_full((sentences, size, nonterminals), -inf)
        for width in range(2, size + 1):
            factors, shift = _factors(scales, width, dtype)
            combined = contraction.combine(width, factors)
            cells(sums, width).copy_(combined)
            scores = widen(combined).log() + shift + contraction.shifts
            if span_scores is not None:
                scores += cells(span_scores, width)[..., :nonterminals]
            tops[:, width - 1] = scores[:, 0]
            scaled = self._rescale(scores, cells(scales, width), dtype)
            cells(values, width).copy_(scaled)
            contraction.store(width, scaled)
        rows = torch.arange(sentences, device=terms.device)
        return _Chart(words, values, sums, scales, tops[rows, self.lengths - 1] + roots)

    @staticmethod
    def _rescale(scores: Tensor, scales: Tensor, dtype: torch.dtype) -> Tensor:
        """Values of at most 1 from log scores. Each cell's scale goes into `scales`."""
        largest = scores.amax(-1)
        scales.copy_(largest)
        return (scores - finite_or_zero(largest)[..., None]).to(dtype).exp_()

    def _is_exact(self, inputs: Inputs, chart: _Chart) -> bool:
        """Whether each entry under the floor is masked, or is a zero that no derivation reaches."""
        span_scores, terms, _, *rules = inputs
        size, nonterminals = chart.sums.shape[2:]
        allowed = spans_within(self.lengths, size)[..., None].expand_as(chart.sums)
        if span_scores is not None:
            allowed = allowed & (span_scores[..., :nonterminals] > -inf)
        doubtful = (chart.sums < _floor(chart.sums.dtype)) & allowed
        if not doubtful.any():
            return True
        if chart.sums[doubtful].any():
            return False
        words = (word_scores(span_scores, terms) > -inf).float()
        presence = self.contraction(words, rules, True)
        for width in range(2, size + 1):
            factors = words.new_ones(len(words), size - width + 1, width - 1)
            derivable = (presence.combine(width, factors) > 0) & cells(allowed, width)
            if (derivable & cells(doubtful, width)).any():
                return False
            presence.store(width, derivable.float())
        return True

    def _spread(
        self, chart: _Chart, rules: Sequence[Tensor], marginals: Tensor
    ) -> tuple[Tensor, ...]:
        """Completes `marginals` from the roots down, and returns the counts of terms and rules."""
        dtype, widths = chart.values.dtype, range(2, chart.values.shape[1] + 1)
        contraction = self.contraction(chart.words, [tensor.to(dtype) for tensor in rules], False)
        for width in widths:
            contraction.store(width, cells(chart.values, width))
        contraction.begin_outside()
        for width in reversed(widths):
            values, shares = cells(chart.values, width), cells(marginals, width)
            shares.addcmul_(values, contraction.outside_of(width))
            gradient = shares / cells(chart.sums, width).clamp_min(_floor(dtype))
            contraction.spread(width, _factors(chart.scales, width, dtype)[0], gradient)
        return contraction.counts()


def word_scores(span_scores: Tensor | None, terms: Tensor) -> Tensor:
    """[sentence, position, preterminal], in the widest float, with the words' span scores."""
    scores = widen(terms)
    return scores if span_scores is None else scores + cells(span_scores, 1)[..., -terms.shape[2] :]


def by_owner(tensor: Tensor, owners: int) -> Tensor:
    """[sentence, ..., any] as [owner, rest, any], where shared rules are one owner."""
    return tensor.reshape(owners, -1, tensor.shape[-1])


def apply_rules(tensor: Tensor, rules: Tensor) -> Tensor:
    """[sentence, ..., inner] by [sentence or 1, inner, outer], without copying shared rules."""
    return torch.bmm(by_owner(tensor, len(rules)), rules).view(*tensor.shape[:-1], -1)
