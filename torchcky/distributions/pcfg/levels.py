"""The parts of a dense grammar's recurrence in log space that every semiring shares."""

from collections.abc import Callable, Iterator

import torch
from torch import Tensor

from torchcky.distributions.charts import child_levels, diagonal
from torchcky.distributions.gradients import Inputs
from torchcky.distributions.pcfg.scaled import word_scores

Matmul = Callable[[Tensor, Tensor], Tensor]
Combine = Callable[[list[Tensor]], Tensor]
"""From the levels so far to the next one, [sentence, first, nonterminal], before span scores."""


def fill_levels(inputs: Inputs, combine: Combine) -> list[Tensor]:
    """Log scores by width: of preterminals in the first level, and of nonterminals in the rest."""
    span_scores, terms = inputs[:2]
    levels = [word_scores(span_scores, terms)]
    for width in range(2, terms.shape[1] + 1):
        level = combine(levels)
        if span_scores is not None:
            level = level + diagonal(span_scores, width)[..., : level.shape[-1]]
        levels.append(level)
    return levels


def child_pairs(
    levels: list[Tensor], nonterminals: int, matmul: Matmul
) -> Iterator[tuple[Tensor, slice, slice]]:
    """Scores [sentence, first, left * right] of the next level's children, and their symbols.

    A word can be a child at the first and the last split only, so those are blocks of their own.
    """
    lefts, rights = child_levels(levels, levels)
    phrases, words = slice(0, nonterminals), slice(nonterminals, None)
    for split in dict.fromkeys([0, len(lefts) - 1]):
        pairs = lefts[split][..., None] + rights[split][..., None, :]
        yield (
            pairs.flatten(2),
            words if split == 0 else phrases,
            words if split == len(lefts) - 1 else phrases,
        )
    if len(lefts) > 2:
        pairs = matmul(torch.stack(lefts[1:-1], -1), torch.stack(rights[1:-1], -2))
        yield pairs.flatten(2), phrases, phrases
