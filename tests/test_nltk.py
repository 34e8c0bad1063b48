"""The stand-in for NLTK's `ViterbiParser`, against the original."""

import math
import pickle
import random

import nltk
import pytest
from nltk.grammar import Nonterminal, ProbabilisticProduction

from tests.formats.models import LECTURE, parse
from tests.grammar import enumeration
from torchcky.formats.loading import load_model
from torchcky.nltk import ViterbiParser


def sampled_sentences(grammar, count):
    """Short sentences of the grammar, and the same reversed, which it mostly lacks."""
    generator, found = random.Random(0), []
    while len(found) < count:
        words, waiting = [], [grammar.start()]
        while waiting and len(words) + len(waiting) < 8:
            if isinstance(item := waiting.pop(), str):
                words.append(item)
            else:
                rules = grammar.productions(lhs=item)
                (rule,) = generator.choices(rules, [rule.prob() for rule in rules])
                waiting += reversed(rule.rhs())
        found += [] if waiting else [words, words[::-1]]
    return found


def assert_agrees(grammar, sentences):
    """Of trees that tie, either may be given. Returns NLTK's probabilities."""
    theirs = [list(trees) for trees in nltk.ViterbiParser(grammar).parse_sents(sentences)]
    ours = [list(trees) for trees in ViterbiParser(grammar).parse_sents(sentences)]
    weights = {(rule.lhs(), rule.rhs()): rule.prob() for rule in grammar.productions()}
    for words, wanted, found in zip(sentences, theirs, ours, strict=True):
        assert [tree.prob() for tree in found] == pytest.approx(
            [tree.prob() for tree in wanted], rel=1e-5, abs=0
        )
        for tree in found:
            assert (type(tree), tree.leaves()) == (type(wanted[0]), words)
            for part in tree.subtrees():
                used = [weights[rule.lhs(), rule.rhs()] for rule in part.productions()]
                assert part.prob() == pytest.approx(math.prod(used), rel=1e-12, abs=0)
    assert any(theirs)
    return [trees[0].prob() if trees else 0 for trees in theirs]


@pytest.mark.parametrize("name", ["basque1", "spanish1", "spanish2"])
def test_nltks_own_grammars(data, name):
    path = data / f"nltk/{name}.pcfg"
    grammar = nltk.PCFG.fromstring(path.read_text("utf-8"))
    sentences = sampled_sentences(grammar, 24)
    wanted = assert_agrees(grammar, sentences)
    results = parse(load_model(path), *map(" ".join, sentences))
    assert [math.exp(result.logprob) for result in results] == pytest.approx(
        wanted, rel=1e-4, abs=0
    )


@pytest.mark.parametrize("seed", range(5))
def test_random_grammars_with_long_mixed_and_cyclic_rules(seed):
    rules = enumeration.random_rules(seed, cyclic=True)
    totals = {
        parent: sum(rules[rule] for rule in rules if rule[0] == parent) for parent, _ in rules
    }
    text = enumeration.as_text({rule: weight / totals[rule[0]] for rule, weight in rules.items()})
    grammar = nltk.PCFG.fromstring(text)
    assert_agrees(grammar, sampled_sentences(grammar, 8))


def test_the_whole_interface():
    grammar, words = nltk.PCFG.fromstring(LECTURE), ["kids", "saw", "birds", "with", "fish"]
    ours, theirs = ViterbiParser(grammar, trace=0), nltk.ViterbiParser(grammar)
    ours.trace(0)
    assert isinstance(ours, nltk.ParserI)
    assert (ours.grammar(), repr(ours)) == (grammar, repr(theirs))
    assert str(next(ours.parse(iter(words)))) == str(theirs.parse_one(words))
    assert ours.parse_all([]) == []
    assert ours.parse_one(["with", "with"]) is None
    first, second = ours.parse_sents([["kids", "saw", "owls"], words])
    with pytest.raises(ValueError, match="does not cover some of the input words"):
        list(first)
    assert next(second).prob() == pytest.approx(0.0009072)


def test_empty_and_repeated_rules_and_other_types_are_treated_as_nltk_does():
    top = Nonterminal(("top", 1))
    sides = [([top, 7], 0.2), ([top, 7], 0.1), ([], 0.3), (["ko"], 0.4)]
    grammar = nltk.PCFG(top, [ProbabilisticProduction(top, rhs, prob=prob) for rhs, prob in sides])
    for words in (["ko", 7], [7]):
        assert ViterbiParser(grammar).parse_all(words) == nltk.ViterbiParser(grammar).parse_all(
            words
        )


def test_a_long_sentence_is_parsed_whole_and_keeps_its_log_probability():
    grammar = nltk.PCFG.fromstring("S -> 'ko' S [0.0625] | 'ko' [0.9375]")
    (tree,) = ViterbiParser(grammar).parse(["ko"] * 310)
    assert tree.logprob() == pytest.approx(309 * -4 + math.log2(0.9375))


def test_it_can_be_pickled_after_use():
    grammar, words = nltk.PCFG.fromstring("S -> 'a' S [0.5] | 'b' [0.5]"), ["a", "b"]
    parser, expected = ViterbiParser(grammar), nltk.ViterbiParser(grammar).parse_all(words)
    assert parser.parse_all(words) == expected
    assert pickle.loads(pickle.dumps(parser)).parse_all(words) == expected
