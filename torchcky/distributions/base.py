"""The one interface of every distribution over trees.

A kind of distribution supplies its `Scores` and their `Recurrence`, which give the log partition,
marginals and entropy; `_hypergraphs`, which give best and random trees; and `_tree_weights`, which
gives `log_prob`. The other private methods have defaults that suit binary trees.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from math import inf
from typing import Any, TypeVar, overload

import numpy as np
import torch
from torch import Tensor

from torchcky.distributions import gradients
from torchcky.distributions.arguments import check_count
from torchcky.distributions.bracketings import best_bracketings
from torchcky.distributions.gradients import eager
from torchcky.distributions.log_space import expected_score, finite_or_zero, safe_log, widen, widest
from torchcky.distributions.nodes import Node, nodes_of
from torchcky.distributions.recurrence import Counts, Recurrence, Scores
from torchcky.grammar.arrays import Integers
from torchcky.grammar.cycles import Semiring
from torchcky.search.hypergraph import Hypergraph, best_derivations, random_derivations
from torchcky.trees.tree import Tree

Value = TypeVar("Value")
Trees = Sequence[Tree | None] | Sequence[Sequence[Tree | None]]


class TreeDistribution(ABC):
    """A distribution over the trees of each sentence of a batch.

    Charts are [sentence, first, last, label], with the last word included. Nothing is computed
    until it is asked for. A sentence without a parse has a `log_partition` and a `max` of -inf,
    marginals, entropy and gradients of 0, and None for a tree.
    """

    lengths: Tensor
    """[sentence]"""
    labels: tuple[str, ...]
    """[label]: the names that trees show."""

    def __init__(
        self,
        recurrence: Recurrence,
        scores: Scores,
        lengths: Tensor,
        labels: tuple[str, ...],
        words: Sequence[Sequence[str]],
        shape: tuple[int, ...],
        dtype: torch.dtype,
    ) -> None:
        """`shape` is that of the marginals, and `dtype` that of all results."""
        self._recurrence, self._scores, self._words = recurrence, scores, words
        self.lengths, self.labels, self._shape, self._dtype = lengths, labels, shape, dtype
        self._results: dict[tuple[str, bool], Any] = {}

    @property
    @eager
    def log_partition(self) -> Tensor:
        """[sentence]: the log of the summed weight of all trees."""
        return self._once(self._log_partition).to(self._dtype, copy=True)

    @property
    @eager
    def marginals(self) -> Tensor:
        """[sentence, first, last, label]: the expected number of nodes; differentiable."""
        return self._once(self._marginals)

    @property
    @eager
    def argmax(self) -> list[Tree | None]:
        """The best tree of each sentence."""
        return _firsts(self._once(self._best_trees))

    @property
    @eager
    def max(self) -> Tensor:
        """[sentence]: the log weight of the best tree."""
        return self._once(self._max).to(self._dtype, copy=True)

    @property
    @eager
    def mbr(self) -> list[Tree | None]:
        """The tree of each sentence with the fewest expected labelled spans missing or wrong."""
        with torch.no_grad():
            return self._once(self._least_risk)

    @eager
    def entropy(self) -> Tensor:
        """[sentence], in nats; differentiable."""
        scores = self._scores.map(widen)
        total = gradients.log_partition(self._recurrence, scores)
        return (finite_or_zero(total) - self._expected_score(scores)).to(self._dtype)

    @eager
    def topk(self, k: int) -> list[list[Tree]]:
        """For each sentence its `k` best trees, best first, or all of them if it has fewer."""
        check_count("k", k)
        with torch.no_grad():
            return self._build(self._k_best(k))

    @overload
    def sample(self, *, generator: torch.Generator | None = None) -> list[Tree | None]: ...

    @overload
    def sample(
        self, count: int, *, generator: torch.Generator | None = None
    ) -> list[list[Tree]]: ...

    @eager
    def sample(self, count: int | None = None, *, generator: torch.Generator | None = None) -> Any:
        """A random tree for each sentence, or a list of `count` independent ones for each."""
        check_count("count", 1 if count is None else count)
        device = "cpu" if generator is None else generator.device
        seed = torch.randint(1 << 62, (), generator=generator, device=device)
        random = np.random.default_rng(int(seed))
        with torch.no_grad():
            graphs = self._hypergraphs("inside")
            trees = self._build(random_derivations(each, count or 1, random) for each in graphs)
        return _firsts(trees) if count is None else trees

    @eager
    def log_prob(self, trees: Trees) -> Tensor:
        """[sentence] for a tree per sentence, or [sentence, tree] for a list of trees per sentence.

        None, and the end of a list that is shorter than others, give -inf.
        """
        return self._normalise(self._weigh_trees(trees))

    @eager
    def to_chart(self, trees: Sequence[Tree | None]) -> Tensor:
        """The nodes of a tree per sentence, counted in the layout of `marginals`."""
        lists, nested = self._read_trees(trees)
        if nested:
            raise ValueError("trees must be [sentence]: one tree, or None, for each sentence")
        chart = torch.zeros(self._shape, dtype=self._dtype, device="cpu")
        counts = chart.view(*chart.shape[:3], -1).numpy()
        for row, (nodes,) in enumerate(lists):
            for node in nodes:
                if node.label is not None:
                    counts[row, node.first, node.last, self._label_index(node.label)] += 1
        return chart.to(self.lengths.device)

    @abstractmethod
    def _hypergraphs(self, semiring: Semiring) -> Iterable[Hypergraph]:
        """A filled chart for each sentence. Its symbols index `_symbol_labels`."""

    @abstractmethod
    def _tree_weights(self, rows: list[int], trees: list[list[Node]]) -> Tensor:
        """[tree], in the widest float: the log weight of each tree, of the sentence in `rows`."""

    def _once(self, compute: Callable[[], Value]) -> Value:
        """A result that was found without a graph must not answer a caller who wants one."""
        key = compute.__name__, torch.is_grad_enabled()
        if key not in self._results:
            self._results[key] = compute()
        return self._results[key]

    def _counts(self, scores: Scores, *wanted: str) -> Counts:
        """For each sentence by itself, even where the scores are shared."""
        ones = torch.ones_like(self.lengths, dtype=widest(self.lengths.device))
        own = {name: tensor for name, tensor in scores.named().items() if name in wanted}
        own = {name: tensor.expand(len(ones), *tensor.shape[1:]) for name, tensor in own.items()}
        return gradients.expected_counts(self._recurrence, replace(scores, **own), ones, wanted)

    def _expected_score(self, scores: Any) -> Tensor:
        """[sentence]: the mean log weight of a derivation under this kind's widened scores."""
        named = scores.named()
        counts = self._counts(scores, *named)
        return torch.stack([expected_score(counts[name], named[name]) for name in named]).sum(0)

    def _log_partition(self) -> Tensor:
        return gradients.log_partition(self._recurrence, self._scores)

    def _marginals(self) -> Tensor:
        return self._counts(self._scores, "spans")["spans"].reshape(self._shape)

    def _k_best(self, k: int) -> Iterable[Iterable[Integers]]:
        return (best_derivations(graph, k) for graph in self._hypergraphs("viterbi"))

    def _best_trees(self) -> list[list[Tree]]:
        return self.topk(1)

    def _max(self) -> Tensor:
        return self._weigh_trees(self.argmax)

    def _least_risk(self) -> list[Tree | None]:
        """All binary trees have as many nodes, so the one with most expected right is the best."""
        marginals = self.marginals
        gains, labels = marginals.view(*marginals.shape[:3], -1).max(-1)
        gains = torch.where(gains > 0, gains, safe_log(gains))
        found = best_bracketings(gains, labels, self.lengths)
        return _firsts(self._build(found))

    def _symbol_labels(self) -> tuple[str, ...]:
        """[symbol]: what a tree shows for each symbol of a derivation."""
        return self.labels

    def _build(self, derivations: Iterable[Iterable[Integers]]) -> list[list[Tree]]:
        # Late, as it brings in Numba.
        from torchcky.search.rendering import build_tree

        labels = self._symbol_labels()
        return [
            [build_tree(nodes, labels, words) for nodes in found]
            for found, words in zip(derivations, self._words, strict=True)
        ]

    def _label_indices(self) -> dict[str, int]:
        return {label: index for index, label in enumerate(self.labels)}

    def _label_index(self, label: str) -> int:
        indices = self._once(self._label_indices)
        if label not in indices:
            raise ValueError(f"trees holds the label {label!r}, which is not among `labels`")
        return indices[label]

    def _read_trees(self, trees: Any) -> tuple[list[list[list[Node]]], bool]:
        """The nodes of each tree of each sentence, and whether the trees came in lists."""
        expected = (
            f"trees must be [sentence={len(self.lengths)}] or [sentence, tree], of Tree or None"
        )
        if not isinstance(trees, Sequence) or len(trees) != len(self.lengths):
            raise ValueError(expected)
        nested = all(isinstance(each, list | tuple) for each in trees)
        lists = trees if nested else [[tree] for tree in trees]
        if not all(tree is None or isinstance(tree, Tree) for each in lists for tree in each):
            raise ValueError(expected)
        found = [[[] if tree is None else nodes_of(tree) for tree in each] for each in lists]
        for row, (each, length) in enumerate(zip(found, self.lengths.tolist(), strict=True)):
            if any(nodes and nodes[-1].last + 1 != length for nodes in each):
                raise ValueError(f"trees[{row}] does not have the {length} words of its sentence")
        return found, nested

    def _weigh_trees(self, trees: Trees) -> Tensor:
        lists, nested = self._read_trees(trees)
        places = [
            (row, column)
            for row, each in enumerate(lists)
            for column, nodes in enumerate(each)
            if nodes
        ]
        rows, columns = [row for row, _ in places], [column for _, column in places]
        found = self._tree_weights(rows, [lists[row][column] for row, column in places])
        scores = found.new_full((len(lists), max(map(len, lists))), -inf)
        scores[rows, columns] = found
        return scores if nested else scores[:, 0]

    def _normalise(self, scores: Tensor) -> Tensor:
        """Log probabilities from scores [sentence, ...], subtracted before they are rounded."""
        total = finite_or_zero(self._once(self._log_partition))
        shares = scores - total.view(-1, *[1] * (scores.dim() - 1))
        return shares.masked_fill(scores == -inf, -inf).to(self._dtype)


def _firsts(lists: list[list[Tree]]) -> list[Tree | None]:
    return [trees[0] if trees else None for trees in lists]
