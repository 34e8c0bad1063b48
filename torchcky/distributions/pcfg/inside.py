"""The inside pass of dense grammars, in probability space with a scale for each span."""

from collections.abc import Callable
from math import inf
from typing import NamedTuple

import torch
from torch import Tensor

from torchcky.distributions.charts import cells, spans_within
from torchcky.distributions.log_space import finite_or_zero, widen
from torchcky.distributions.pcfg.contraction import (
    Contraction,
    Features,
    Matrices,
    Splits,
    multiply,
)
from torchcky.distributions.pcfg.scores import PCFGScores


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
    """Whatever has underflowed is tiny beside a sum above this."""
    return torch.finfo(dtype).tiny ** 0.6


def enter_sums(inside: Inside, splits: Splits, sums: Tensor, scores: PCFGScores) -> Tensor:
    """Writes a width's sums, scales and prefixes, and gives its values."""
    width = splits.width
    cells(inside.sums, width).copy_(sums)
    logs = scores.with_spans(widen(sums).log() + splits.shift + inside.shifts, width)
    inside.prefixes[:, width - 1] = logs[:, 0]
    return _rescale(logs, cells(inside.scales, width), sums.dtype)


EnterSums = Callable[[Inside, Splits, Tensor, PCFGScores], Tensor]


def fill_inside(
    contraction: Contraction, enter: EnterSums, scores: PCFGScores, dtype: torch.dtype
) -> Inside:
    sentences, size, _ = scores.terms.shape
    nonterminals, logs = scores.nonterminals, scores.words()
    scales = logs.new_empty(sentences, size, size)
    words = _rescale(logs, cells(scales, 1), dtype)
    shifted, shifts = contraction.shifted(scores.with_rules_in(dtype))
    matrices = contraction.arrange(shifted).each(Tensor.exp_)
    del shifted
    inside = Inside(
        matrices,
        shifts,
        values=[words],
        features=contraction.no_features(words, matrices),
        scales=scales,
        sums=words.new_ones(sentences, size, size, nonterminals),
        prefixes=logs.new_full((sentences, size, nonterminals), -inf),
    )
    features = inside.features
    features.words.copy_(multiply(words, matrices.words))
    for width in range(2, size + 1):
        splits = inside.splits(width)
        pairs = contraction.join(splits, features, features)
        sums = multiply(pairs, matrices.parents, transposed=True)
        inside.values.append(enter(inside, splits, sums, scores))
        features.of(width).copy_(multiply(inside.values[-1], matrices.phrases))
    return inside


def is_exact(contraction: Contraction, scores: PCFGScores, lengths: Tensor, sums: Tensor) -> bool:
    """Whether each sum under the floor is masked, or is a zero that no derivation reaches."""
    size, nonterminals = sums.shape[2:]
    allowed = spans_within(lengths, size)[..., None].expand_as(sums)
    if scores.spans is not None:
        allowed = allowed & (scores.spans[..., :nonterminals] > -inf)
    doubtful = (sums < floor(sums.dtype)) & allowed
    if not doubtful.any():
        return True
    if sums[doubtful].any():
        return False
    # The same products again, with 1 for whatever is there.
    words = (scores.words() > -inf).float()
    matrices = contraction.arrange(scores).each(lambda logs: (logs > -inf).float())
    features = contraction.no_features(words, matrices)
    features.words.copy_(multiply(words, matrices.words))
    scales = widen(words.new_zeros(sums.shape[:3]))
    for width in range(2, size + 1):
        pairs = contraction.join(Splits(scales, width, words.dtype), features, features)
        derivable = multiply(pairs, matrices.parents, transposed=True) > 0
        derivable &= cells(allowed, width)
        cells(doubtful, width).logical_and_(derivable)
        features.of(width).copy_(multiply(derivable.float(), matrices.phrases))
    return not doubtful.any()


def _rescale(logs: Tensor, scales: Tensor, dtype: torch.dtype) -> Tensor:
    """Values of at most 1 from log scores. Each cell's scale goes into `scales`."""
    largest = logs.amax(-1)
    scales.copy_(largest)
    return (logs - finite_or_zero(largest)[..., None]).to(dtype).exp_()
