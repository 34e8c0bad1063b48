"""Grouping sentences of similar length."""

from collections.abc import Callable

import numpy as np

from torchcky.grammar.arrays import Integers


def plan_batches(
    lengths: Integers, capacity: Callable[[int], int], shortest_share: float = 0.7
) -> list[Integers]:
    """Rows in batches, the longest sentences first.

    A batch whose longest sentence has n words holds at most `capacity(n)` rows, and at least one.
    Padding is wasted work, so no row is much shorter than `shortest_share` of n.
    """
    order = np.argsort(-lengths.astype(np.int64), kind="stable")
    negated = -lengths[order].astype(np.int64)
    batches: list[Integers] = []
    first = 0
    while first < len(order):
        longest = int(-negated[first])
        similar = int(np.searchsorted(negated, 2 - longest * shortest_share, side="right"))
        end = max(first + 1, min(first + capacity(longest), similar))
        batches.append(order[first:end])
        first = end
    return batches
