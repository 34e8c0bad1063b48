"""A neural model's parses, against enumeration of all trees."""

from math import exp

import pytest

from tests.support.neural import WINDOW, every_tree
from torchcky.errors import InputError
from torchcky.search.engine import Engine
from torchcky.search.request import Request, requests_of
from torchcky.search.settings import Settings
from torchcky.trees.extents import extents

SENTENCES = [["owls", "hunt", "mice"], ["hide"], ["we", "ran"]]


def parse(model, requests, **options):
    return Engine(model, Settings(threads=1, **options)).parse(requests)


def ranking(model, words):
    trees = every_tree(model, words)
    return sorted(((score, text) for text, (score, *_) in trees.items()), reverse=True)


@pytest.mark.parametrize("k", [None, 1, 2, 7, 100])
def test_the_best_trees_are_those_of_enumeration(tiny_neural, k):
    parses = parse(tiny_neural, requests_of(SENTENCES), kbest=k)
    for words, found in zip(SENTENCES, parses, strict=True):
        scores, texts = zip(*ranking(tiny_neural, words)[: k or 1], strict=True)
        assert (found.status, found.brackets) == ("ok", texts[0])
        assert found.logprob == pytest.approx(scores[0], abs=1e-4)
        if k is None:
            assert found.kbest is None
        else:
            assert [tree.logprob for tree in found.kbest] == pytest.approx(scores, abs=1e-4)
            assert {str(tree.tree) for tree in found.kbest} == set(texts)


def test_confidence_is_the_share_of_trees_with_a_bracket(tiny_neural):
    parses = parse(tiny_neural, requests_of(SENTENCES), confidence=True)
    for words, found in zip(SENTENCES, parses, strict=True):
        trees = every_tree(tiny_neural, words).values()
        nodes = [(start, end - 1, node.label) for node, start, end in extents(found.tree)]
        shares = [sum(exp(score) for score, _, own in trees if node in own) for node in nodes]
        assert found.confidence == pytest.approx(shares, abs=1e-4)


def test_given_tags_are_kept(tiny_neural):
    words = SENTENCES[0]
    requests = [Request(words, [tag, None, "unheard"]) for tag in "NV"]
    for tag, found in zip("NV", parse(tiny_neural, requests, kbest=3), strict=True):
        allowed = [text for _, text in ranking(tiny_neural, words) if f"({tag} owls)" in text]
        assert [str(tree.tree) for tree in found.kbest] == allowed[:3]
        assert "'unheard' of word 3" in found.warnings[0]


def test_no_result_depends_on_the_other_sentences(tiny_neural):
    requests = requests_of([*SENTENCES, ["mice", "hunt", "owls"], ["a"] * 12])
    together = [(found.brackets, found.logprob) for found in parse(tiny_neural, requests)]
    alone = [parse(tiny_neural, [request])[0] for request in requests]
    assert together == [(found.brackets, pytest.approx(found.logprob, abs=1e-5)) for found in alone]


def test_every_line_gets_a_tree_over_its_own_words(tiny_neural):
    odd = ["(", "[SEP]", "\u200b", "\ud800", "猫", "x" * 5000, "", " ", "A", "%s"]
    sentences = [["owls"] * WINDOW, odd, [], ["a"] * 41, ["\u200b"]]
    parses = parse(tiny_neural, requests_of(sentences), max_length=40)
    assert [found.status for found in parses] == ["ok", "ok", "empty", "too_long", "ok"]
    assert [found.tree.leaves() if found.tree else [] for found in parses] == sentences


def test_a_sentence_over_the_memory_budget_is_parsed_in_pieces(tiny_neural):
    (found,) = parse(tiny_neural, requests_of([["a"] * 20]), max_memory=8000)
    assert (found.status, len(found.tree.leaves())) == ("too_long", 20)


@pytest.mark.parametrize(
    ("option", "value"),
    [("inside", True), ("count", True), ("search", "beam"), ("start", "S"), ("beam_width", 3)],
)
def test_an_option_that_needs_a_grammar_is_refused(tiny_neural, option, value):
    with pytest.raises(InputError, match=f"--{option.replace('_', '-')} needs a grammar"):
        Engine(tiny_neural, Settings(**{option: value}))
