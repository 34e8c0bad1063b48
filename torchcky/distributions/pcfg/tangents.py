"""How the passes of a dense grammar change as its scores move in a direction.

The change of an item's log weight is the *mean*, over its derivations, of the sum of the
direction's entries that they use. Means go up the chart as inside scores do. The change of the
outside pass is then another outside pass, which starts from what the product rule leaves.
"""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchcky.distributions.charts import cells, diagonal
from torchcky.distributions.log_space import finite_or_zero
from torchcky.distributions.pcfg.contraction import (
    Contraction,
    Features,
    Matrices,
    add_outer_products,
    multiply,
)
from torchcky.distributions.pcfg.inside import Inside
from torchcky.distributions.pcfg.outside import Outside, per_sum
from torchcky.distributions.pcfg.scores import PCFGScores
from torchcky.distributions.recurrence import Counts


@dataclass(frozen=True, eq=False)
class Tangents:
    contraction: Contraction
    inside: Inside
    words: Tensor
    """[sentence, position, preterminal]: means."""
    own: Tensor
    """[sentence, first, last, nonterminal]: the part of each mean that is the node's own."""
    below: Tensor
    """The rest, from its rule and its children."""
    features: Features
    matrices: Matrices | None
    """None if no rule moves."""

    def fill(self, outside: Outside | None = None, changes: Outside | None = None) -> None:
        """Finds the means. Given the `outside` pass, it also starts that of the `changes`."""
        inside, contraction, matrices = self.inside, self.contraction, self.inside.matrices
        for width, values in enumerate(inside.values, 1):
            means = self.words
            if width > 1:
                splits = inside.splits(width)
                pairs = contraction.join(splits, self.features, inside.features)
                pairs += contraction.join(splits, inside.features, self.features)
                sums = multiply(pairs, matrices.parents, transposed=True)
                if self.matrices and self.matrices.parents is not None:
                    unmoved = contraction.join(splits, inside.features, inside.features)
                    sums = sums + multiply(unmoved, self.matrices.parents, transposed=True)
                means = cells(self.below, width).copy_(per_sum(inside, width, sums))
                means = means + cells(self.own, width)
                if outside and changes:
                    self._start_join(width, pairs, outside, changes)
            moved = values * means
            features = self.features.of(width).copy_(multiply(moved, matrices.projection(width)))
            if (projection := self._projection(width)) is not None:
                features += multiply(values, projection)
            if outside and changes:
                self._start_projection(width, moved, outside, changes)

    def _projection(self, width: int) -> Tensor | None:
        return self.matrices.projection(width) if self.matrices else None

    def _start_join(self, width: int, pairs: Tensor, outside: Outside, changes: Outside) -> None:
        inside, spread, to = self.inside, self.contraction.spread, changes.to_features
        splits, to_sums = inside.splits(width), per_sum(inside, width, outside.marginals(width))
        spread(splits, multiply(to_sums, inside.matrices.parents), self.features, to)
        if self.matrices and self.matrices.parents is not None:
            spread(splits, multiply(to_sums, self.matrices.parents), inside.features, to)
        if changes.to_matrices and changes.to_matrices.parents is not None:
            add_outer_products(changes.to_matrices.parents, to_sums, pairs)

    def _start_projection(
        self, width: int, moved: Tensor, outside: Outside, changes: Outside
    ) -> None:
        to_projected, to_matrices = outside.to_features.of(width), changes.to_matrices
        if (projection := self._projection(width)) is not None:
            to_values = multiply(to_projected, projection, transposed=True)
            changes.marginals(width).addcmul_(self.inside.values[width - 1], to_values)
        if to_matrices and (to_projection := to_matrices.projection(width)) is not None:
            add_outer_products(to_projection, moved, to_projected)


def empty_tangents(
    contraction: Contraction, inside: Inside, scores: PCFGScores, direction: Counts
) -> Tangents:
    words, own = torch.zeros_like(inside.values[0]), torch.zeros_like(inside.sums)
    if "spans" in direction:
        words += diagonal(direction["spans"], 1)[..., scores.symbols(1)]
        own += direction["spans"][..., scores.symbols(2)]
    if "terms" in direction:
        words += direction["terms"]
    matrices = None
    if scores.has_rules_among(direction):
        rules = {
            name: direction[name] if name in direction else torch.zeros_like(tensor)
            for name, tensor in scores.rule_tensors.items()
        }
        matrices = contraction.arrange(replace(scores, **rules).with_rules_in(words.dtype))
        matrices = matrices.each(
            lambda logs, weights: finite_or_zero(logs) * weights, inside.matrices
        )
    features = contraction.no_features(words, inside.matrices)
    return Tangents(contraction, inside, words, own, torch.zeros_like(own), features, matrices)
