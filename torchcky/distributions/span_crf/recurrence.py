"""`SpanCRF`'s inside and outside passes in torch operations, for any device and float."""

from collections.abc import Callable, Collection
from dataclasses import dataclass
from math import inf

import torch
from torch import Tensor

from torchcky.distributions.bracketings import fill_bracketings
from torchcky.distributions.charts import cells, children, close_padding, root_cells
from torchcky.distributions.log_space import log_sum, shift_of, widen
from torchcky.distributions.recurrence import Counts, Recurrence, Scores, State


@dataclass(frozen=True, eq=False)
class SpanScores(Scores):
    spans: Tensor


@dataclass(frozen=True, eq=False)
class SpanRecurrence(Recurrence[SpanScores]):
    """Labels are summed out first, and the rest runs in the widest float."""

    lengths: Tensor

    def vouches_for(self, scores: SpanScores) -> bool:
        """True if work that has to be done anyway has shown that no score is NaN or +inf."""
        return False

    def chart(self, scores: SpanScores, add: Callable[[Tensor, int], Tensor]) -> Tensor:
        """[sentence, first, last]: inside scores, with the log sum `add` over splits."""
        labels = close_padding(scores.spans, self.lengths)
        shift = shift_of(labels, -1)
        return fill_bracketings(widen(log_sum(labels - shift, -1)) + widen(shift[..., 0]), add)

    def inside(self, scores: SpanScores, wanted: Collection[str]) -> tuple[Tensor, State]:
        chart = self.chart(scores, torch.logsumexp)
        return chart[root_cells(self.lengths)], chart

    def outside(
        self, scores: SpanScores, state: State, weights: Tensor, wanted: Collection[str]
    ) -> Counts:
        chart, roots = state, root_cells(self.lengths)
        marginals = torch.zeros_like(chart)
        marginals[roots] = weights.masked_fill(chart[roots] == -inf, 0)
        for width in range(chart.shape[1], 1, -1):
            left, right = children(chart, width)
            shares = _shares(left + right) * cells(marginals, width)[..., None]
            for child in children(marginals, width):
                child += shares
        shares = _shares(close_padding(scores.spans, self.lengths))
        return {"spans": shares.mul_(marginals.to(shares.dtype)[..., None])}

    def plain(self, scores: SpanScores) -> Tensor:
        total = self.chart(scores.map(widen), log_sum)[root_cells(self.lengths)]
        return total.masked_fill(total == -inf, -inf)


def _shares(scores: Tensor) -> Tensor:
    """A softmax over the last axis that gives zeros where every score is -inf."""
    return scores.softmax(-1).nan_to_num_(nan=0)
