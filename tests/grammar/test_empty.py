"""Empty right-hand sides, against brute force, closed forms and NLTK's chart parsers."""

import math
import random
from collections import Counter
from functools import cache
from itertools import combinations_with_replacement, pairwise, product
from pathlib import Path

import nltk
import numpy as np
import pytest

from tests.formats.models import assert_same, grammar_of, parse
from tests.grammar.enumeration import SYMBOLS, WORDS, as_text, rescore
from torchcky.errors import InputError
from torchcky.formats.loading import load_model
from torchcky.formats.nltk_objects import from_nltk
from torchcky.formats.saving import save_model
from torchcky.grammar.checks import ready, with_probabilities
from torchcky.grammar.empty.trees import EmptyTrees
from torchcky.search.rendering import build_tree

OPTIONAL = "S -> A 'ko' [1]\nA -> 'mu' [0.6] | [0.4]"
DOUBLING = "S -> S S [0.3] | 'ko' [0.5] | [0.2]"
SENTENCES = ["x", "y", "xy", "yx", "xxy"]


def random_rules(seed, cyclic):
    """Without cycles, a symbol that is not later than its parent stands only beside a word."""
    generator, rules = random.Random(seed), {}
    for place, parent in enumerate(SYMBOLS):
        rules[parent, (generator.choice(WORDS),)] = generator.uniform(0.1, 0.3)
        if generator.random() < 0.7:
            rules[parent, ()] = generator.uniform(0.1, 0.3)
        for size in (1, 2, 3):
            children = generator.choices(SYMBOLS + WORDS[size % 2], k=size)
            if not cyclic and set(children) & set(SYMBOLS[: place + 1]):
                children.insert(generator.randrange(size + 1), generator.choice(WORDS))
            rules[parent, tuple(children)] = generator.uniform(0.05, 0.2)
    return rules


def cuts(children, words):
    """Each way to give the children runs of the words, which may be empty."""
    if not children:
        return [] if words else [[]]
    places = combinations_with_replacement(range(len(words) + 1), len(children) - 1)
    runs = ([words[a:b] for a, b in pairwise([0, *inner, len(words)])] for inner in places)
    ways = (list(zip(children, parts, strict=True)) for parts in runs)
    return [way for way in ways if all(item == run or item in SYMBOLS for item, run in way)]


def best_trees(rules, words, most, depth):
    """The `most` best (weight, tree) of at most that `depth`."""

    @cache
    def trees(item, run, depth):
        if item in WORDS:
            return [(1.0, run)]
        found = []
        for (parent, children), weight in rules.items() if depth else ():
            for way in cuts(children, run) if parent == item else ():
                for chosen in product(*[trees(*part, depth - 1) for part in way]):
                    text = f"({parent} {' '.join(text for _, text in chosen)})"
                    found.append((weight * math.prod(below for below, _ in chosen), text))
        return sorted(found, reverse=True)[:most]

    return trees("S", words, depth)


def total(rules, words, depth):
    """The summed weight of the trees of at most that `depth`."""
    ways = cache(cuts)

    @cache
    def inside(item, run, depth):
        if item in WORDS or not depth:
            return int(item in WORDS)
        return sum(
            weight * math.prod(inside(*part, depth - 1) for part in way)
            for (parent, children), weight in rules.items()
            if parent == item
            for way in ways(children, run)
        )

    return inside("S", words, depth)


@pytest.mark.parametrize("cyclic", [False, True])
@pytest.mark.parametrize("seed", range(8))
def test_random_grammars_agree_with_enumeration(seed, cyclic):
    rules = random_rules(seed, cyclic)
    grammar, spaced = grammar_of(as_text(rules)), list(map(" ".join, SENTENCES))
    results, lists = parse(grammar, *spaced, inside=True), parse(grammar, *spaced, kbest=5)
    for words, result, ranked in zip(SENTENCES, results, lists, strict=True):
        best = [weight for weight, _ in best_trees(rules, words, most=5, depth=10)]
        assert result.tree.leaves() == list(words) and result.brackets == str(result.tree)
        assert math.exp(result.logprob) == pytest.approx(best[0] if best else 0, rel=1e-4)
        assert math.exp(result.inside) == pytest.approx(total(rules, words, 40), rel=1e-4)
        assert [math.exp(logprob) for _, logprob in ranked.kbest] == pytest.approx(best, rel=1e-4)
        assert [rescore(rules, tree) for tree, _ in ranked.kbest] == pytest.approx(best, rel=1e-4)
        assert len({str(tree) for tree, _ in ranked.kbest}) == len(best)
        if best:
            assert rescore(rules, result.tree) == pytest.approx(best[0], rel=1e-4)


@pytest.mark.parametrize("cyclic", [False, True])
@pytest.mark.parametrize("seed", range(8))
def test_counts_agree_with_enumeration(seed, cyclic):
    rules, sentences = dict.fromkeys(random_rules(seed, cyclic), 1), ["", "x", "yx"]
    grammar = grammar_of(as_text(rules).replace(" [1]", ""))
    for words, result in zip(
        sentences, parse(grammar, *map(" ".join, sentences), count=True), strict=True
    ):
        fewer, more = total(rules, words, 8), total(rules, words, 12)
        assert result.count == (fewer if fewer == more else math.inf)


