"""Inside and outside passes for dense grammars, in probability space with a scale for each span.

The symbols of one cell can lie further apart than a float reaches. Whatever underflows is tiny
beside an entry that stays above a floor, so a pass is right if each entry is above it or has no
derivation at all. Otherwise it is repeated in float64, and failing that in log space.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from math import inf
from typing import Any, NamedTuple, Protocol, Self

import torch
from torch import Tensor

from torchcky.distributions.charts import cells, children, diagonal, spans_within
from torchcky.distributions.gradients import Inputs, State, plain_gradients
from torchcky.distributions.log_space import finite_or_zero, shift_of, widen, widest


class Contraction(Protocol):
    """A named tuple of tensors: the binary rules and the chart of one pass, as weights up to 1.

    `factors` [sentence, first, split] bring the splits of a span to one scale. `to` holds the
    gradients that the outside pass has gathered.
    """

    def __init__(self, *tensors: Tensor) -> None: ...

    def __iter__(self) -> Iterator[Any]: ...

    @classmethod
    def prepare(cls, words: Tensor, rules: Sequence[Tensor], presence: bool) -> Self:
        """From word weights [sentence, position, preterminal], whose float it takes, and scores.

        With `presence`, each rule that is there weighs 1.
        """

    @property
    def shifts(self) -> Tensor:
        """[sentence or 1, 1, nonterminal]: the log scale of each parent's rules."""

    @property
    def chart(self) -> Tensor:
        """[sentence, first, last, nonterminal]"""

    def store(self, width: int, values: Tensor) -> None:
        """Enters the spans [sentence, first, nonterminal] of a width in the chart."""

    def combine(self, width: int, factors: Tensor) -> Tensor:
        """[sentence, first, nonterminal]: the sums over rules and splits for a width."""

    def no_gradients(self) -> Any:
        """A first `to`."""

    def outside_of(self, width: int, to: Any) -> Tensor:
        """The gradient for what was stored, once all wider spans are spread."""

    def spread(self, width: int, factors: Tensor, gradient: Tensor, to: Any) -> None:
        """Passes the gradient for what `combine` returned to the children and the rules."""

    def counts(self, to: Any) -> tuple[Tensor, ...]:
        """The gradients for the log scores of the terms and then of the rule tensors."""


def weigh(scores: Tensor, shift: Tensor, dtype: torch.dtype, presence: bool) -> Tensor:
    """Weights from log scores, or 1 for each score that is not -inf."""
    return (scores > -inf).to(dtype) if presence else (scores - shift).exp_().to(dtype)


def _floor(dtype: torch.dtype) -> float:
    return torch.finfo(dtype).tiny ** 0.6


