import json

import pytest

from tests.cli.commands import saved, torchcky
from tests.files.variants import TYPED, damaged
from torchcky.trees.binarise import binarise
from torchcky.trees.tree import Tree

COLLINS = """\
# Règles
MAX_ERROR 10
CUTOFF_LEN 40
DELETE_LABEL TOP
DELETE_LABEL -NONE-
DELETE_LABEL ,
DELETE_LABEL ''
DELETE_LABEL .
DELETE_LABEL_FOR_LENGTH -NONE-
EQ_LABEL ADVP PRT
"""
GOLD = """\
(TOP (S (NP-SBJ (N café)) (VP (V hunt))))
(TOP (S (NP (NP (D a) (N b))) (VP (V c) (PRT (R d)) (NP (D e) (J f) (N g)) (PP (I h) (N i))) (. .)))
"""
PREDICTED = """\
(TOP (S (NP (N café)) (VP (V hunt))))
(TOP (S (NP (D a) (N b)) (VP (V c) (ADVP (R d)) (NP (D e) (N f)) (PP (N g) (I h) (N i))) (. .)))
"""
OWLS = "(TOP (S (NP (N owls)) (VP (V hunt))))\n"


@pytest.fixture
def score(tmp_path):
    def score(gold, predicted, *options, parameters=None):
        if parameters is not None:
            options += ("--param", saved(tmp_path, "prm", parameters))
        files = saved(tmp_path, "gold", gold), saved(tmp_path, "predicted", predicted)
        return torchcky("eval", *files, *options)

    return score


def picked(outcome, *keys):
    assert outcome.status == 0, outcome
    return [json.loads(outcome.output)[key] for key in keys]


@pytest.mark.parametrize(
    ("gold", "predicted", "parameters", "expected"),
    [
        ("evalb/sample.gld", "evalb/sample.tst", "sample.prm", "sample.expected"),
        ("treebanks/dev.ptb", "berkeley/dev.berkeley.ptb", "collins-root.prm", "dev.expected"),
    ],
)
def test_evalbs_own_output_is_reproduced(data, gold, predicted, parameters, expected):
    outcome = torchcky(
        "eval", data / gold, data / predicted, "--param", data / "evalb" / parameters
    )
    assert (outcome.status, outcome.output) == (0, (data / "evalb" / expected).read_text())


def test_evalbs_counts_and_columns(score):
    lines = score(GOLD, PREDICTED, parameters=COLLINS).lines
    assert lines[3:7] == [
        "   1    2    0  100.00 100.00     3      3    3      0      2     2   100.00",
        "   2   10    0   57.14  66.67     4      7    6      1      9     8    88.89",
        "=" * 76,
        "                 70.00  77.78      7    10     9      1     11    10    90.91",
    ]
    assert lines.count("Bracketing FMeasure       =  73.68") == 2


def test_the_default_states_its_settings_and_both_kinds_of_f1(score):
    outcome = score(GOLD, PREDICTED)
    assert "removed by gold tag" in outcome.output
    rows = {line[:20].strip(): line[20:].split() for line in outcome.lines}
    assert rows["Corpus F1"] == [f"{100 * 14 / 19:.2f}"] * 2
    assert rows["Mean sentence F1"] == [f"{50 * (1 + 8 / 13):.2f}"] * 2


@pytest.mark.parametrize("form", TYPED)
@pytest.mark.parametrize("parameters", [None, COLLINS], ids=["default", "evalb"])
def test_saved_forms_score_as_the_clean_files(score, form, parameters):
    save = TYPED[form]
    outcome = score(save(GOLD), PREDICTED, "--json", parameters=parameters and save(parameters))
    assert picked(outcome, "matched", "gold", "predicted", "sentences") == [7, 10, 9, 2]


@pytest.mark.parametrize("parameters", [None, COLLINS], ids=["default", "evalb"])
def test_a_260_word_tree_meets_no_limit(score, parameters):
    tree = str(binarise(Tree("S", [Tree("N", [f"word{index}"]) for index in range(260)])))
    assert picked(score(tree, tree, "--json", parameters=parameters), "f1", "gold") == [100, 259]


