import math

import nltk
import pytest

from tests.cli.commands import saved, torchcky
from tests.formats.models import assert_same, parse, weights_of
from torchcky.formats.loading import load_model, shipped_model
from torchcky.grammar.checks import grammar_warnings, is_normalised
from torchcky.grammar.rules import Word
from torchcky.train.counts import train_markov
from torchcky.train.treebanks import Treebanks
from torchcky.trees.scoring.brackets import corpus_f1
from torchcky.trees.tree import Tree

TREEBANK = """\
(ROOT (S (NP (NNP Will)) (VP (VBZ hunts) (NP (NNS mice))) (. .)))
(ROOT (S (NP (NNS Owls)) (VP (VBP hunt))))
(ROOT (S (NP (NNS owls)) (VP (MD will) (VP (VB hunt))) (. .)))
(ROOT (SQ (MD Can) (NP (NNS mice)) (VP (VB hunt)) (. ?)))
(ROOT (S (NP (PRP$ his) (# #) (, ,) (NNS owls)) (VP (VBP fly) (PP (-LRB- -LRB-) (IN o'er)))))
"""


def trees_of(text):
    return [Tree.from_string(line) for line in text.splitlines()]


def test_without_markovisation_phrases_have_nltks_relative_frequencies():
    grammar = train_markov(trees_of(TREEBANK), vertical=1, horizontal=None)
    trees = [nltk.Tree.fromstring(line) for line in TREEBANK.splitlines()]
    theirs = nltk.induce_pcfg(
        nltk.Nonterminal("ROOT"), [rule for tree in trees for rule in tree.productions()]
    )
    ours, found = weights_of(grammar), {}
    waiting = [(rule, weight) for rule, weight in ours.items() if rule[0][0] != "@"]
    for (parent, children), weight in waiting:
        if isinstance(children[0], Word):
            continue
        if children[0].startswith("@"):
            below = [(rule[1], share) for rule, share in ours.items() if rule[0] == children[0]]
            waiting += [((parent, more + children[1:]), weight * share) for more, share in below]
        else:
            found[parent, children] = weight
    assert found == pytest.approx(
        {
            (str(rule.lhs()), tuple(map(str, rule.rhs()))): rule.prob()
            for rule in theirs.productions()
            if rule.is_nonlexical()
        }
    )


@pytest.mark.parametrize(("vertical", "horizontal"), [(1, 0), (2, 2), (3, None)])
def test_a_model_is_a_pcfg_that_parses_its_own_sentences(vertical, horizontal):
    trees = trees_of(TREEBANK)
    grammar = train_markov(trees, vertical, horizontal)
    assert is_normalised(grammar, 1e-9)
    assert grammar_warnings(grammar) == []
    results = parse(grammar, *[" ".join(tree.leaves()) for tree in trees])
    assert corpus_f1(trees, [result.tree for result in results]) == 100


@pytest.mark.parametrize("copies", [1, 50])
def test_unknown_words_and_unseen_tags_still_parse(copies):
    unknown, modal = parse(
        train_markov(trees_of(TREEBANK) * copies), "Zorblets hunt", "Will owls hunt ?"
    )
    assert (unknown.status, unknown.tree.leaves()) == ("ok", ["Zorblets", "hunt"])
    assert (modal.status, modal.tree.tagged()[0]) == ("ok", ("Will", "MD"))


def test_classes_tell_endings_and_capitals_in_other_scripts():
    words = {"V": "читать писать играть", "N": "сова трава голова", "P": "Анна Ольга Ирина"}
    text = "".join(f"(ROOT (X и) ({tag} {word}))\n" for tag in words for word in words[tag].split())
    results = parse(train_markov(trees_of(text)), "и летать", "и корова", "и Вера")
    assert [result.tree.tagged()[1][1] for result in results] == ["V", "N", "P"]


def test_words_among_phrases_and_a_label_that_is_tag_and_phrase():
    trees = trees_of("(ROOT (S if (C ko) then (C (C ko) (C mu))))\n(ROOT alone)")
    grammar = train_markov(trees, vertical=1)
    assert is_normalised(grammar, 1e-9)
    assert parse(grammar, "if ko then ko mu")[0].tree == trees[0]


@pytest.mark.parametrize("name", ["model.safetensors", "model.pcfg", "model.gr.gz"])
def test_odd_labels_and_words_survive_saving(tmp_path, name):
    treebank = saved(tmp_path, "trees.ptb", TREEBANK)
    assert torchcky("train", treebank, "-o", tmp_path / name).status == 0
    trained, loaded = train_markov(trees_of(TREEBANK)), load_model(tmp_path / name)
    loaded.provenance.clear()
    assert_same(trained, loaded)
    before, after = (parse(model, "his # , Zorblets fly ( o'er")[0] for model in (trained, loaded))
    assert math.isfinite(before.logprob)
    assert (after.tree, after.logprob) == (before.tree, pytest.approx(before.logprob))


def test_the_command_reads_raw_trees_and_records_how_it_trained(tmp_path):
    (folder := tmp_path / "raw").mkdir()
    saved(folder, "a.mrg", "( (S (NP-SBJ-1 (N owls))\n (VP (V hunt) (NP (-NONE- *)))))\n(())")
    flags = ["--vertical", 1, "--horizontal", "inf", "--licence", "CC0", "--credit", "Zoë"]
    outcome = torchcky("train", folder, "-o", tmp_path / "model", *flags)
    assert (outcome.status, outcome.output) == (0, "")
    model = load_model(tmp_path / "model")
    assert model.label_names == ("N", "NP", "ROOT", "S", "V", "VP")
    assert model.provenance == {
        "data": [{"file": "raw", "trees": 1, "tokens": 2}],
        "settings": {"method": "counts", "vertical": 1, "horizontal": "inf"},
        "licence": "CC0",
        "credit": "Zoë",
    }


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        ("", "at least one TREEBANK"),
        ("trees --horizontal -1", "nor inf"),
        ("trees --vertical 0", "--vertical"),
        ("trees --lexicalize --cycles 1", "exclude each other"),
        ("trees --head-words 5", "needs --lexicalize"),
        ("trees --grammars 2", "needs --cycles"),
        ("trees -g trees", "needs --em"),
        ("trees --em trees -g trees", "takes no TREEBANK"),
        ("--em trees", "give -g START"),
        ("--em trees -g trees --vertical 1", "does not go with --em"),
        ("trees empty", "empty: there are no trees"),
        ("trees unclosed", "unclosed:2: "),
        ("model", "also an input"),
    ],
)
def test_a_mistake_is_one_line_and_spares_the_output(tmp_path, monkeypatch, flags, cause):
    monkeypatch.chdir(tmp_path)
    files = {"trees": TREEBANK, "empty": "", "unclosed": "(S (N a))\n(S (N a)", "model": "precious"}
    for name, text in files.items():
        saved(tmp_path, name, text)
    assert torchcky("train", *flags.split(), "-o", "model").is_refusal(cause)
    assert (tmp_path / "model").read_text() == "precious"


def test_the_shipped_markov_model_keeps_its_accuracy(data):
    model = load_model(shipped_model("english-markov"))
    gold = list(Treebanks([data / "treebanks/dev.ptb"]))[::8]
    results = parse(model, *[" ".join(tree.leaves()) for tree in gold])
    assert corpus_f1(gold, [result.tree for result in results]) >= 70
    assert "CC BY" in model.provenance["licence"]
