"""A grammar in which any nonterminal may rewrite as any two symbols."""

from collections.abc import Iterable, Sequence

import torch
from torch import Tensor

from torchcky.distributions.binary import BinaryNodes
from torchcky.distributions.gradients import eager
from torchcky.distributions.log_space import log_matmul, log_sum, to_numpy
from torchcky.distributions.pcfg.base import PCFG
from torchcky.distributions.pcfg.dense_contraction import DenseContraction
from torchcky.distributions.pcfg.derivations import RuleHypergraph
from torchcky.distributions.pcfg.levels import Combine, child_pairs
from torchcky.grammar.arrays import Floats
from torchcky.grammar.cycles import Semiring
from torchcky.search.hypergraph import Hypergraph


class DensePCFG(PCFG):
    """A grammar as dense log scores, which need not be normalised; -inf is an absent rule.

    The symbols, which are also the labels, are the nonterminals and then the preterminals. `rules`
    and `roots` may each lack the sentence axis, and are then shared.

    Args:
        terms: [sentence, position, preterminal].
        rules: [sentence, nonterminal, left symbol, right symbol].
        roots: [sentence, nonterminal].
        lengths: [sentence]; by default no sentence is padded.
        span_scores: [sentence, first, last] or [sentence, first, last, label], added to each node.
        mask: [sentence, first, last] or [sentence, first, last, label], False where no node may be.
        labels: [label], the names that trees show; by default "0", "1" and so on.
        words: [sentence, position], the leaves of trees; by default their positions.
    """

    _contraction = DenseContraction

    @eager
    def __init__(
        self,
        terms: Tensor,
        rules: Tensor,
        roots: Tensor,
        lengths: Tensor | Sequence[int] | None = None,
        *,
        span_scores: Tensor | None = None,
        mask: Tensor | None = None,
        labels: Sequence[str] | None = None,
        words: Sequence[Sequence[str]] | None = None,
    ) -> None:
        rules = self._read_rules("rules", rules, "nonterminal symbol symbol", terms)
        count = rules.shape[1]
        symbols = count + terms.shape[2]
        if rules.shape[2:] != (symbols, symbols):
            raise ValueError(
                f"rules must be a tensor [sentence, nonterminal={count}, symbol={symbols},"
                f" symbol={symbols}] to suit the {terms.shape[2]} preterminals of terms"
                f" [sentence, position, preterminal], not {list(rules.shape)}"
            )
        roots = self._read_rules("roots", roots, "nonterminal", terms, nonterminal=count)
        super().__init__(terms, [rules], roots, lengths, span_scores, mask, labels, words)

    @staticmethod
    def _rule_blocks(rules: Sequence[Tensor], left: slice, right: slice) -> Iterable[Tensor]:
        return [rules[0][:, :, left, right]]

    @staticmethod
    def _log_combine(rules: Sequence[Tensor]) -> Combine:
        (scores,) = rules

        def combine(levels: list[Tensor]) -> Tensor:
            blocks = [
                log_matmul(pairs, scores[:, :, left, right].flatten(2).mT)
                for pairs, left, right in child_pairs(levels, scores.shape[1], log_matmul)
            ]
            return log_sum(torch.stack(blocks), 0)

        return combine

    def _rule_scores(self, nodes: BinaryNodes) -> Tensor:
        rules = self._inputs[3]
        return rules[nodes.rows % len(rules), nodes.labels, nodes.lefts, nodes.rights]

    def _hypergraph(
        self, levels: list[Floats], roots: Floats, rules: Sequence[Tensor], semiring: Semiring
    ) -> Hypergraph:
        scores = to_numpy(rules[0])
        return RuleHypergraph(
            levels, roots, lambda parent, left, right: scores[parent, left, right]
        )
