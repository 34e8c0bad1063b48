"""The expected measure of a low-rank grammar's rules, which is not a sum over its factors."""

import torch
from torch import Tensor

from torchcky.distributions.charts import diagonal
from torchcky.distributions.log_space import (
    expected_score,
    finite_or_zero,
    log_matmul,
    log_sum,
    safe_log,
)
from torchcky.distributions.pcfg.low_rank.rules import LowRankScores
from torchcky.distributions.recurrence import Measure


def expected_of_rules(
    own: LowRankScores, theirs: LowRankScores, measure: Measure, marginals: Tensor
) -> Tensor:
    """[sentence]: under the `own` scores, which have these `marginals`."""
    levels, phrases = own.levels("inside"), marginals[..., own.symbols(2)]
    total = marginals.new_zeros(len(marginals))
    for width in range(2, len(levels) + 1):
        means = _rule_means(own, theirs, measure, levels[: width - 1])
        total = total + expected_score(diagonal(phrases, width), means)
    return total


def _rule_means(
    own: LowRankScores, theirs: LowRankScores, measure: Measure, levels: list[Tensor]
) -> Tensor:
    """[sentence, first, nonterminal]: the mean measure of the rule at a node of the next level."""
    weights, means, runs = [], [], max(own.parent_runs(), theirs.parent_runs(), key=len)
    for pairs, left, right in own.child_pairs(levels, log_matmul):
        parts = []
        for parents in runs:
            block = own.rule_block(left, right, parents)
            other = block if theirs is own else theirs.rule_block(left, right, parents)
            parts.append(_weigh(pairs, block, measure(block, other).nan_to_num(0, 0, 0)))
        weight, mean = torch.cat(parts, -1)
        weights.append(weight)
        means.append(mean)
    stacked = torch.stack(weights)
    return ((stacked - finite_or_zero(log_sum(stacked, 0))).exp() * torch.stack(means)).sum(0)


def _weigh(pairs: Tensor, rules: Tensor, values: Tensor) -> Tensor:
    """[2, sentence, first, parent]: the log weight of some rules, and the mean of their values."""
    weight = log_matmul(pairs, rules)
    # A value is the difference of two that have logs. The log of 0 would pass on no gradient.
    gains, margin = values.clamp_min(0), float(values.requires_grad)
    gain, loss = (
        (log_matmul(pairs, rules + safe_log(part + margin)) - finite_or_zero(weight)).exp()
        for part in (gains, gains - values)
    )
    return torch.stack([weight, gain - loss])
