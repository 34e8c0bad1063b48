"""What the dense and the low-rank grammar share."""

from abc import abstractmethod
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from math import inf

import torch
from torch import Tensor

from torchcky.distributions import arguments
from torchcky.distributions.base import TreeDistribution
from torchcky.distributions.binary import BinaryNodes, add_by_tree, index_binary_trees
from torchcky.distributions.charts import (
    close_padding,
    diagonal,
    whole_sentences,
    words_within,
)
from torchcky.distributions.gradients import Inputs
from torchcky.distributions.log_space import (
    expected_score,
    finite_or_zero,
    log_matmul,
    log_sum,
    max_matmul,
    shift_of,
    to_numpy,
    widen,
)
from torchcky.distributions.nodes import Node
from torchcky.distributions.pcfg.levels import Combine, child_pairs, fill_levels
from torchcky.distributions.pcfg.scaled import Contraction, ScaledRecurrence
from torchcky.grammar.arrays import Floats
from torchcky.grammar.cycles import Semiring
from torchcky.search.hypergraph import Hypergraph


class PCFG(TreeDistribution):
    """Binary trees with preterminals over words and nonterminals over all wider spans.

    The inputs are span scores or None, terms, roots and the rule tensors. The last two have a
    sentence axis, of size 1 where the sentences share them.
    """

    _contraction: type[Contraction]

    def __init__(
        self,
        terms: Tensor,
        rules: Sequence[Tensor],
        roots: Tensor,
        lengths: Tensor | Sequence[int] | None,
        span_scores: Tensor | None,
        mask: Tensor | None,
        labels: Sequence[str] | None,
        words: Sequence[Sequence[str]] | None,
    ) -> None:
        sentences, size, preterminals = terms.shape
        symbols = roots.shape[-1] + preterminals
        sizes = arguments.span_sizes(sentences, size) | {"label": symbols}
        self._shape = (sentences, size, size, symbols)
        lengths = arguments.read_lengths(lengths, terms)
        within = words_within(lengths, size)
        arguments.check_scores("terms", terms, "sentence position preterminal", lambda: within)
        if span_scores is not None:
            span_scores = arguments.read_span_scores(span_scores, lengths, sizes)
        dtype = arguments.working_type(terms, roots, span_scores, *rules)
        terms = terms.to(dtype).masked_fill(~within[..., None], -inf)
        if mask is not None:
            allowed = arguments.read_mask(mask, lengths, sizes, ["label"])
            scores = terms.new_zeros(()) if span_scores is None else span_scores
            span_scores = torch.where(allowed, scores, -inf)
        if span_scores is not None:
            span_scores = close_padding(span_scores.to(dtype), lengths).expand(self._shape)
        kind = type(self)
        super().__init__(
            ScaledRecurrence(lengths, kind._contraction, _PlainInside(kind, lengths)),
            (span_scores, terms, roots.to(dtype), *(tensor.to(dtype) for tensor in rules)),
            lengths,
            arguments.read_labels(labels, symbols),
            arguments.read_words(words, lengths),
            dtype,
        )

    @staticmethod
    def _read_rules(name: str, tensor: Tensor, axes: str, terms: Tensor, **sizes: int) -> Tensor:
        """Checks a tensor that sentences may share, and gives it a sentence axis."""
        form = "sentence position preterminal"
        arguments.check_shape("terms", terms, [form], {})
        if isinstance(tensor, Tensor) and tensor.shape[: -len(axes.split())] == (1,):
            tensor = tensor[0]
        sizes["sentence"] = len(terms)
        form = arguments.check_shape(name, tensor, [f"sentence {axes}", axes], sizes)
        arguments.check_device(terms.device, **{name: tensor})
        arguments.check_scores(name, tensor, form)
        return tensor[None] if form == axes else tensor

    @staticmethod
    @abstractmethod
    def _rule_blocks(rules: Sequence[Tensor], left: slice, right: slice) -> Iterable[Tensor]:
        """Scores [sentence or 1, parent, left, right] for some children, in runs of parents."""

    @staticmethod
    @abstractmethod
    def _log_combine(rules: Sequence[Tensor]) -> Combine:
        """The inside recurrence in log space."""

    @abstractmethod
    def _rule_scores(self, nodes: BinaryNodes) -> Tensor:
        """[node]: the score of the rule at each node."""

    def _chart_shape(self) -> tuple[int, ...]:
        return self._shape

    def _hypergraphs(self, semiring: Semiring) -> Iterator[Hypergraph]:
        rules = [widen(tensor) for tensor in self._inputs[3:]]
        nonterminals = self._inputs[2].shape[-1]

        def best(levels: list[Tensor]) -> Tensor:
            found = []
            for pairs, left, right in child_pairs(levels, nonterminals, max_matmul):
                blocks = self._rule_blocks(rules, left, right)
                found.append(torch.cat([max_matmul(pairs, b.flatten(2).mT) for b in blocks], -1))
            return torch.stack(found).amax(0)

        combine = best if semiring == "viterbi" else self._log_combine(rules)
        levels = [to_numpy(level) for level in fill_levels(self._inputs, combine)]
        for row, length in enumerate(self.lengths.tolist()):
            roots, *own = (tensor[row % len(tensor)] for tensor in (self._inputs[2], *rules))
            chart = [level[row] for level in levels[:length]]
            yield self._hypergraph(chart, to_numpy(roots), own, semiring)

    @abstractmethod
    def _hypergraph(
        self, levels: list[Floats], roots: Floats, rules: Sequence[Tensor], semiring: Semiring
    ) -> Hypergraph:
        """One sentence's hypergraph, from arrays without a sentence axis."""

    def _expected_score(self, inputs: Inputs) -> Tensor:
        span_scores, terms, roots, *rules = inputs
        (marginals,) = self._counts(inputs, 0)
        nonterminals = roots.shape[-1]
        rows = torch.arange(len(terms), device=terms.device)
        total = expected_score(diagonal(marginals, 1)[..., nonterminals:], terms)
        total = total + expected_score(marginals[rows, 0, self.lengths - 1, :nonterminals], roots)
        if span_scores is not None:
            total = total + expected_score(marginals, span_scores)
        levels = fill_levels(inputs, self._log_combine(rules))
        for width in range(2, len(levels) + 1):
            means = self._mean_rule_scores(levels[: width - 1], rules, nonterminals)
            total = total + expected_score(diagonal(marginals, width)[..., :nonterminals], means)
        return total

    def _mean_rule_scores(
        self, levels: list[Tensor], rules: Sequence[Tensor], nonterminals: int
    ) -> Tensor:
        """[sentence, first, nonterminal]: the mean score of the rule at a node of the next level.

        Scores are measured down from a ceiling, which makes them positive and gives them logs.
        """
        weights, means = [], []
        for pairs, left, right in child_pairs(levels, nonterminals, log_matmul):
            parts = []
            for block in self._rule_blocks(rules, left, right):
                scores = block.flatten(2).mT
                ceiling = shift_of(scores, -2) + 1
                depths = (ceiling - scores).masked_fill(scores == -inf, 1)
                weight = log_matmul(pairs, scores)
                depth = (log_matmul(pairs, scores + depths.log()) - finite_or_zero(weight)).exp()
                parts.append(torch.stack([weight, ceiling - depth]))
            weight, mean = torch.cat(parts, -1)
            weights.append(weight)
            means.append(mean)
        stacked = torch.stack(weights)
        return ((stacked - finite_or_zero(log_sum(stacked, 0))).exp() * torch.stack(means)).sum(0)

    def _score(self, rows: list[int], trees: list[list[Node]]) -> Tensor:
        span_scores, terms, roots = self._inputs[:3]
        nonterminals = roots.shape[-1]
        nodes = index_binary_trees(rows, trees, self._label_index, terms.device)
        over_word, preterminal = nodes.lefts < 0, nodes.labels >= nonterminals
        whole = nodes.lasts - nodes.firsts + 1 == self.lengths[nodes.rows]
        misplaced = nodes.trees[(over_word != preterminal) | (whole & preterminal)]
        words, phrases = (
            nodes.select(over_word & preterminal),
            nodes.select(~over_word & ~preterminal),
        )
        tops = nodes.select(whole & ~preterminal)
        parts = [
            (misplaced, terms.new_full(misplaced.shape, -inf)),
            (words.trees, terms[words.rows, words.firsts, words.labels - nonterminals]),
            (phrases.trees, self._rule_scores(phrases)),
            (tops.trees, roots[tops.rows % len(roots), tops.labels]),
        ]
        if span_scores is not None:
            scores = span_scores[nodes.rows, nodes.firsts, nodes.lasts, nodes.labels]
            parts.append((nodes.trees, scores))
        return add_by_tree(len(trees), *parts)


@dataclass(frozen=True)
class _PlainInside:
    kind: type[PCFG]
    lengths: Tensor

    def __call__(self, inputs: Inputs) -> Tensor:
        roots, *rules = map(widen, inputs[2:])
        levels = fill_levels(inputs, self.kind._log_combine(rules))
        no_phrase = roots.new_full((len(self.lengths), 1, roots.shape[-1]), -inf)
        return log_sum(whole_sentences([no_phrase, *levels[1:]], self.lengths) + roots, -1)
