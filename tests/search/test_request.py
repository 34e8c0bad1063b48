"""Every solver honours a request's tags, span scores and mask."""

import numpy as np
import pytest

from tests.support.grammars import random_grammar, random_sentences, reference_chart
from torchcky.search import engine
from torchcky.search.large import solver as large
from torchcky.search.request import Request
from torchcky.search.settings import Settings


@pytest.mark.parametrize("solver", ["plain", "large", "coarse-to-fine"])
def test_span_scores_and_masks_give_the_scores_of_a_plain_cky(solver, monkeypatch):
    if solver == "large":
        monkeypatch.setattr(large, "LARGE", 1)
    grammar, random = random_grammar(3, binary=40), np.random.default_rng(0)
    requests, expected = [], []
    for row, tokens in enumerate(random_sentences(1, [2, 3, 4, 5, 5, 6, 4, 3])):
        size = len(tokens)
        scores = random.normal(size=(size, size, 6)) * 0.1 if row % 2 else None
        mask = random.random((size, size)) < 0.7 if row % 3 else None
        if mask is not None:
            mask[0] = mask.flat[:: size + 1] = True
        requests.append(Request(tokens, span_scores=scores, mask=mask))
        added = np.zeros((size, size, 6)) + (0 if scores is None else scores)
        added = added if mask is None else np.where(mask[..., None], added, -np.inf)
        words = grammar.lexicon.scores(grammar.lexicon.encode([tokens])[0][0])
        expected.append(reference_chart(grammar, words, "viterbi", added)[0, -1, grammar.start])
    settings = Settings(search=solver if solver == "coarse-to-fine" else "auto")
    found = [parse.logprob for parse in engine.Engine(grammar, settings).parse(requests)]
    assert np.isfinite(expected).sum() >= 4
    np.testing.assert_allclose(found, expected, atol=1e-4)
