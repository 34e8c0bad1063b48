"""A grammar whose rule tensor is a sum of outer products, and is never built."""

from collections.abc import Sequence

import torch
from torch import Tensor

from torchcky.distributions.binary import BinaryNodes
from torchcky.distributions.gradients import eager
from torchcky.distributions.log_space import log_matmul, log_sum, to_numpy, widen
from torchcky.distributions.pcfg.base import PCFG
from torchcky.distributions.pcfg.hypergraphs import Child, RankHypergraph, RuleHypergraph
from torchcky.distributions.pcfg.low_rank.rules import LowRankContraction, LowRankScores
from torchcky.grammar.arrays import Floats
from torchcky.grammar.cycles import Semiring
from torchcky.search.hypergraph import Hypergraph


class LowRankPCFG(PCFG):
    """A `DensePCFG` whose rule A -> B C is the logsumexp of `parents[A] + lefts[B] + rights[C]`.

    `log_partition`, `marginals`, `mbr`, `sample` and `log_prob` cost time in proportion to symbols
    times ranks. `argmax`, `max`, `topk` and `entropy` depend on each rule by itself: they work the
    rules out a few parents at a time, and take as long as for a dense grammar.

    Args:
        terms: [sentence, position, preterminal].
        parents: [sentence, nonterminal, rank].
        lefts: [sentence, symbol, rank], with the nonterminals first.
        rights: [sentence, symbol, rank].
        roots: [sentence, nonterminal]. It and each factor may lack the sentence axis.

    The other arguments are those of `DensePCFG`.
    """

    _scores: LowRankScores

    @eager
    def __init__(
        self,
        terms: Tensor,
        parents: Tensor,
        lefts: Tensor,
        rights: Tensor,
        roots: Tensor,
        lengths: Tensor | Sequence[int] | None = None,
        *,
        span_scores: Tensor | None = None,
        mask: Tensor | None = None,
        labels: Sequence[str] | None = None,
        words: Sequence[Sequence[str]] | None = None,
    ) -> None:
        parents = self._read_rules("parents", parents, "nonterminal rank", terms)
        _, count, rank = parents.shape
        sizes = {"nonterminal": count, "symbol": count + terms.shape[2], "rank": rank}
        lefts = self._read_rules("lefts", lefts, "symbol rank", terms, **sizes)
        rights = self._read_rules("rights", rights, "symbol rank", terms, **sizes)
        roots = self._read_rules("roots", roots, "nonterminal", terms, **sizes)
        scores = LowRankScores(span_scores, terms, roots, parents, lefts, rights)
        super().__init__(scores, LowRankContraction(), lengths, mask, labels, words)

    def _rule_scores(self, nodes: BinaryNodes) -> Tensor:
        def ranks(factor: Tensor, symbols: Tensor) -> Tensor:
            return widen(factor[nodes.rows % len(factor), symbols])

        scores = self._scores
        children = ranks(scores.lefts, nodes.lefts) + ranks(scores.rights, nodes.rights)
        return log_sum(ranks(scores.parents, nodes.labels) + children, -1)

    def _hypergraph(
        self, row: int, levels: list[Floats], roots: Floats, semiring: Semiring
    ) -> Hypergraph:
        scores = self._scores
        parents, lefts, rights = (
            factor[row % len(factor)].cpu().double()
            for factor in (scores.parents, scores.lefts, scores.rights)
        )

        def rules_of(parent: int, left: slice, right: slice) -> Floats:
            return to_numpy(log_matmul(parents[parent] + lefts[left], rights[right].T))

        def child(factor: Tensor) -> Child:
            ranks = [
                to_numpy(log_matmul(torch.from_numpy(level), factor[scores.symbols(width)]))
                for width, level in enumerate(levels, 1)
            ]
            return Child(to_numpy(factor), ranks)

        graph = RuleHypergraph(levels, roots, rules_of)
        if semiring == "viterbi":
            return graph
        return RankHypergraph(graph, to_numpy(parents), (child(lefts), child(rights)))
