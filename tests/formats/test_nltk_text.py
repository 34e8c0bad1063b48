import math

import nltk
import pytest

from tests.formats.models import LECTURE, assert_same, grammar_of, weights_of
from torchcky.errors import InputError
from torchcky.formats.loading import load_model
from torchcky.formats.nltk_objects import from_nltk
from torchcky.grammar.rules import Word

CORNERS = """
  # a comment that ends in a backslash \\
%start S/NP
A->B -> "it's" 'a "b"' '#' '|' '[1]' | A->B A^<x-1>
S/NP ->A->B'x'A->B \\
     | 0 \\
     1.
""".replace("1.", "é")


def as_nltk_reads(grammar):
    return {
        (
            str(rule.lhs()),
            tuple(Word(item) if isinstance(item, str) else str(item) for item in rule.rhs()),
        ): rule.prob() if hasattr(rule, "prob") else 1
        for rule in grammar.productions()
    }


@pytest.mark.parametrize(("text", "kind"), [(LECTURE, nltk.PCFG), (CORNERS, nltk.CFG)])
def test_reads_what_nltk_reads(text, kind):
    grammar, theirs = grammar_of(text), kind.fromstring(text)
    assert weights_of(grammar) == pytest.approx(as_nltk_reads(theirs))
    assert grammar.symbols[grammar.start] == str(theirs.start())
    assert_same(grammar, from_nltk(theirs))


def test_reads_atis_as_nltk_does(data):
    path = data / "nltk/atis.cfg"
    theirs = nltk.CFG.fromstring(path.read_text("latin-1"))
    assert weights_of(load_model(path)) == as_nltk_reads(theirs)


def test_takes_exponents_any_sum_treebank_labels_and_trailing_comments():
    grammar = grammar_of("S -> PRP$ , [2.5E+1] | 'a' [3e-7] # why\nPRP$->'his' [ .5 ]")
    assert weights_of(grammar) == pytest.approx(
        {("S", ("PRP$", ",")): 25, ("S", (Word("a"),)): 3e-7, ("PRP$", (Word("his"),)): 0.5}
    )


def test_a_weight_under_the_range_of_floats_is_not_zero():
    assert grammar_of("S -> 'a' [1e-400]").lexicon.weights == pytest.approx([-400 * math.log(10)])


def test_repeated_rules_add_up_if_weighted_and_count_once_if_not():
    weighted = grammar_of("S -> 'a' S S [0.25] | 'a' [0.1]\nS -> 'a' S S [0.25] | 'a' [0.4]")
    assert list(weights_of(weighted).values()) == pytest.approx([0.5, 0.5])
    assert list(weights_of(grammar_of("S -> S S | S S | 'a' | 'a'")).values()) == [1, 1]


def test_a_rule_of_weight_zero_is_left_out_and_so_is_one_that_nltk_reads_as_zero():
    grammar = grammar_of("S -> 'a' [1.0] | 'b' [0] | S S S")
    assert weights_of(grammar) == {("S", (Word("a"),)): 1}


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("A ->", "has no weight"),
        ("A -> 'a' [0.5] |", "has no weight"),
        ("A -> 'a", "not paired"),
        ("A -> 'a' [0.5", "not paired"),
        ("A -> 'a' [-0.5]", "not a number"),
        ("A -> 'a' [nan]", "not a number"),
        ("A -> 'a' [0;5]", "not a number"),
        ("A -> 'a' [1e999999999]", "out of range"),
        ("A -> 'a'", "has no weight"),
        ("A 'a' [1]", "expected a rule"),
        ("A -> B [1] B -> 'b' [1]", "second arrow"),
        ("%begin S", "directive"),
        ('# torchcky ["symbol", 1]', "comment is damaged"),
    ],
)
def test_a_mistake_is_located(tmp_path, line, cause):
    (path := tmp_path / "g.pcfg").write_text(f"S -> A \\\n A [1]\n\n{line}\nB -> 'b' [1]\n")
    with pytest.raises(InputError, match=cause) as caught:
        load_model(path)
    assert (caught.value.file, caught.value.line) == (str(path), 4)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("", "no rules"),
        ("%start Z\nS -> 'a'", "'Z' is not in the grammar"),
        ("S -> T [1] | 'a' [1]\nT -> S [1]", "diverges"),
        ("S -> S [1.5] | 'a' [1]", "diverges"),
        ("S -> T [0.8] | U [0.8] | 'a' [1]\nT -> S [0.8]\nU -> S [0.8]", "diverges"),
    ],
)
def test_a_grammar_that_cannot_be_used_is_refused_by_name(tmp_path, text, cause):
    (path := tmp_path / "g.pcfg").write_text(text)
    with pytest.raises(InputError, match=cause) as caught:
        load_model(path)
    assert caught.value.file == str(path)


def test_a_symbol_that_is_a_number_does_not_make_it_a_bubs_grammar(tmp_path):
    (path := tmp_path / "grammar").write_text("S -> S 0\n0 -> 'a'")
    assert set(weights_of(load_model(path))) == {("S", ("S", "0")), ("0", (Word("a"),))}


def test_nltk_objects_that_cannot_be_converted_are_refused():
    with pytest.raises(InputError, match="feature"):
        from_nltk(nltk.grammar.FeatureGrammar.fromstring("S[N=1] -> 'a'"))
    with pytest.raises(TypeError, match=r"nltk\.CFG"):
        from_nltk("S -> 'a'")
