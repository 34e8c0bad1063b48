import numpy as np
import pytest

from tests.cli.commands import saved, torchcky
from tests.formats.models import parse
from tests.train.test_counts import TREEBANK, trees_of
from torchcky.errors import InputError
from torchcky.formats.kinds import model_from_bytes, model_to_bytes
from torchcky.formats.loading import load_model
from torchcky.grammar.checks import grammar_warnings, is_normalised
from torchcky.grammar.cycles import cyclic_components
from torchcky.train import lexicalize
from torchcky.train.counts import train_markov
from torchcky.train.lexicalize import train_lexicalized
from torchcky.trees.heads import head_child

VERB_ATTACHED = "(ROOT (S (NP (N owls)) (VP (VB put) (NP (N mice)) (PP (IN in) (NP (N nests))))))"
NOUN_ATTACHED = (
    "(ROOT (S (NP (N owls)) (VP (VB like) (NP (NP (N mice)) (PP (IN in) (NP (N nests)))))))"
)


@pytest.mark.parametrize(
    ("label", "children", "head"),
    [
        ("S", "NP VP .", 1),
        ("VP", "ADVP MD VP", 1),
        ("VP", "VP CC VP", 0),
        ("NP", "DT NNS NN ,", 2),
        ("NP", "NP , NP", 0),
        ("NP", "DT VBG .", 1),
        ("PP", "ADVP IN NP", 1),
        ("SBAR", "IN S", 0),
        ("TITLE", "`` NP PP", 1),
        ("FRAG", ", .", 1),
    ],
)
def test_head_rules(label, children, head):
    assert head_child(label, children.split()) == head


def test_head_words_settle_an_attachment_that_labels_cannot():
    trees = trees_of(f"{VERB_ATTACHED}\n{NOUN_ATTACHED}")
    sentences = [" ".join(tree.leaves()) for tree in trees]
    for grammar, right in (
        (train_lexicalized(trees * 20), 2),
        (train_lexicalized(trees * 20, head_words=0), 1),
        (train_markov(trees * 20), 1),
    ):
        assert sum(result.tree in trees for result in parse(grammar, *sentences)) == right


def test_a_head_word_backs_off_to_steps_that_it_never_took():
    other = "(ROOT (S (NP (N owls)) (VP (VB sleep))))"
    grammar = train_lexicalized(trees_of(f"{VERB_ATTACHED}\n{other}\n{TREEBANK}") * 5)
    results = parse(grammar, "mice put", "owls sleep nests in mice", "Zorblets hunt")
    assert [result.status for result in results] == ["ok"] * 3
    assert results[0].brackets == "(ROOT (S (NP (N mice)) (VP (VB put))))"


@pytest.mark.parametrize(("vertical", "horizontal"), [(1, 0), (2, 1), (3, None)])
@pytest.mark.parametrize("head_words", [0, 4, 1000])
def test_the_model_is_a_pcfg_over_the_treebanks_labels(vertical, horizontal, head_words):
    trees = trees_of(TREEBANK + "(ROOT (S if (C ko) then (C (C ko) (C [a=]))))\n(ROOT alone)")
    trained = train_lexicalized(trees * 3, vertical, horizontal, head_words)
    grammar = model_from_bytes(model_to_bytes(trained))
    assert is_normalised(grammar, 1e-9)
    assert np.isfinite(grammar.binary_weights).all()
    results = parse(grammar, *[" ".join(tree.leaves()) for tree in trees])
    assert [result.tree for result in results] == trees


def test_unary_cycles_are_broken():
    trees = trees_of("(ROOT (S (VP (VB go))))\n" * 3 + "(ROOT (VP (S (VP (VP (VB go))))))")
    grammar = train_lexicalized(trees, vertical=1)
    assert cyclic_components(grammar) == grammar_warnings(grammar) == []
    assert parse(grammar, "go")[0].tree == trees[0]


def test_a_grammar_too_large_to_load_is_not_built(monkeypatch):
    monkeypatch.setattr(lexicalize, "MOST_RULES", 20)
    with pytest.raises(InputError, match="fewer --head-words"):
        train_lexicalized(trees_of(TREEBANK))


def test_the_command(tmp_path):
    treebank, model = saved(tmp_path, "trees", TREEBANK * 3), tmp_path / "model"
    assert torchcky("train", treebank, "--lexicalize", "--head-words", 3, "-o", model).status == 0
    grammar = load_model(model)
    assert {"NP^S[NNS=owls]", "NP^S[NNP=]"} < set(grammar.symbols)
    assert "NP^S[NNP=will]" not in grammar.symbols
    assert grammar.provenance["settings"]["horizontal"] == 1