@pytest.mark.parametrize("chart_parser", [nltk.ChartParser, nltk.EarleyChartParser])
def test_the_trees_are_those_of_nltks_chart_parsers(chart_parser):
    theirs = nltk.CFG.fromstring("""
        S -> Opener NP 'hunt' Tail Tail
        Opener -> 'so' | Pause |
        Pause ->
        NP -> Size Size 'owls'
        Size -> 'big' |
        Tail -> NP | Pause Pause
    """)
    sentences = ["owls hunt", "so big owls hunt big owls"]
    results = parse(from_nltk(theirs), *sentences, kbest=100, count=True)
    for sentence, result in zip(sentences, results, strict=True):
        trees = chart_parser(theirs).parse(sentence.split())
        wanted = sorted(tree.pformat(margin=1000) for tree in trees)
        assert sorted(str(tree) for tree, _ in result.kbest) == wanted
        assert result.count == len(wanted) > 1


@pytest.mark.parametrize(
    "search", ["exhaustive", "rounded", "iterative", "astar", "beam", "coarse-to-fine"]
)
def test_every_search_shows_the_empty_node(search):
    (result,) = parse(grammar_of(OPTIONAL), "ko", search=search)
    assert result.brackets == "(S (A ) ko)"
    assert math.exp(result.logprob) == pytest.approx(0.4)


def test_a_nullable_cycle_has_its_closed_form():
    word, blank = parse(grammar_of(DOUBLING), "ko", "", inside=True, count=True)
    # An empty S has the lesser root of e = 0.3 e^2 + 0.2, and `ko` has x = 0.5 + 0.6 e x.
    empty = (1 - math.sqrt(0.76)) / 0.6
    assert (word.brackets, word.count) == ("(S ko)", math.inf)
    assert np.exp([word.logprob, word.inside]) == pytest.approx([0.5, 0.573539])
    assert (blank.status, blank.tree, blank.count) == ("empty", None, math.inf)
    assert np.exp([blank.logprob, blank.inside]) == pytest.approx([0.2, empty])


def test_a_sum_on_the_edge_of_diverging_is_found():
    (result,) = parse(grammar_of("S -> E 'ko' [1]\nE -> E E [0.5] | [0.5]"), "ko", inside=True)
    assert math.exp(result.inside) == pytest.approx(1, rel=1e-5)


@pytest.mark.parametrize("rules", ["S S [1] | [1]", "S S [3] | [3]", "S E [0.6]\nE -> [2]"])
def test_weights_that_diverge_through_empty_rules_are_refused(rules):
    with pytest.raises(InputError, match="diverges"):
        grammar_of(f"S -> 'ko' [1] | {rules}")


def test_an_unweighted_cycle_lists_its_smallest_trees_first_and_has_no_sum():
    grammar = grammar_of("S -> S S | 'ko' |")
    (result,) = parse(grammar, "ko", kbest=3)
    assert {str(tree) for tree, _ in result.kbest} == {
        "(S ko)",
        "(S (S ) (S ko))",
        "(S (S ko) (S ))",
    }
    with pytest.raises(InputError, match="diverges"):
        parse(grammar, "ko", inside=True)


def test_a_long_rule_of_nullable_symbols_stays_small():
    grammar = grammar_of(f"S -> {'A ' * 300}[1]\nA -> 'ko' [0.25] | [0.75]")
    (result,) = parse(grammar, "ko ko ko", inside=True, count=True)
    assert len(grammar.symbols) < 300 and len(result.tree.children) == 300
    assert result.count == math.comb(300, 3)
    assert result.logprob == pytest.approx(math.log(0.25**3 * 0.75**297))
    assert result.inside == pytest.approx(result.logprob + math.log(result.count))


def test_a_partial_parse_has_no_stray_empty_node():
    grammar = grammar_of("S -> N N A N\nN -> A 'ko'\nA -> 'mu' |")
    (result,) = parse(grammar, "ko ko")
    assert (result.status, result.brackets) == ("partial", "(S (N (A ) ko) (N (A ) ko))")


@pytest.mark.parametrize("name", ["g.pcfg", "g.gr", "g.safetensors"])
def test_saving_keeps_the_rules_as_they_were_stated(tmp_path, name):
    grammar = grammar_of(as_text(random_rules(1, cyclic=True)))
    save_model(grammar, tmp_path / name)
    assert_same(grammar, load_model(tmp_path / name))


def test_a_stored_checkpoint_opens():
    stored = Path(__file__).parents[1] / "formats/stored/empty-rules.safetensors"
    assert_same(grammar_of(OPTIONAL), load_model(stored))


def test_normalising_counts_the_empty_rules_too():
    grammar = ready(with_probabilities(grammar_of("S -> A 'ko' [5]\nA -> 'mu' [6] | [4]")))
    assert_same(grammar_of(OPTIONAL), grammar)


def test_empty_trees_are_drawn_by_weight():
    grammar, generator = grammar_of(DOUBLING), np.random.default_rng(0)
    trees = EmptyTrees(grammar)
    drawn = Counter(
        str(build_tree(trees.of(grammar.start, generator), grammar.labels, [])) for _ in range(2000)
    )
    empty = (1 - math.sqrt(0.76)) / 0.6
    assert drawn["(S (S ) (S ))"] / 2000 == pytest.approx(0.3 * 0.2**2 / empty, abs=0.015)
