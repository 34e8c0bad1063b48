"""Inside and outside passes for dense grammars, in probability space with a scale for each span.

The symbols of one cell can lie further apart than a float reaches. Whatever underflows is tiny
beside an entry that stays above a floor, so a pass is right if each entry is above it or has no
derivation at all. Otherwise it is repeated in float64, and failing that in log space.
"""

from collections.abc import Collection
from dataclasses import dataclass, replace
from math import inf
from typing import NamedTuple

import torch
from torch import Tensor

from torchcky.distributions.charts import cells, root_cells, spans_within
from torchcky.distributions.gradients import plain_counts
from torchcky.distributions.log_space import finite_or_zero, widen, widest
from torchcky.distributions.pcfg.contraction import (
    Contraction,
    Features,
    Matrices,
    Splits,
    add_outer_products,
    multiply,
)
from torchcky.distributions.pcfg.scores import PCFGScores
from torchcky.distributions.recurrence import Counts, Recurrence


class Inside(NamedTuple):
    """What an inside pass leaves. An item's weight is its value times its cell's scale."""

    matrices: Matrices
    """Weights of at most 1."""
    shifts: Tensor
    """[sentence or 1, 1, nonterminal]: the log scale of each parent's rules."""
    values: list[Tensor]
    """Levels of at most 1: of preterminals in the first, and of nonterminals in the rest."""
    features: Features
    scales: Tensor
    """[sentence, first, last]: logs; -inf for an empty cell."""
    sums: Tensor
    """[sentence, first, last, nonterminal]: over rules and splits, before they became values."""
    prefixes: Tensor
    """[sentence, last, nonterminal]: log scores of the spans that begin with the first word."""

    def splits(self, width: int) -> Splits:
        return Splits(self.scales, width, self.sums.dtype)


def floor(dtype: torch.dtype) -> float:
    return torch.finfo(dtype).tiny ** 0.6


