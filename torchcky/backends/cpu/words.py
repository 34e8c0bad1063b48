"""`Lexicon.scores` without Python's lock."""

import numpy as np

from torchcky.grammar.arrays import Floats, Integers
from torchcky.jit.compiling import lean_kernel


@lean_kernel
def fill_tag_scores(
    own: Integers,
    classes: Integers,
    offsets: Integers,
    item_tags: Integers,
    weights: Floats,
    backoff: float,
    scores: Floats,
) -> None:
    """Sets `scores` [token, tag] from its two entries, negative for none. `backoff` is a log."""
    for token in range(len(scores)):
        for tag in range(scores.shape[1]):
            scores[token, tag] = -np.inf
        if own[token] >= 0:
            for item in range(offsets[own[token]], offsets[own[token] + 1]):
                scores[token, item_tags[item]] = weights[item]
        if classes[token] >= 0 and backoff > -np.inf:
            for item in range(offsets[classes[token]], offsets[classes[token] + 1]):
                known = scores[token, item_tags[item]]
                scores[token, item_tags[item]] = np.logaddexp(known, weights[item] + backoff)
