"""Dropping the refined rules that smoothing left with next to no weight, as they slow parsing."""

import numpy as np

from torchcky.grammar.arrays import Floats, Integers

_SHARE_OF_BEST = 0.3
"""An entry with this share of the greatest count in its block stays, so every base rule lives."""


def thin_blocks(
    blocks: list[Floats], parents: Integers, state_counts: Floats, least_count: float
) -> None:
    """Zeroes, in place, the entries expected less than `least_count` times in the treebank.

    Each block keeps its expected count, and then each parent substate is normalised to the mass of
    its symbol's rules. `parents` is [rule], and `state_counts` is [symbol, width].
    """
    sums, masses = np.zeros(state_counts.shape), np.zeros(len(state_counts))
    for block, parent in zip(blocks, parents.tolist(), strict=True):
        counts = block * state_counts[parent, : len(block), None, None]
        kept, total = counts >= min(least_count, _SHARE_OF_BEST * counts.max()), counts.sum()
        block *= kept * (total / counts.sum(where=kept))
        sums[parent, : len(block)] += block.sum(axis=(1, 2))
        masses[parent] += total / state_counts[parent].sum()
    factors = masses[:, None] / np.where(sums > 0, sums, 1)
    for block, parent in zip(blocks, parents.tolist(), strict=True):
        block *= factors[parent, : len(block), None, None]
