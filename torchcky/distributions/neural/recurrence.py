"""The recurrence of `search.spans.chart` in torch operations, for any device and for autograd."""

from collections.abc import Collection
from dataclasses import dataclass
from math import inf

import torch
from torch import Tensor

from torchcky.distributions.charts import child_levels, diagonal, whole_sentences, words_within
from torchcky.distributions.gradients import plain_counts
from torchcky.distributions.log_space import finite_or_zero, log_sum, widen
from torchcky.distributions.recurrence import Counts, Recurrence, Scores, State
from torchcky.neural.model import NO_PHRASE, ROOT_LABEL


@dataclass(frozen=True, eq=False)
class NeuralScores(Scores):
    spans: Tensor
    chains: Tensor
    """[sentence, first, last, chain]"""
    tags: Tensor
    """[sentence, position, tag]"""


def _summed(spans: Tensor, label_counts: Tensor) -> Tensor:
    """[..., label] by [label, choice], where 0 times -inf is 0."""
    label_counts = label_counts.to(spans.dtype)
    with torch.autocast(spans.device.type, enabled=False):
        is_closed = (spans == -inf).to(spans.dtype) @ label_counts > 0
        return (finite_or_zero(spans) @ label_counts).masked_fill(is_closed, -inf)


@dataclass(frozen=True, eq=False)
class NeuralRecurrence(Recurrence[NeuralScores]):
    lengths: Tensor
    chain_labels: Tensor
    """[label, chain], as in `NeuralModel`."""
    tag_labels: Tensor
    """[label, tag]"""

    def totals(self, scores: NeuralScores) -> tuple[Tensor, Tensor]:
        """The chains' and the tags' scores with those of their labels added.

        Every tree has one tag over its first word, so those tags take the score of the root too.
        """
        chains = scores.chains + _summed(scores.spans, self.chain_labels)
        tags = scores.tags + _summed(diagonal(scores.spans, 1), self.tag_labels)
        rows = torch.arange(len(tags), device=tags.device)
        roots = scores.spans[rows, 0, self.lengths - 1, ROOT_LABEL]
        return chains, add_to_first_word(tags, roots)

    def inside(self, scores: NeuralScores, wanted: Collection[str]) -> tuple[Tensor, State]:
        return self.plain(scores), ()

    def outside(
        self, scores: NeuralScores, state: State, weights: Tensor, wanted: Collection[str]
    ) -> Counts:
        return plain_counts(self, scores, weights, wanted)

    def plain(self, scores: NeuralScores) -> Tensor:
        chains, tags = self.totals(scores)
        words = log_sum(widen(tags), -1).masked_fill(~words_within(self.lengths, tags.shape[1]), 0)
        total = sum_over_phrases(chains, self.lengths) + words.sum(1)
        return total.masked_fill(total == -inf, -inf)


def add_to_first_word(tags: Tensor, scores: Tensor) -> Tensor:
    """Adds `scores` [sentence] to every tree, through `tags` [sentence, position, tag]."""
    return torch.cat([tags[:, :1] + scores[:, None, None], tags[:, 1:]], 1)


def sum_over_phrases(chains: Tensor, lengths: Tensor) -> Tensor:
    """[sentence]: the log sum over all trees, without tags, of [sentence, first, last, chain]."""
    phrases = log_sum(widen(chains[..., NO_PHRASE + 1 :]), -1)
    either = log_sum(torch.stack([phrases, widen(chains[..., NO_PHRASE])]), 0)
    children, rests = [diagonal(either, 1)], [diagonal(either, 1)]
    for width in range(2, chains.shape[1] + 1):
        lefts, rights = child_levels(children, rests)
        below = log_sum(torch.stack(lefts) + torch.stack(rights), 0)
        children.append(below + diagonal(phrases, width))
        rests.append(below + diagonal(either, width))
    return whole_sentences(rests, lengths)