def test_punctuation_that_is_tagged_differently(score):
    gold = "(TOP (NP (NP (N owls) (POS ')) (N prey)))"
    predicted = gold.replace("POS", "''")
    assert picked(score(gold, predicted, "--json"), "f1", "failed") == [100, 0]
    outcome = score(gold, predicted, "--json", parameters=COLLINS)
    assert picked(outcome, "errors", "valid") == [1, 0]
    assert outcome.errors == "1 : Length unmatch (3|2)\n"
    quotes = COLLINS + "QUOTE_LABEL POS\nQUOTE_LABEL ''\n"
    assert picked(score(gold, predicted, "--json", parameters=quotes), "f1", "errors") == [100, 0]


@pytest.mark.parametrize("failure", ["\n", "(())\n", "()\n"])
@pytest.mark.parametrize("place", [0, 1])
def test_a_failure_lowers_recall_by_default_and_not_for_evalb(score, failure, place):
    predicted = OWLS + failure if place else failure + OWLS
    assert picked(score(OWLS * 2, predicted, "--json"), "recall", "precision", "failed") == [
        50,
        100,
        1,
    ]
    outcome = score(OWLS * 2, predicted, "--json", parameters=COLLINS)
    assert picked(outcome, "recall", "skipped") == [100, 1]


def test_other_words_count_as_a_failure(score):
    outcome = score(OWLS * 2, OWLS + OWLS.replace("owls", "mice"), "--json")
    assert picked(outcome, "recall", "mismatched") == [50, 1]
    assert "predicted:2: the words differ" in outcome.errors


def test_layout_roots_and_bracket_spellings_do_not_matter_by_default(score):
    gold = "( (S\n  (NP (-NONE- *))\n  (VP (V hunt) (-LRB- -LSB-))) )\n\n" * 2
    predicted = "(ROOT (S (VP (V hunt) (-LRB- [))))\n" * 2
    assert picked(score(gold, predicted, "--json"), "f1", "sentences") == [100, 2]


@pytest.mark.parametrize(("golds", "parses", "longer"), [(3, 2, "gold"), (2, 3, "test")])
def test_unequal_files_are_an_error(score, golds, parses, longer):
    assert score(OWLS * golds, OWLS * parses).is_refusal(f"{parses} here, and {golds} in")
    outcome = score(OWLS * golds, OWLS * parses, parameters=COLLINS)
    assert outcome.errors == f"3 : Number of lines unmatch (too many lines in {longer} file)\n"
    assert "Number of sentence        =      2" in outcome.lines


def test_evalb_stops_at_its_twelfth_error(score):
    wrong = OWLS.replace("owls", "mice")
    assert score(OWLS * 11, wrong * 11, parameters=COLLINS).status == 0
    outcome = score(OWLS * 12, wrong * 12, parameters=COLLINS)
    assert (outcome.status, len(outcome.lines)) == (1, 3 + 11)
    assert outcome.errors.endswith("12 : Words unmatch (owls|mice)\n")


@pytest.mark.parametrize(("text", "sentences"), [("", 0), ("(TOP (S (. .)))\n", 1)])
def test_zero_counts_have_defined_results(score, text, sentences):
    assert picked(score(text, text, "--json"), "f1", "gold", "sentences") == [0, 0, sentences]
    assert "Bracketing FMeasure       =   -nan" in score(text, text, parameters=COLLINS).lines


def test_a_malformed_tree_is_located(score):
    assert score(OWLS * 2, OWLS + "(S (N ) (V hunt))").is_refusal("predicted:2: the node (N )")


@pytest.mark.parametrize("parameters", [None, COLLINS], ids=["default", "evalb"])
def test_an_absurdly_deep_tree_is_refused(score, parameters):
    deep = "(S " * 100_001 + "(N owls)" + ")" * 100_001
    assert score(OWLS, deep, parameters=parameters).is_refusal("predicted:1: ")