@dataclass(frozen=True, eq=False)
class ScaledRecurrence(Recurrence[PCFGScores]):
    """Its state is an `Inside`, or () where only log space would do."""

    lengths: Tensor
    contraction: Contraction

    def inside(self, scores: PCFGScores, wanted: Collection[str]) -> tuple[Tensor, Inside | tuple]:
        with torch.autocast(self.lengths.device.type, enabled=False):
            for dtype in dict.fromkeys([scores.terms.dtype, widest(self.lengths.device)]):
                inside = self._fill(scores, dtype)
                if self._is_exact(scores, inside.sums):
                    return self.root_scores(scores, inside).logsumexp(-1), inside
        return self.plain(scores), ()

    def outside(
        self, scores: PCFGScores, state: Inside | tuple, weights: Tensor, wanted: Collection[str]
    ) -> Counts:
        if not isinstance(state, Inside):
            if "spans" in wanted and scores.spans is None:
                scores = replace(
                    scores, spans=scores.terms.new_zeros(()).expand(scores.chart_shape)
                )
            return plain_counts(self, scores, weights, wanted)
        # Weights near 1 keep the outside scores as far from the float's limits as the inside ones.
        scale = weights.abs().max().clamp_min(torch.finfo(scores.terms.dtype).tiny)
        shares = self.root_scores(scores, state).softmax(-1).nan_to_num(nan=0)
        with torch.autocast(self.lengths.device.type, enabled=False):
            with_rules = not scores.rule_tensors.keys().isdisjoint(wanted)
            counts = self._count(state, shares * (weights / scale)[:, None], with_rules)
        return fit_counts(scores, counts, scale, wanted)

    def plain(self, scores: PCFGScores) -> Tensor:
        return scores.log_partition(self.lengths)

    def root_scores(self, scores: PCFGScores, inside: Inside) -> Tensor:
        """[sentence, nonterminal]: the log weight of the trees with each root."""
        rows, _, lasts = root_cells(self.lengths)
        return inside.prefixes[rows, lasts] + scores.roots

    def _fill(self, scores: PCFGScores, dtype: torch.dtype) -> Inside:
        sentences, size, _ = scores.terms.shape
        nonterminals, logs = scores.nonterminals, scores.words()
        scales = logs.new_empty(sentences, size, size)
        words = _rescale(logs, cells(scales, 1), dtype)
        shifted, shifts = self.contraction.shifted(scores.with_rules_in(dtype))
        matrices = self.contraction.arrange(shifted).each(Tensor.exp_)
        del shifted
        inside = Inside(
            matrices,
            shifts,
            values=[words],
            features=self.contraction.no_features(words, matrices),
            scales=scales,
            sums=words.new_ones(sentences, size, size, nonterminals),
            prefixes=logs.new_full((sentences, size, nonterminals), -inf),
        )
        features = inside.features
        features.words.copy_(multiply(words, matrices.words))
        for width in range(2, size + 1):
            splits = inside.splits(width)
            pairs = self.contraction.join(splits, features, features)
            sums = multiply(pairs, matrices.parents, transposed=True)
            inside.values.append(self._enter(inside, splits, sums, scores))
            features.of(width).copy_(multiply(inside.values[-1], matrices.phrases))
        return inside

    def _enter(self, inside: Inside, splits: Splits, sums: Tensor, scores: PCFGScores) -> Tensor:
        """Writes a width's sums, scales and prefixes, and gives its values."""
        width = splits.width
        cells(inside.sums, width).copy_(sums)
        logs = scores.with_spans(widen(sums).log() + splits.shift + inside.shifts, width)
        inside.prefixes[:, width - 1] = logs[:, 0]
        return _rescale(logs, cells(inside.scales, width), sums.dtype)

    def _count(self, inside: Inside, root_counts: Tensor, with_rules: bool) -> Counts:
        """The outside pass. Here the counts of spans are those of the nonterminals alone."""
        matrices, features, contraction = inside.matrices, inside.features, self.contraction
        marginals = torch.zeros_like(inside.sums)
        marginals[root_cells(self.lengths)] = root_counts.to(marginals.dtype)
        to_features = contraction.no_features(inside.values[0], matrices)
        to_rules = matrices.each(torch.zeros_like) if with_rules else None
        for width in range(len(inside.values), 0, -1):
            values, to_projected = inside.values[width - 1], to_features.of(width)
            if matrices.projection(width) is not None:
                to_projected = to_projected.contiguous()
            if to_rules and (to_projection := to_rules.projection(width)) is not None:
                add_outer_products(to_projection, values, to_projected)
            to_values = multiply(to_projected, matrices.projection(width), transposed=True)
            if width == 1:
                break
            splits, to_sums = inside.splits(width), self._share(inside, width, to_values, marginals)
            contraction.spread(splits, multiply(to_sums, matrices.parents), features, to_features)
            if to_rules and to_rules.parents is not None:
                pairs = contraction.join(splits, features, features)
                add_outer_products(to_rules.parents, to_sums, pairs)
        counts = contraction.counts(to_rules.each(Tensor.mul_, matrices)) if to_rules else {}
        return counts | {"spans": marginals, "terms": to_values * values, "roots": root_counts}

    def _share(self, inside: Inside, width: int, to_values: Tensor, marginals: Tensor) -> Tensor:
        """Completes a width's marginals, and gives the gradient for its sums."""
        shares = cells(marginals, width).addcmul_(inside.values[width - 1], to_values)
        return shares / cells(inside.sums, width).clamp_min(floor(shares.dtype))

    def _is_exact(self, scores: PCFGScores, sums: Tensor) -> bool:
        """Whether each entry under the floor is masked, or is a zero that no derivation reaches."""
        size, nonterminals = sums.shape[2:]
        allowed = spans_within(self.lengths, size)[..., None].expand_as(sums)
        if scores.spans is not None:
            allowed = allowed & (scores.spans[..., :nonterminals] > -inf)
        doubtful = (sums < floor(sums.dtype)) & allowed
        if not doubtful.any():
            return True
        if sums[doubtful].any():
            return False
        # The same products again, with 1 for whatever is there.
        words = (scores.words() > -inf).float()
        matrices = self.contraction.arrange(scores).each(lambda logs: (logs > -inf).float())
        features = self.contraction.no_features(words, matrices)
        features.words.copy_(multiply(words, matrices.words))
        scales = widen(words.new_zeros(sums.shape[:3]))
        for width in range(2, size + 1):
            pairs = self.contraction.join(Splits(scales, width, words.dtype), features, features)
            derivable = multiply(pairs, matrices.parents, transposed=True) > 0
            derivable &= cells(allowed, width)
            if (derivable & cells(doubtful, width)).any():
                return False
            features.of(width).copy_(multiply(derivable.float(), matrices.phrases))
        return True


def fit_counts(
    scores: PCFGScores, counts: Counts, scale: Tensor, wanted: Collection[str]
) -> Counts:
    """The `wanted` counts of an outside pass, times `scale`, in the shapes of the scores."""
    if "spans" in wanted:
        spans = counts["terms"].new_zeros(scores.chart_shape)
        spans[..., : scores.nonterminals] = counts["spans"]
        cells(spans, 1)[..., scores.nonterminals :] = counts["terms"]
        counts = counts | {"spans": spans}
    fitted = {}
    for name in wanted:
        count = (
            counts[name]
            if name == "spans"
            else counts[name].sum_to_size(getattr(scores, name).shape)
        )
        fitted[name] = count.mul_(scale.to(count.dtype)).to(scores.terms.dtype)
    return fitted


def _rescale(logs: Tensor, scales: Tensor, dtype: torch.dtype) -> Tensor:
    """Values of at most 1 from log scores. Each cell's scale goes into `scales`."""
    largest = logs.amax(-1)
    scales.copy_(largest)
    return (logs - finite_or_zero(largest)[..., None]).to(dtype).exp_()
