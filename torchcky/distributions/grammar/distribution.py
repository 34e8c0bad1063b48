"""The distribution that a `Parser` gives."""

from collections.abc import Iterable, Iterator, Sequence
from math import inf

import numpy as np
import torch
from torch import Tensor

from torchcky.backends.protocol import Derivation
from torchcky.distributions.base import TreeDistribution
from torchcky.distributions.binary import add_by_tree
from torchcky.distributions.bracketings import best_bracketings
from torchcky.distributions.gradients import Inputs
from torchcky.distributions.grammar.decoding import GrammarHypergraph, assemble
from torchcky.distributions.grammar.recurrence import SparseRecurrence
from torchcky.distributions.grammar.rules import indices
from torchcky.distributions.grammar.trees import score_trees
from torchcky.distributions.log_space import expected_score, finite_or_zero, to_numpy, widen
from torchcky.distributions.nodes import Node
from torchcky.grammar.arrays import Floats, Integers
from torchcky.grammar.cycles import Semiring, cyclic_components
from torchcky.search.hypergraph import Hypergraph
from torchcky.trees.tree import Tree

_LARGE_SCORE = 1e3


class GrammarDistribution(TreeDistribution):
    """A sparse grammar's derivations, shown as trees.

    Where helpers, annotations or substates let several derivations show one tree, `log_prob` sums
    over them all, while `max`, `argmax`, `topk` and `entropy` are about single derivations.
    """

    _recurrence: SparseRecurrence

    def __init__(
        self, recurrence: SparseRecurrence, inputs: Inputs, words: Sequence[Sequence[str]]
    ) -> None:
        self._machinery, self._rules = recurrence.machinery, recurrence.machinery.rules
        lengths = indices(recurrence.lengths, inputs[1])
        super().__init__(recurrence, inputs, lengths, self._rules.labels, words, inputs[1].dtype)

    def _chart_shape(self) -> tuple[int, ...]:
        sentences, size, _ = self._inputs[1].shape
        return sentences, size, size, len(self.labels)

    def _symbol_labels(self) -> tuple[str, ...]:
        return self._machinery.grammar.labels

    def _search_inputs(self) -> Inputs:
        """A search adds scores up unscaled, so float32 would lose the gaps between large ones."""
        scores = [tensor for tensor in self._inputs[:2] if tensor is not None]
        if all(finite_or_zero(tensor).abs().max() < _LARGE_SCORE for tensor in scores):
            return self._inputs
        return [None if tensor is None else widen(tensor) for tensor in self._inputs]

    def _viterbi(self) -> list[Derivation]:
        inputs = self._search_inputs()
        return self._recurrence.backend(inputs).viterbi(self._recurrence.batch(inputs))

    def _k_best(self, k: int) -> Iterable[Iterable[Integers]]:
        if k == 1:
            return ([best.nodes] if len(best.nodes) else [] for best in self._once(self._viterbi))
        inputs = self._search_inputs()
        batch = self._recurrence.batch(inputs, on_host=True)
        found = self._machinery.k_best(inputs[1].dtype)(batch, int(k))
        return ([derivation.nodes for derivation in each] for each in found)

    def _max(self) -> Tensor:
        """The best derivation is scored again from the inputs, which gives it a gradient."""
        _, tag_scores, (binary,), (unary,) = self._inputs
        grammar = self._machinery.grammar
        nodes: list[tuple[int, ...]] = []
        uses: tuple[list[tuple[int, ...]], ...] = [], [], []
        best = self._once(self._viterbi)
        for row, (derivation, position) in enumerate(zip(best, self.lengths.tolist(), strict=True)):
            stack: list[tuple[int, int, int]] = []
            for symbol, arity in derivation.nodes[::-1].tolist():
                if arity:
                    below = [stack.pop() for _ in range(arity)]
                    first, last = below[0][0], below[-1][1]
                    rules = self._rules.rules_of(symbol, arity)
                    children = (grammar.unary, grammar.binary)[arity - 1][rules, 1:]
                    fits = (children == [child for _, _, child in below]).all(axis=1)
                    uses[arity].append((row, int(rules[fits][0])))
                else:
                    first = last = position = position - 1
                    uses[0].append((row, position, int(grammar.lexicon.tags.searchsorted(symbol))))
                stack.append((first, last, symbol))
                nodes.append((row, first, last, symbol))
        words = indices(uses[0], binary).view(-1, 3).T
        parts = [(words[0], tag_scores[tuple(words)])]
        for used, weights in zip(uses[1:], (unary, binary), strict=True):
            rows, chosen = indices(used, binary).view(-1, 2).T
            parts.append((rows, weights[chosen]))
        rows, firsts, lasts, symbols = indices(nodes, binary).view(-1, 4).T
        gates = self._recurrence.gates(self._inputs, (rows, firsts, lasts))
        parts.append((rows, gates.gather(1, symbols[:, None])[:, 0]))
        failed = torch.tensor([not len(each.nodes) for each in best], device=binary.device)
        return add_by_tree(len(best), *parts).masked_fill(failed, -inf)

    def _hypergraphs(self, semiring: Semiring) -> Iterator[Hypergraph]:
        recurrence, inputs = self._recurrence, self._search_inputs()
        batch, backend = recurrence.batch(inputs), recurrence.backend(inputs)
        cut_off = inputs[0] is not None and cyclic_components(self._machinery.grammar)
        # One sentence at a time, as a chart over every symbol is large.
        for row, length in enumerate(self.lengths.tolist()):
            (chart,) = torch.as_tensor(
                backend.chart(batch.select(np.array([row])), semiring), device="cpu"
            )
            yield GrammarHypergraph(
                self._machinery,
                to_numpy(chart),
                to_numpy(self._rules.spread_tags(inputs[1][row])),
                to_numpy(recurrence.gates(inputs, row)[:length, :length]) if cut_off else None,
            )

    def _expected_score(self, inputs: Inputs) -> Tensor:
        sentences = len(self.lengths)
        inputs = [*inputs[:2], *(weights.expand(sentences, -1) for weights in inputs[2:])]
        places = [place for place, tensor in enumerate(inputs) if tensor is not None]
        counts = zip(self._counts(inputs, *places), places, strict=True)
        return torch.stack([expected_score(count, inputs[place]) for count, place in counts]).sum(0)

    def _score(self, rows: list[int], trees: list[list[Node]]) -> Tensor:
        return score_trees(self._recurrence, self._inputs, rows, trees)

    def _least_risk(self) -> list[Tree | None]:
        """Each word takes its likeliest tag, and a phrase is kept if it is likelier than not."""
        inputs = [*self._inputs[:3], self._inputs[3].expand(len(self.lengths), -1)]
        phrases, tags, unary = map(to_numpy, self._counts(inputs, 0, 1, 3))
        grammar, labels = self._machinery.grammar, self._rules.symbol_labels
        # Helpers have the label -1, which a last column takes.
        tag_labels = np.zeros((*tags.shape[:2], len(self.labels) + 1))
        np.add.at(tag_labels.T, labels[grammar.lexicon.tags], tags.T)
        positions = np.arange(tags.shape[1])
        phrases[:, positions, positions] -= tag_labels[..., :-1]
        gains = torch.from_numpy(np.maximum(phrases - 0.5, 0).sum(-1))
        found = best_bracketings(gains, torch.zeros_like(gains, dtype=torch.int64), self.lengths)
        trees: list[Tree | None] = []
        for row, ((bracketing,), words) in enumerate(zip(found, self._words, strict=True)):
            if not tags[row].any():
                trees.append(None)
                continue
            leaves = [
                Tree(self.labels[tag], [word]) if tag < len(self.labels) else word
                for tag, word in zip(tag_labels[row].argmax(-1).tolist(), words, strict=False)
            ]
            chart = phrases[row, : len(words), : len(words)]
            above, root = self._label_links(unary[row]), int(labels[grammar.start])
            trees.append(assemble(bracketing, chart, above, root, self.labels, leaves))
        return trees

    def _label_links(self, counts: Floats) -> Floats:
        """[label, label]: the expected counts [rule] of unary rules, by parent and child."""
        links = np.zeros((len(self.labels) + 1,) * 2)
        np.add.at(links, tuple(self._rules.symbol_labels[self._rules.grammar.unary.T]), counts)
        return links
