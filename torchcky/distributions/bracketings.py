"""Binary bracketings of a sentence, scored span by span."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from torchcky.distributions.charts import cells, children
from torchcky.distributions.log_space import to_numpy, widen
from torchcky.grammar.arrays import Floats, Integers
from torchcky.search.hypergraph import ROOT, Item, best_derivations


def fill_bracketings(scores: Tensor, add: Callable[[Tensor, int], Tensor]) -> Tensor:
    """The chart [sentence, first, last] of span scores in that layout; `add` reduces an axis."""
    chart = widen(scores).clone(memory_format=torch.contiguous_format)
    for width in range(2, chart.shape[1] + 1):
        left, right = children(chart, width)
        cells(chart, width).add_(add(left + right, -1))
    return chart


@dataclass(frozen=True)
class BracketingHypergraph:
    """Items are spans, and an edge is a label with, over more than one word, a split."""

    chart: Floats
    """[first, last], for the words of one sentence."""
    label_scores: Floats
    """[first, last, label]"""

    def scores(self, item: Item) -> Floats:
        if item is ROOT:
            return self.chart[0, -1:]
        first, last = item
        labels = self.label_scores[first, last].astype(np.float64)
        if first == last:
            return labels
        splits = self.chart[first, first:last] + self.chart[first + 1 : last + 1, last]
        return np.add.outer(splits, labels).ravel()

    def follow(self, item: Item, edge: int) -> tuple[int | None, tuple[Item, ...]]:
        if item is ROOT:
            return None, ((0, len(self.chart) - 1),)
        first, last = item
        split, label = divmod(edge, self.label_scores.shape[-1])
        return label, () if first == last else ((first, first + split), (first + split + 1, last))


@dataclass(frozen=True)
class _ChosenLabels(BracketingHypergraph):
    symbols: Integers
    """[first, last]: the symbol of each span's one label."""

    def follow(self, item: Item, edge: int) -> tuple[int | None, tuple[Item, ...]]:
        label, below = super().follow(item, edge)
        return None if label is None else int(self.symbols[item]), below


def best_bracketings(gains: Tensor, symbols: Tensor, lengths: Tensor) -> list[list[Integers]]:
    """For each sentence the derivation, if any, whose spans gain most.

    `gains` and the `symbols` that the spans take are [sentence, first, last].
    """
    charts = to_numpy(fill_bracketings(gains, torch.amax))
    rows = zip(charts, to_numpy(gains), symbols.cpu().numpy(), lengths.tolist(), strict=True)
    return [
        list(best_derivations(_ChosenLabels(chart[:size, :size], gain[..., None], chosen), 1))
        for chart, gain, chosen, size in rows
    ]
