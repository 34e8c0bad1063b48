"""The forests that all levels leave, as the members of a product weigh them."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from torchcky.grammar.arrays import Floats, Integers, sums_by
from torchcky.search.coarse_to_fine.derivations import NodeTable
from torchcky.search.coarse_to_fine.forest import Forest, join_forests, take_sentences

Marginals = dict[tuple[str, int, int], float]
"""The expected number of nodes, by label, first word and last word."""


class Pruned(NamedTuple):
    forest: Forest
    totals: Floats
    """[member, sentence]: the log of the summed weight of the forest's trees."""
    posteriors: Floats
    """[member, edge]: among those trees alone."""
    losses: Floats
    """[edge]: under max-rule decoding, how far each falls short of its item's best."""

    def take(self, rows: Integers) -> "Pruned":
        forest, edges = take_sentences(self.forest, rows)
        return Pruned(forest, self.totals[:, rows], self.posteriors[:, edges], self.losses[edges])


def join_pruned(parts: Sequence[Pruned]) -> Pruned:
    return Pruned(
        join_forests([part.forest for part in parts]),
        np.concatenate([part.totals for part in parts], axis=1),
        np.concatenate([part.posteriors for part in parts], axis=1),
        np.concatenate([part.losses for part in parts]),
    )


def marginals_of(
    forest: Forest, posteriors: Floats, table: NodeTable, labels: Sequence[str]
) -> list[Marginals]:
    """For each sentence, the mean over the members of `posteriors` [member, edge]."""
    nodes, (names, numbers) = table.all_nodes(forest), np.unique(labels, return_inverse=True)
    words = int(nodes.lasts.max(initial=0)) + 1
    shape = len(forest.roots), len(names), words, words
    keys = np.ravel_multi_index(
        (nodes.sentences, numbers[nodes.symbols], nodes.firsts, nodes.lasts), shape
    )
    keys, owners = np.unique(keys, return_inverse=True)
    sums = sums_by(owners, posteriors.mean(axis=0)[nodes.edges])
    sentences, numbers, firsts, lasts = np.unravel_index(keys, shape)
    spans = zip(names[numbers].tolist(), firsts.tolist(), lasts.tolist(), strict=True)
    found: list[Marginals] = [{} for _ in forest.roots[1:]]
    for sentence, span, value in zip(sentences.tolist(), spans, sums.tolist(), strict=True):
        found[sentence][span] = value
    return found
