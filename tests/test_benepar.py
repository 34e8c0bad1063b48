import itertools

import nltk
import pytest

from tests.cli.commands import OWLS, saved
from tests.support.phrases import GRAMMAR, TEXT, TREE
from torchcky import InputError, benepar
from torchcky.benepar import InputSentence
from torchcky.stand_ins import conventions

WORDS = ["The", "owl", "hunts", "the", "mice", "."]
EXPECTED = nltk.Tree.fromstring(f"(TOP {TREE})")


@pytest.fixture(scope="module")
def grammar(tmp_path_factory):
    return saved(tmp_path_factory.mktemp("grammar"), "grammar", GRAMMAR)


@pytest.fixture(scope="module")
def parser(grammar):
    return benepar.Parser(grammar, batch_size=2)


def test_every_form_of_a_sentence(parser):
    forms = [TEXT, WORDS, tuple(WORDS), InputSentence(WORDS), InputSentence(escaped_words=WORDS)]
    assert list(parser.parse_sents(forms)) == [EXPECTED] * 5
    assert list(parser.parse_sents(f"{TEXT} {TEXT}")) == [EXPECTED] * 2
    assert next(parser.parse_sents(itertools.repeat(WORDS))) == parser.parse(TEXT) == EXPECTED
    assert parser.parse([]) == nltk.Tree("TOP", [])


def test_tags_and_escaped_words_pass_through(parser):
    words = ["[", "owl", "]", "hunts"]
    assert parser.parse(words).leaves() == ["-LSB-", "owl", "-RSB-", "hunts"]
    tree = parser.parse(
        InputSentence(words, [False, False, True, False], list("ABCD"), list("abcd"))
    )
    assert tree == nltk.Tree.fromstring("(TOP (S (NP (A a) (B b) (C c)) (VP (D d))))")
    assert parser.parse(
        InputSentence(escaped_words=["-LSB-", "owl", "-RSB-", "hunts"])
    ) == parser.parse(words)


def test_another_start_symbol_goes_under_top(tmp_path):
    tree = benepar.Parser(saved(tmp_path, "grammar", OWLS)).parse("owls hunt")
    assert tree == nltk.Tree.fromstring("(TOP (S (N owls) (V hunt)))")


@pytest.mark.parametrize(
    ("sentence", "cause"),
    [
        (InputSentence(), "needs words"),
        (InputSentence(WORDS, space_after=[True]), "differ in length"),
        (InputSentence(WORDS, escaped_words=["a"]), "differ in length"),
        (7, "not 7"),
    ],
)
def test_bad_sentences(parser, sentence, cause):
    with pytest.raises(ValueError, match=cause):
        parser.parse(sentence)


@pytest.mark.parametrize(
    "name", ["benepar_en3", "benepar_en3_large", "benepar_en3_wsj", "benepar_en"]
)
@pytest.mark.parametrize("has_transformers", [False, True])
def test_english_names_get_the_best_model(monkeypatch, caplog, name, has_transformers):
    monkeypatch.setattr(conventions, "find_spec", lambda _: has_transformers)
    assert benepar.download(name)
    assert conventions.own_name(name) == ("english-large" if has_transformers else None)
    assert f"stands in for {name}" in caplog.text


def test_another_language_is_refused():
    with pytest.raises(InputError, match="benepar_zh2"):
        benepar.Parser("benepar_zh2")


def test_spacy_knows_the_component_by_its_old_name(grammar):
    nlp = pytest.importorskip("spacy").blank("en")
    nlp.add_pipe("sentencizer")
    nlp.add_pipe("benepar", config={"model": str(grammar), "subbatch_max_tokens": 100})
    assert next(nlp(TEXT).sents)._.parse_string == TREE
    doc = benepar.BeneparComponent(str(grammar))(nlp(TEXT, disable=["benepar"]))
    assert doc[:]._.parse_string == TREE
