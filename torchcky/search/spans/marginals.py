"""How likely each label is over each span: the outside pass of the chart."""

import math

import numpy as np

from torchcky.grammar.arrays import Floats
from torchcky.jit.compiling import kernel
from torchcky.neural.model import NO_PHRASE, ROOT_LABEL, NeuralModel
from torchcky.search.spans.chart import fill_chart


@kernel
def _chain_marginals(scores: Floats) -> Floats:
    """[first, last, chain], from finite scores of that shape."""
    size, (children, rests) = len(scores), fill_chart(scores, True)
    as_child, as_rest = np.zeros((size, size)), np.zeros((size, size))
    as_rest[0, -1], marginals = 1.0, np.zeros(scores.shape)
    for last in range(size - 1, -1, -1):
        for first in range(last + 1):
            below = 0.0 if first == last else -np.inf
            for split in range(first, last):
                below = np.logaddexp(below, children[first, split] + rests[split + 1, last])
            child, rest = as_child[first, last], as_rest[first, last]
            for chain in range(NO_PHRASE + 1, scores.shape[2]):
                inside = below + scores[first, last, chain]
                marginals[first, last, chain] = child * math.exp(inside - children[first, last])
                marginals[first, last, chain] += rest * math.exp(inside - rests[first, last])
            for split in range(first, last):
                share = math.exp(children[first, split] + rests[split + 1, last] - below)
                as_child[first, split] += (child + rest) * share
                as_rest[split + 1, last] += (child + rest) * share
    return marginals


def label_marginals(model: NeuralModel, chains: Floats, tags: Floats) -> Floats:
    """[first, last, label], from scores [span, chain] and probabilities [position, tag]."""
    size = len(tags)
    scores = np.zeros((size, size, len(model.chains)))
    scores[np.triu_indices(size)] = chains
    marginals = _chain_marginals(scores) @ model.chain_labels.T
    marginals[np.diag_indices(size)] += tags @ model.tag_labels.T
    marginals[0, -1, ROOT_LABEL] += 1
    return marginals