def test_mistakes_in_a_parameter_file(score):
    assert "prm:11: unknown keyword" in score(OWLS, OWLS, parameters=COLLINS + "COLOUR 1").errors
    assert score(OWLS, OWLS, parameters="\nCUTOFF_LEN forty").is_refusal("prm:2: CUTOFF_LEN")
    assert score(OWLS, OWLS, parameters=OWLS).is_refusal("not an EVALB parameter file")


def test_damaged_files_give_a_score_or_an_error(score):
    outcomes = [score(GOLD, PREDICTED, parameters=data) for data in damaged(COLLINS, 60)]
    for data in damaged(PREDICTED, 60):
        outcomes += [score(GOLD, data), score(data, GOLD, parameters=COLLINS)]
    assert {outcome.status for outcome in outcomes} == {0, 1, 2}
    assert all(outcome.errors for outcome in outcomes if outcome.status)


@pytest.mark.parametrize("root", ["S1", "VROOT", "TOP", ""])
def test_no_root_is_counted_and_each_is_named(score, root):
    outcome = score(OWLS.replace("TOP", root), OWLS.replace("TOP", "ROOT"), "--json")
    assert picked(outcome, "f1", "gold") == [100, 3]
    assert set(outcome.records[0]["settings"]["roots"].split(", ")) == {
        "ROOT",
        root or "unlabelled",
    }


def test_s1_within_a_tree_is_a_phrase(score):
    tree = "(S1 (S (S1 (N owls) (V hunt)) (V fly)))"
    assert picked(score(tree, tree, "--json"), "gold") == [2]


@pytest.mark.parametrize("tag", ["PU", "PUNC", "PUNCT", "$.", "$,", "Fp", "grm", "HYPH"])
def test_other_tagsets_punctuation_is_removed_and_named(score, tag):
    gold = f"(S (NP (N owls)) (VP (V hunt)) ({tag} 。))"
    outcome = score(gold, f"(S (NP (N owls)) (VP (V hunt) ({tag} 。)))", "--json")
    removed = tag != "HYPH"
    assert picked(outcome, "matched") == [3 if removed else 2]
    assert (tag in outcome.records[0]["settings"]["punctuation"].split()) == removed


def test_labels_are_cut_only_where_they_are_function_tags(score):
    gold = "(fcl (v-fin (v-fin hunt) (n mice)) (n now))"
    outcome = score(gold, gold.replace("v-fin", "v-inf"), "--json")
    assert picked(outcome, "f1", "tagging_accuracy") == [50, pytest.approx(200 / 3)]
    subject = OWLS.replace("NP", "NP-SBJ-1")
    assert picked(score(subject, OWLS, "--json"), "matched") == [3]
    assert picked(score(subject, OWLS, "--json", "--keep-functions"), "matched") == [2]
    outcome = score(subject, OWLS.replace("NP", "NP-SBJ"), "--json", "--keep-functions")
    assert picked(outcome, "matched") == [3]
    assert score(OWLS, OWLS, "--keep-functions", parameters=COLLINS).is_refusal("--param")


def test_a_gold_category_with_a_hyphen_is_not_cut_in_the_parse(score):
    gold = "#BOS 1\nUhu NE -- -- 500\n#500 EN-ADD -- -- 0\n#EOS 1\n"
    assert picked(score(gold, "(ROOT (EN-ADD (NE Uhu)))", "--json"), "f1") == [100]


def test_the_nodes_of_empty_rules_are_no_brackets(score):
    parse = "(TOP (S (Opener (A ) (B )) (NP (C ) (N owls)) (, ) (VP (V hunt))))"
    assert picked(score(OWLS, parse, "--json"), "f1", "predicted") == [100, 3]


@pytest.mark.parametrize(
    ("parse", "matched", "predicted"),
    [
        ("(S (NP (NP The) (NP owl)) (VP hunts) .)", 3, 5),
        ("(S (NP (DT The) (NN owl)) (VP (VBZ hunts) (. .)))", 3, 3),
    ],
)
def test_against_untagged_trees_only_phrases_are_counted(score, parse, matched, predicted):
    outcome = score("(S (NP-SBJ The owl) (VP hunts) .)", parse, "--json")
    assert picked(outcome, "gold", "matched", "predicted") == [3, matched, predicted]