class _Totals(NamedTuple):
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
    contraction: type[Contraction]
    plain: Callable[[Inputs], Tensor]

    def inside(self, inputs: Inputs, wanted: Sequence[bool]) -> tuple[Tensor, State]:
        terms = inputs[1]
        with torch.autocast(terms.device.type, enabled=False):
            for dtype in dict.fromkeys([terms.dtype, widest(terms.device)]):
                totals, contraction = self._fill(inputs, dtype)
                if self._is_exact(inputs, totals.sums):
                    return totals.tops.logsumexp(-1), (*totals, *contraction)
        return self.plain(inputs), ()

    def outside(
        self, inputs: Inputs, state: State, weights: Tensor, wanted: Sequence[bool]
    ) -> Sequence[Tensor | None]:
        span_scores, terms, roots = inputs[:3]
        nonterminals = roots.shape[-1]
        shape = (*terms.shape[:2], terms.shape[1], nonterminals + terms.shape[2])
        if not state:
            if wanted[0] and span_scores is None:
                inputs = terms.new_zeros(()).expand(shape), *inputs[1:]
            return plain_gradients(self.plain, inputs, weights, wanted)
        totals, contraction = _Totals(*state[:3]), self.contraction(*state[3:])
        # Weights near 1 keep the outside scores as far from the float's limits as the inside ones.
        scale = weights.abs().max().clamp_min(torch.finfo(terms.dtype).tiny)
        root_counts = totals.tops.softmax(-1).nan_to_num(nan=0) * (weights / scale)[:, None]
        marginals = torch.zeros_like(totals.sums)
        rows = torch.arange(len(terms), device=terms.device)
        marginals[rows, 0, self.lengths - 1] = root_counts.to(marginals.dtype)
        with torch.autocast(terms.device.type, enabled=False):
            term_counts, *rule_counts = _spread(contraction, totals, marginals)
        span_counts = None
        if wanted[0]:
            span_counts = marginals.new_zeros(shape)
            span_counts[..., :nonterminals] = marginals
            cells(span_counts, 1)[..., nonterminals:] = term_counts
        shared = zip((root_counts, *rule_counts), inputs[2:], strict=True)
        counts = span_counts, term_counts, *(count.sum_to_size(to.shape) for count, to in shared)
        return [
            None if count is None else count.mul_(scale.to(count.dtype)).to(terms.dtype)
            for count in counts
        ]

    def _fill(self, inputs: Inputs, dtype: torch.dtype) -> tuple[_Totals, Contraction]:
        span_scores, terms, roots, *rules = inputs
        (sentences, size, _), nonterminals = terms.shape, roots.shape[-1]
        scores = word_scores(span_scores, terms)
        scales = scores.new_empty(sentences, size, size)
        words = self._rescale(scores, cells(scales, 1), dtype)
        contraction = self.contraction.prepare(words, [tensor.to(dtype) for tensor in rules], False)
        sums = torch.ones_like(contraction.chart)
        tops = scores.new_full((sentences, size, nonterminals), -inf)
        for width in range(2, size + 1):
            factors, shift = _factors(scales, width, dtype)
            combined = contraction.combine(width, factors)
            cells(sums, width).copy_(combined)
            scores = widen(combined).log() + shift + contraction.shifts
            if span_scores is not None:
                scores += diagonal(span_scores, width)[..., :nonterminals]
            tops[:, width - 1] = scores[:, 0]
            contraction.store(width, self._rescale(scores, cells(scales, width), dtype))
        rows = torch.arange(sentences, device=terms.device)
        return _Totals(sums, scales, tops[rows, self.lengths - 1] + roots), contraction

    @staticmethod
    def _rescale(scores: Tensor, scales: Tensor, dtype: torch.dtype) -> Tensor:
        """Values of at most 1 from log scores. Each cell's scale goes into `scales`."""
        largest = scores.amax(-1)
        scales.copy_(largest)
        return (scores - finite_or_zero(largest)[..., None]).to(dtype).exp_()

    def _is_exact(self, inputs: Inputs, sums: Tensor) -> bool:
        """Whether each entry under the floor is masked, or is a zero that no derivation reaches."""
        span_scores, terms, _, *rules = inputs
        size, nonterminals = sums.shape[2:]
        allowed = spans_within(self.lengths, size)[..., None].expand_as(sums)
        if span_scores is not None:
            allowed = allowed & (span_scores[..., :nonterminals] > -inf)
        doubtful = (sums < _floor(sums.dtype)) & allowed
        if not doubtful.any():
            return True
        if sums[doubtful].any():
            return False
        words = (word_scores(span_scores, terms) > -inf).float()
        presence = self.contraction.prepare(words, rules, True)
        for width in range(2, size + 1):
            factors = words.new_ones(len(words), size - width + 1, width - 1)
            derivable = (presence.combine(width, factors) > 0) & cells(allowed, width)
            if (derivable & cells(doubtful, width)).any():
                return False
            presence.store(width, derivable.float())
        return True


def _spread(contraction: Contraction, totals: _Totals, marginals: Tensor) -> tuple[Tensor, ...]:
    """Completes `marginals` from the roots down, and returns the counts of terms and rules."""
    dtype, to = marginals.dtype, contraction.no_gradients()
    sums = totals.sums.clamp_min(_floor(dtype))
    for width in range(marginals.shape[1], 1, -1):
        shares = cells(marginals, width)
        shares.addcmul_(cells(contraction.chart, width), contraction.outside_of(width, to))
        factors, _ = _factors(totals.scales, width, dtype)
        contraction.spread(width, factors, shares / cells(sums, width), to)
    return contraction.counts(to)


def word_scores(span_scores: Tensor | None, terms: Tensor) -> Tensor:
    """[sentence, position, preterminal], in the widest float, with the words' span scores."""
    scores = widen(terms)
    return (
        scores if span_scores is None else scores + diagonal(span_scores, 1)[..., -terms.shape[2] :]
    )


def by_owner(tensor: Tensor, owners: int) -> Tensor:
    """[sentence, ..., any] as [owner, rest, any], where shared rules are one owner."""
    return tensor.reshape(owners, -1, tensor.shape[-1])


def apply_rules(tensor: Tensor, rules: Tensor) -> Tensor:
    """[sentence, ..., inner] by [sentence or 1, inner, outer], without copying shared rules."""
    return torch.bmm(by_owner(tensor, rules.shape[0]), rules).view(*tensor.shape[:-1], -1)
