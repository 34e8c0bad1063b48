import gzip
import random
import re

import nltk
import pytest

from tests.files.variants import TYPED, damaged
from tests.trees.random_trees import random_tree
from torchcky.errors import InputError
from torchcky.trees.normalise import normalise
from torchcky.trees.spans import scan_spans, spans_of
from torchcky.trees.syntax import MAX_DEPTH, parse_brackets
from torchcky.trees.tree import Tree
from torchcky.trees.treebank.reader import TreebankReader, read_trees

TREEBANK = """\
( (N owls) (V hunt) )
(ROOT (S (N café) (V hunt)))
(S (N mice) (V hunt))
(TOP
  (S (N owls)

     (V hunt)))(S (# #))
"""
NORMALISED = [
    "(ROOT (N owls) (V hunt))",
    "(ROOT (S (N café) (V hunt)))",
    "(ROOT (S (N mice) (V hunt)))",
    "(ROOT (S (N owls) (V hunt)))",
    "(ROOT (S (# #)))",
]


@pytest.mark.parametrize("form", TYPED)
def test_roots_are_normalised_in_every_saved_form(tmp_path, form):
    (path := tmp_path / "trees").write_bytes(TYPED[form](TREEBANK))
    assert [str(normalise(tree)) for tree in read_trees(path)] == NORMALISED


@pytest.mark.parametrize(
    ("ending", "message"),
    [
        ("(S (N owls)\n(S (N mice))", "trees:8: .*never closed"),
        ("( (S (N owls)\n( (S (N mice)))", "trees:8: .*never closed"),
        ("\n(S (N ) (V hunt))", r"trees:9: the node \(N \) is empty"),
        ("(S (N owls)))", "trees:8: .*no opening bracket"),
        ("owls hunt", "trees:8: 'owls' is outside"),
        ("(S " * (MAX_DEPTH + 1), "trees:8: .*100,000 levels"),
    ],
    ids=["unclosed", "unclosed-raw", "empty", "extra", "text", "deep"],
)
def test_a_malformed_tree_is_located(tmp_path, ending, message):
    (path := tmp_path / "trees").write_bytes((TREEBANK + ending).encode())
    with pytest.raises(InputError, match=message):
        list(read_trees([path]))


def test_a_folder_is_read_in_order_without_its_other_files(tmp_path, caplog):
    (tmp_path / "01").mkdir()
    (tmp_path / "01" / "a.mrg.gz").write_bytes(gzip.compress(b"*x* Copyright (C) *x*\n\n(A a)"))
    (tmp_path / "02.mrg").write_text("(B b)")
    (tmp_path / ".DS_Store").write_text("(C c)")
    (tmp_path / "README").write_text("Two trees (tiny).")
    assert [tree.label for tree in read_trees(tmp_path)] == ["A", "B"]
    assert "README: skipped" in caplog.text


@pytest.mark.parametrize("seed", range(30))
def test_line_breaks_and_indentation_mean_nothing(tmp_path, seed):
    generator = random.Random(seed)
    trees = [random_tree(generator, "ab%d;f#") for _ in range(8)]
    gaps = generator.choice([(" ", "\n"), (" ", "\n", "\n  ", "\n\n"), (" ", " ", "\n\t")])
    text = re.sub(" ", lambda _: generator.choice(gaps), "\n".join(map(str, trees)))
    (path := tmp_path / "trees").write_text(text)
    assert list(read_trees(path)) == trees


def test_trees_without_root_or_indentation(tmp_path):
    (path := tmp_path / "trees").write_text("(S\n(N a)\n(S\n(N b)\n(V c)))\n(S\n(V d))\n")
    assert [tree.leaves() for tree in read_trees(path)] == [["a", "b", "c"], ["d"]]


def test_one_label_may_open_most_lines_of_an_unindented_tree(tmp_path):
    (path := tmp_path / "trees").write_text("(S\n(S (N a))\n(S (N b)))\n(S (N c))\n")
    assert [tree.leaves() for tree in read_trees(path)] == [["a", "b"], ["c"]]


def test_a_folder_in_latin_1_draws_one_warning(tmp_path, caplog):
    for name in "abc":
        (tmp_path / name).write_bytes("(N café)".encode("latin-1"))
    for readings in 1, 2:
        assert [tree.leaves() for tree in read_trees(tmp_path)] == [["café"]] * 3
        assert caplog.text.count("not UTF-8") == readings


def test_an_unlabelled_bracket_is_no_phrase():
    assert str(normalise(Tree.from_string("( ( (N a)) (V b))"))) == "(ROOT (N a) (V b))"


def test_a_bracket_too_few_and_one_too_many_do_not_cancel(tmp_path):
    (path := tmp_path / "trees").write_text("(S (N a)\n(S (N b))\n(S (N c)))\n(S (N d))\n")
    trees = TreebankReader(skip_bad=True).trees(path)
    assert [tree.leaves() for tree in trees] == [["b"], ["d"]]


def test_a_no_break_space_stays_inside_its_word():
    assert Tree.from_string("(NP (CD 10\xa0000))").leaves() == ["10\xa0000"]
    assert Tree.from_string("(NP\xa0(CD\xa010\xa0000))").tagged() == [("10\xa0000", "CD")]


@pytest.mark.parametrize("text", ["()", "(())", "(ROOT)"])
def test_a_failed_parse_is_a_tree_without_children(text):
    assert Tree.from_string(text).children == []


def test_damaged_treebanks_give_trees_or_a_located_error(tmp_path):
    path, outcomes = tmp_path / "trees", set()
    for data in damaged(TREEBANK, 500):
        path.write_bytes(data)
        try:
            for tree in filter(None, map(normalise, read_trees(path))):
                assert len(Tree.from_string(str(tree)).leaves()) == len(tree.leaves())
            outcomes.add("trees")
        except InputError as error:
            outcomes.add(error.file)
    assert outcomes == {"trees", str(path)}


def test_the_quick_scan_agrees_with_the_reader_or_declines():
    line, scanned = "( (S-1 (NP (-NONE- *)) (N-X owls)(VP (V hunt) ) (. .)) )", 0
    for data in damaged(line, 3000):
        text = data.decode("latin-1")
        if spans := scan_spans(text):
            assert [spans_of(tree) for _, tree in parse_brackets([text], Tree)] == [spans]
            scanned += 1
    assert scanned > 100


def test_raw_penn_trees_read_as_nltk_reads_them(data):
    path = data / "treebanks" / "wsj-sample.ptb.gz"
    trees = list(read_trees(path))
    assert len(trees) == 3914
    theirs = nltk.Tree.fromstring(f"(ALL {gzip.decompress(path.read_bytes()).decode()})")
    assert [tree.to_nltk() for tree in trees[::20]] == theirs[::20]
