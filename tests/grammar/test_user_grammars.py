"""From a user's text to answers in the user's own symbols."""

import math
import random
from itertools import permutations

import pytest

from tests.cli.commands import OWLS
from tests.formats.models import LECTURE, grammar_of, parse
from tests.grammar import enumeration
from torchcky.errors import InputError
from torchcky.formats.loading import load_model


@pytest.mark.parametrize("cyclic", [False, True])
@pytest.mark.parametrize("seed", range(15))
def test_random_grammars_agree_with_enumeration(seed, cyclic):
    rules, generator = enumeration.random_rules(seed, cyclic), random.Random(seed)
    sentences = ["".join(generator.choices("xy", k=size)) for size in (1, 2, 3, 4, 4, 5)]
    grammar, spaced = grammar_of(enumeration.as_text(rules)), list(map(" ".join, sentences))
    results = parse(grammar, *spaced, inside=True, count=True)
    for words, result, ranked in zip(
        sentences, results, parse(grammar, *spaced, kbest=4), strict=True
    ):
        best = enumeration.trees(rules, words, most=4)
        assert result.tree.leaves() == list(words)
        assert result.status == ("ok" if best else "partial")
        assert math.exp(result.logprob) == pytest.approx(best[0][0] if best else 0, rel=1e-4)
        assert math.exp(result.inside) == pytest.approx(enumeration.total(rules, words), rel=1e-4)
        assert result.count == enumeration.count(rules, words)
        wanted = pytest.approx([weight for weight, _ in best], rel=1e-4)
        assert [math.exp(logprob) for _, logprob in ranked.kbest] == wanted
        assert [enumeration.rescore(rules, tree) for tree, _ in ranked.kbest] == wanted
        assert len({str(tree) for tree, _ in ranked.kbest}) == len(best)
        if best:
            assert enumeration.rescore(rules, result.tree) == pytest.approx(best[0][0], rel=1e-4)


@pytest.mark.parametrize("seed", range(8))
def test_a_long_enough_k_best_list_is_every_tree(seed):
    rules, sentences = enumeration.random_rules(seed, cyclic=False), ["xy", "yyx", "xxx"]
    grammar = grammar_of(enumeration.as_text(rules))
    results = parse(grammar, *map(" ".join, sentences), kbest=100_000, count=True)
    for words, result in zip(sentences, results, strict=True):
        every = sorted(text for _, text in enumeration.trees(rules, words))
        assert sorted(str(tree) for tree, _ in result.kbest) == every
        assert result.count == len(every)


def test_the_lectures_sentence():
    (result,) = parse(grammar_of(LECTURE), "kids saw birds with fish", inside=True)
    assert math.exp(result.logprob) == pytest.approx(0.0009072, rel=1e-5)
    assert math.exp(result.inside) == pytest.approx(0.0015876, rel=1e-5)


def test_all_atis_counts(data):
    lines = (data / "nltk/atis_sentences.txt").read_text("latin-1").splitlines()
    counts, sentences = zip(
        *[line.split(" : ") for line in lines if line[:1].isdigit()], strict=True
    )
    results = parse(load_model(data / "nltk/atis.cfg"), *sentences, count=True)
    assert len(counts) == 98
    assert [result.count for result in results] == list(map(int, counts))


def test_words_among_symbols_leave_no_helper_in_the_tree():
    grammar = grammar_of("S -> 'if' C 'then' C [0.2] | C [0.8]\nC -> 'ko' [1]")
    (result,) = parse(grammar, "if ko then ko")
    assert result.brackets == "(S if (C ko) then (C ko))"
    assert math.exp(result.logprob) == pytest.approx(0.2)


def test_a_unary_cycle_scores_the_same_in_any_order_of_rules():
    rules = ["S -> T [0.5]", "S -> 'ko' [0.5]", "T -> S [0.4]", "T -> 'mu' [0.6]"]
    for order in permutations(rules):
        ko, mu = parse(grammar_of("\n".join(["%start S", *order])), "ko", "mu", inside=True)
        scores = [math.exp(score) for score in (ko.logprob, ko.inside, mu.logprob, mu.inside)]
        assert scores == pytest.approx([0.5, 0.625, 0.3, 0.375], rel=1e-5)
        assert mu.brackets == "(S (T mu))"


def test_an_unweighted_cycle_parses_and_counts_as_endless_but_has_no_sum():
    grammar = grammar_of("S -> T | 'ko' 'ko'\nT -> U | 'mu'\nU -> T")
    looping, plain = parse(grammar, "mu", "ko ko", count=True)
    assert (looping.brackets, looping.logprob, looping.count) == ("(S (T mu))", 0, math.inf)
    assert plain.count == 1
    with pytest.raises(InputError, match="diverges"):
        parse(grammar, "mu", inside=True)


def test_without_unknown_word_classes_the_word_and_its_position_are_named():
    (result,) = parse(grammar_of(OWLS), "Zorblets hunt")
    assert (result.status, result.tree.leaves()) == ("partial", ["Zorblets", "hunt"])
    assert result.warnings == ("word 1, 'Zorblets', is not in the grammar",)
