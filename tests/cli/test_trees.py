import pytest

from tests.cli.commands import saved, torchcky
from tests.trees.treebank.shapes import SHAPES

GOOD = "( (S (NP-SBJ (N owls))\n     (VP (V hunt))))\n"
CLEAN = "(ROOT (S (NP (N owls)) (VP (V hunt))))"
BAD = {
    "open": "( (S (NP (N mice)\n     (VP (V hide))))\n",
    "closed-early": "( (S (NP (N mice))))\n     (VP (V hide))))\n",
    "empty-node": "( (S (NP (N ))\n     (VP (V hide))))\n",
    "stray-text": "mice hide\n\n",
}


def scored(gold, parses, *options):
    (figures,) = torchcky("eval", gold, "-", "--json", *options, stdin=parses).records
    return figures


def test_sentences_with_and_without_tags():
    text = SHAPES["idn"].text
    assert torchcky("trees", "--format", "words", stdin=text).lines == ["0 fly .", "barn_owls hunt"]
    assert torchcky("trees", "--format", "tagged", stdin=text).lines[1] == "barn_owls/NN hunt/VB"
    untagged = torchcky("trees", "--format", "tagged", stdin=SHAPES["prd"].text)
    assert untagged.lines[1] == "The owl hunts ."


@pytest.mark.parametrize("name", SHAPES)
@pytest.mark.parametrize("options", [(), ("--keep-functions",)])
def test_train_parse_and_score_a_raw_treebank(name, options, tmp_path):
    raw, model = saved(tmp_path, "raw", SHAPES[name].text), tmp_path / "model.safetensors"
    assert SHAPES[name].said in torchcky("train", raw, "-o", model, *options).errors
    sentences = torchcky("trees", raw, "--format", "words").output
    assert (
        scored(raw, torchcky("parse", "-g", model, stdin=sentences).output, *options)["f1"] == 100
    )


@pytest.mark.parametrize(
    ("leaf", "token"),
    [(":\\)", ":)"), ("\\(", "("), ("\\", "\\"), ("10\xa0000", "10\xa0000"), ("a\u2009b", "a_b")],
)
def test_an_awkward_word_is_the_same_in_the_sentence_and_the_tree(leaf, token, tmp_path):
    raw = saved(tmp_path, "raw", f"(S (NP (SYM {leaf}))\n  (VP (V hunt) (SYM {leaf})))\n" * 2)
    sentences = torchcky("trees", raw, "--format", "words")
    assert sentences.lines == [f"{token} hunt {token}"] * 2
    torchcky("train", raw, "-o", model := tmp_path / "model.safetensors")
    assert scored(raw, torchcky("parse", "-g", model, stdin=sentences.output).output)["f1"] == 100
    assert scored(raw, torchcky("trees", raw).output)["f1"] == 100


@pytest.mark.parametrize("fault", BAD)
def test_a_bad_tree_is_refused_or_skipped_and_spoils_no_other(fault, tmp_path):
    raw = saved(tmp_path, "raw", GOOD + BAD[fault] + GOOD)
    refusal = torchcky("trees", raw, "-o", tmp_path / "clean")
    assert refusal.is_refusal("--skip-bad")
    assert not (tmp_path / "clean").exists()
    place = f"raw:{4 if fault == 'closed-early' else 3}: "
    assert place in refusal.errors
    assert torchcky("trees", raw, "--skip-bad").lines == [CLEAN] * 2
    for command in (["trees"], ["train", "-o", tmp_path / "model.pcfg"], ["eval", raw]):
        outcome = torchcky(*command, raw, "--skip-bad")
        assert outcome.status == 0
        assert place in outcome.errors
        assert "skipped 1 malformed tree\n" in outcome.errors


def test_draw_skips_a_bad_tree():
    outcome = torchcky("draw", "--skip-bad", stdin=BAD["open"] + GOOD)
    assert outcome.output == torchcky("draw", stdin=GOOD).output
    assert "skipped 1 malformed tree" in outcome.errors


@pytest.mark.parametrize("parse_of_bad", ["", "(ROOT (S (N mice) (V hide)))\n"])
def test_a_skipped_gold_tree_may_have_a_parse_or_none(parse_of_bad, tmp_path):
    gold = saved(tmp_path, "gold", GOOD + BAD["open"] + GOOD)
    figures = scored(gold, f"{CLEAN}\n{parse_of_bad}{CLEAN}\n", "--skip-bad")
    assert (figures["sentences"], figures["f1"]) == (2, 100)


def test_a_skipped_parse_is_a_failure(tmp_path):
    figures = scored(saved(tmp_path, "gold", GOOD * 2), BAD["open"] + GOOD, "--skip-bad")
    assert (figures["failed"], figures["recall"]) == (1, 50)


def test_a_treebank_is_never_overwritten_and_must_have_words(tmp_path):
    raw = saved(tmp_path, "raw", "( (CODE <P_1>))\n")
    assert torchcky("trees", raw, "-o", raw).status == 2
    assert torchcky("trees", raw).is_refusal("raw: there are no trees with words")
    assert raw.read_text() == "( (CODE <P_1>))\n"
