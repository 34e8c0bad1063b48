import numpy as np
import pytest
from hypothesis import given

from tests.search.cases import batch_of, grammars
from tests.support.grammars import reference_chart
from torchcky.grammar.rules import GrammarBuilder, Word
from torchcky.search.rounded.reduction import reduce_grammar


def reduced(*rules):
    """Each rule is a parent, two children and a log weight."""
    builder = GrammarBuilder()
    builder.add("T", [Word("ko")], 0.0)
    for (parent, *children), weight in rules:
        builder.add(parent, children, weight)
    grammar = builder.build("S")
    reduction = reduce_grammar(grammar)
    return reduction, dict(zip(grammar.symbols, reduction.symbols.tolist(), strict=True))


def test_twins_merge_at_any_depth_and_the_heavier_of_their_uses_stays():
    twins = ("ATC", -1), ("BTD", -1), ("CTT", -2), ("DTT", -2)
    reduction, symbol = reduced(("STA", -5), ("STB", -3), *twins)
    assert (symbol["A"], symbol["C"]) == (symbol["B"], symbol["D"])
    assert len(reduction.grammar.symbols) == 4
    assert sorted(reduction.grammar.binary_weights) == [-3, -2, -1]


@pytest.mark.parametrize("other", [("BTT", -1.001), ("BTS", -1), ("BST", -1)])
def test_symbols_that_differ_in_a_weight_or_a_child_stay_apart(other):
    _, symbol = reduced(("SAB", -1), ("ATT", -1), other)
    assert symbol["A"] != symbol["B"]


def test_symbols_that_only_begin_a_sentence_or_are_only_left_children_are_told_apart():
    reduction, symbol = reduced(("SAB", -1), ("ATT", -2), ("BCT", -3), ("CTT", -4))
    assert {name for name in symbol if not reduction.later[symbol[name]]} == {"S", "A"}
    assert {name for name in symbol if symbol[name] >= reduction.shared_count} == {"A", "C"}


@given(grammars())
def test_every_symbol_keeps_its_best_scores(grammar):
    reduction, (_, (words,)) = reduce_grammar(grammar), batch_of(grammar, (5,))
    chart = reference_chart(reduction.grammar, words, "viterbi")[..., reduction.symbols]
    np.testing.assert_allclose(chart, reference_chart(grammar, words, "viterbi"))
