import numpy as np
from hypothesis import given, settings

from tests.search.cases import batch_of, check_exact, grammars
from tests.support.grammars import random_grammar
from torchcky.backends.cpu.backend import NumbaBackend
from torchcky.backends.protocol import Resources
from torchcky.search.beam.search import Beam


@settings(max_examples=60)
@given(grammars())
def test_a_beam_without_limits_finds_the_best_score_by_itself(grammar):
    batch, words = batch_of(grammar)
    beam = Beam(NumbaBackend(grammar, Resources()), width=10**9, margin=1e9)
    check_exact(grammar, beam.guess(batch), words)


def test_a_cell_keeps_no_more_than_the_width_and_a_margin_drops_items():
    grammar = random_grammar(1, binary=30)
    batch, _ = batch_of(grammar, (9,))
    host = NumbaBackend(grammar, Resources())
    whole, narrow, near = (
        Beam(host, width, margin).guess(batch)[0]
        for width, margin in ((99, 1e9), (3, 1e9), (99, 3))
    )
    assert min(narrow.score, near.score) > -np.inf
    assert narrow.edges <= 3 * 45 < whole.edges
    assert near.edges < whole.edges
