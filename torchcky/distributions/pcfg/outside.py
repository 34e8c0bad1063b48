"""The outside pass of dense grammars: the inside pass in reverse, as its gradient."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchcky.distributions.charts import cells
from torchcky.distributions.pcfg.contraction import (
    Contraction,
    Features,
    Matrices,
    add_outer_products,
    multiply,
)
from torchcky.distributions.pcfg.inside import Inside, floor


class Outside(NamedTuple):
    """What the pass adds to. It is linear in what these hold beforehand."""

    words: Tensor
    """[sentence, position, preterminal]: marginals."""
    phrases: Tensor
    """[sentence, first, last, nonterminal]: marginals."""
    to_features: Features
    to_matrices: Matrices | None
    """None if no rule's count is wanted."""

    def marginals(self, width: int) -> Tensor:
        return self.words if width == 1 else cells(self.phrases, width)


def empty_outside(contraction: Contraction, inside: Inside, with_rules: bool) -> Outside:
    words, matrices = inside.values[0], inside.matrices
    return Outside(
        words=torch.zeros_like(words),
        phrases=torch.zeros_like(inside.sums),
        to_features=contraction.no_features(words, matrices),
        to_matrices=matrices.each(torch.zeros_like) if with_rules else None,
    )


def per_sum(inside: Inside, width: int, amounts: Tensor) -> Tensor:
    """A width's `amounts` over its sums. Of its marginals, that is the gradient for the sums."""
    return amounts / cells(inside.sums, width).clamp_min(floor(amounts.dtype))


def fill_outside(contraction: Contraction, inside: Inside, outside: Outside) -> None:
    matrices, features, to_matrices = inside.matrices, inside.features, outside.to_matrices
    for width in range(len(inside.values), 0, -1):
        values, to_projected = inside.values[width - 1], outside.to_features.of(width)
        if matrices.projection(width) is not None:
            to_projected = to_projected.contiguous()
        if to_matrices and (to_projection := to_matrices.projection(width)) is not None:
            add_outer_products(to_projection, values, to_projected)
        to_values = multiply(to_projected, matrices.projection(width), transposed=True)
        marginals = outside.marginals(width).addcmul_(values, to_values)
        if width == 1:
            break
        splits, to_sums = inside.splits(width), per_sum(inside, width, marginals)
        to_pairs = multiply(to_sums, matrices.parents)
        contraction.spread(splits, to_pairs, features, outside.to_features)
        if to_matrices and to_matrices.parents is not None:
            pairs = contraction.join(splits, features, features)
            add_outer_products(to_matrices.parents, to_sums, pairs)
