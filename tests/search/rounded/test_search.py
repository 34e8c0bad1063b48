from dataclasses import replace
from itertools import product

import numpy as np
import pytest

from tests.search.cases import batch_of, check_exact, search
from tests.support.grammars import WORDS, random_grammar
from torchcky.backends.cpu.backend import NumbaBackend
from torchcky.backends.protocol import Batch, Resources
from torchcky.grammar.rules import GrammarBuilder, Word
from torchcky.search.rounded.search import Rounded


class Watched(NumbaBackend):
    """Notes the length of each sentence that is left to exhaustive search."""

    left = ()

    def viterbi(self, batch):
        self.left += tuple(batch.lengths.tolist())
        return super().viterbi(batch)


def rounded(grammar, batch):
    host = Watched(grammar, Resources())
    return Rounded(host)(batch), host.left


@pytest.mark.parametrize("shift", [0, 3])
def test_it_settles_sentences_by_itself(shift):
    grammar = random_grammar(1, binary=30)
    grammar = replace(grammar, binary_weights=grammar.binary_weights + shift)
    lengths = (*range(2, 12), *[12] * 33)
    batch, _ = batch_of(grammar, lengths)
    found, left = rounded(grammar, batch)
    expected = search(grammar, batch, search="exhaustive")
    assert [tree.nodes.tolist() for tree in found] == [tree.nodes.tolist() for tree in expected]
    assert [tree.score for tree in found] == pytest.approx([tree.score for tree in expected])
    assert left == ()


def helpers_grammar(seed):
    """Long rules over few symbols, so that most symbols are helpers with one right child."""
    random, builder = np.random.default_rng(seed), GrammarBuilder()
    for tag, word in product("TUV", WORDS):
        if tag != "V" or word == "ko":
            builder.add(tag, [Word(word)], -random.uniform(0, 2))
    rules = {(parent, *children) for parent in "SAB" for children in ("TU", parent + "T")}
    for size in random.integers(2, 6, 250):
        rules.add((random.choice(list("RSAB")), *random.choice(list("SABTUV"), size)))
    for parent, *children in sorted(rules | {("R", "S")}):
        builder.add(str(parent), list(map(str, children)), -random.uniform(0.1, 3))
    return builder.build("R")


@pytest.mark.parametrize("lengths", [(1, 2, 3, 4, 5), (21,), (17, 18, 19), (14,) * 32])
def test_helpers_and_wide_spans_give_the_trees_of_exhaustive_search(lengths):
    grammar = helpers_grammar(len(lengths))
    batch, _ = batch_of(grammar, lengths)
    (found, left), expected = rounded(grammar, batch), search(grammar, batch, search="exhaustive")
    assert [tree.nodes.tolist() for tree in found] == [tree.nodes.tolist() for tree in expected]
    assert set(left) <= {1}


@pytest.mark.parametrize("lengths", [(25,), (13, 14)])
def test_a_wide_span_may_split_after_its_first_word(lengths):
    """The tree that branches to the right does, and only just beats one that never does."""
    builder = GrammarBuilder()
    for symbol in "STA":
        builder.add(symbol, [Word("a")], 0.0)
    for (parent, *children), weight in {"RAS": 1, "RTA": 1, "SAS": 1, "TTA": 1.1, "AAA": 9}.items():
        builder.add(parent, children, -weight)
    grammar = builder.build("R")
    found, left = rounded(grammar, Batch(*grammar.lexicon.encode([["a"] * n for n in lengths])))
    assert [tree.score for tree in found] == [1 - length for length in lengths]
    assert left == ()


def test_a_unary_chain_that_gains_weight_is_left_to_exhaustive_search():
    builder = GrammarBuilder()
    builder.add("A", [Word("a")], 0.0)
    for children, weight in (("AA", -1.0), ("BA", -2.0)):
        builder.add("S", list(children), weight)
    builder.add("B", ["A"], 3.0)
    grammar = builder.build("S")
    (tree,), left = rounded(grammar, Batch(*grammar.lexicon.encode([["a", "a"]])))
    assert (tree.score, left) == (1, (2,))


def test_it_reaches_128_words_at_7_nats_a_word():
    builder = GrammarBuilder()
    builder.add("A", [Word("a")], 0.0)
    builder.add("S", ["A", "S"], -7.0)
    builder.add("S", ["A", "A"], -7.0)
    grammar, lengths = builder.build("S"), [64, 65, 128, 129]
    found, left = rounded(grammar, Batch(*grammar.lexicon.encode([["a"] * n for n in lengths])))
    assert [tree.score for tree in found] == [-7 * (length - 1) for length in lengths]
    assert left == (129,)


def test_sentences_whose_costs_saturate_are_parsed_exhaustively():
    grammar = random_grammar(1, binary=30)
    grammar = replace(grammar, binary_weights=grammar.binary_weights * 400)
    batch, words = batch_of(grammar, (12, 2))
    found, left = rounded(grammar, batch)
    assert left == (12,)
    check_exact(grammar, found, words)


@pytest.mark.parametrize("units", [17, 36])
def test_a_tree_that_rounding_flatters_does_not_win(units):
    """One tree has 39 costs that each round from 0.99 to 0. The first slack is 34 units."""
    builder, unit = GrammarBuilder(), 1 / 128
    builder.add("A", [Word("a")], -0.99 * unit)
    builder.add("B", [Word("a")], 0.0)
    for rule in ("SAX", "XAX", "XAA"):
        builder.add(rule[0], list(rule[1:]), -0.99 * unit)
    for rule, cost in (("SBY", units), ("YBY", 0), ("YBB", 0)):
        builder.add(rule[0], list(rule[1:]), -cost * unit)
    grammar = builder.build("S")
    (tree,), left = rounded(grammar, Batch(*grammar.lexicon.encode([["a"] * 20])))
    assert (tree.score, left) == (pytest.approx(-units * unit), ())
