import math

import pytest

from tests.formats.models import BUBS, parse
from torchcky.errors import InputError
from torchcky.formats.loading import load_model


def loaded(folder, text):
    (path := folder / "grammar").write_text(text, "utf-8")
    return load_model(path)


def test_factored_symbols_go_but_the_treebanks_own_bar_stays(tmp_path):
    (result,) = parse(loaded(tmp_path, BUBS), "café hunt café")
    assert result.brackets == "(ROOT (S (NN café) (VB hunt) (PRT|ADVP (NN café))))"
    assert result.logprob == pytest.approx(-2.6931, abs=1e-5)


def test_an_unknown_word_takes_its_longest_listed_signature(tmp_path):
    results = parse(loaded(tmp_path, BUBS), "McOwls hunt", "owls hunt")
    assert [result.logprob for result in results] == pytest.approx([-3.6931, -2.6931], abs=1e-5)


def test_a_hash_is_a_comment_before_the_separator_and_a_tag_after_it(tmp_path):
    grammar = loaded(tmp_path, BUBS)
    assert {grammar.symbols[tag] for tag in grammar.lexicon.tags} == {"NN", "VB", "#"}


@pytest.mark.parametrize(
    ("opening", "start"),
    [("format=Berkeley start=TOP_0\n", "TOP_0"), ("TOP_0\n", "TOP_0"), ("", "TOP")],
)
def test_each_kind_of_first_line(tmp_path, opening, start):
    helper = "@X" if opening else "X|"
    rules = f"{start} => {helper} N -1\n{helper} -> N N 0\n{start} -> N -Infinity\n"
    grammar = loaded(tmp_path, f"{opening}{rules}\n===== LEXICON =====\nN -> @ -1\n\n")
    three, one = parse(grammar, "@ @ @", "@")
    assert (three.brackets, three.logprob) == ("(TOP (N @) (N @) (N @))", -4)
    assert one.logprob == -math.inf


@pytest.mark.parametrize(
    ("old", "new", "line", "cause"),
    [
        (" start=ROOT", "", 1, "no start"),
        ("CSLU", "Roark", 1, "format=Roark"),
        ("-> NN VB -0.6931", "-> NN VB NN -0.6931", 5, "6 fields"),
        ("-> NN VB -0.6931", "NN VB -0.6931", 5, "arrow"),
        ("-1.0000", "-1,0000", 9, "not a number"),
        ("-1.0000", "NaN", 9, "out of range"),
        ("-1.0000", "Infinity", 9, "out of range"),
        ("café", "au lait", 9, "5 fields"),
        ("===== LEXICON =====\n", "", None, "missing"),
        ("start=ROOT", "start=TOP", None, "'TOP' is not in the grammar"),
        ("# a comment", "NN -> PRT|ADVP 0.0", None, "diverges"),
    ],
)
def test_a_mistake_is_located(tmp_path, old, new, line, cause):
    with pytest.raises(InputError, match=cause) as caught:
        loaded(tmp_path, BUBS.replace(old, new))
    assert (caught.value.file, caught.value.line) == (str(tmp_path / "grammar"), line)


def test_a_published_grammar_has_its_stated_size(data):
    grammar = load_model(data / "bubs/eng.R2.P1.gr.gz")
    sizes = grammar.symbols, grammar.binary, grammar.unary, grammar.lexicon.weights
    assert list(map(len, sizes)) == [6964, 25183, 736, 52009]
    assert [label for label in grammar.label_names if set(label) & set("|^<@")] == ["PRT|ADVP"]


def test_fewer_rules_than_the_header_states_draw_a_warning(tmp_path, caplog):
    text = BUBS.replace("start=ROOT", "start=ROOT nBinary=3 nUnary=2 nLex=5")
    loaded(tmp_path, text)
    loaded(tmp_path, text + "VB -> run -1.0\n")
    assert not caplog.messages
    loaded(tmp_path, text.partition("VB -> hunt")[0])
    (warning,) = caplog.messages
    assert "grammar: the header states nLex=5 but the file has 3, so it may be cut" in warning
