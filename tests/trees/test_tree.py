import copy
import pickle
import random

import nltk
import pytest
from hypothesis import given
from hypothesis import strategies as st

from tests.trees.random_trees import random_tree
from torchcky.errors import InputError
from torchcky.trees.binarise import HELPER_MARK, binarise, output_label
from torchcky.trees.normalise import normalise
from torchcky.trees.scoring.brackets import corpus_f1
from torchcky.trees.tree import Tree, preorder

NAMES = st.text("A@^|%540<>-'\\ é", max_size=4)
TREES = st.builds(
    Tree,
    NAMES,
    st.lists(
        st.recursive(NAMES, lambda nodes: st.builds(Tree, NAMES, st.lists(nodes, max_size=5))),
        min_size=1,
        max_size=6,
    ),
)


def flat(words):
    return Tree("S", [Tree("X", [word]) for word in words])


def test_brackets_in_tokens_are_escaped():
    tree = flat(["g(y", ")", "8-)", "-LRB-"])
    assert nltk.Tree.fromstring(str(tree)).leaves() == ["g-LRB-y", "-RRB-", "8--RRB-", "-LRB-"]
    assert tree.leaves() == ["g(y", ")", "8-)", "-LRB-"]


def test_blank_tokens_keep_their_place():
    text = str(flat(["owls", "\t", "", "new york", "a\u2028b"]))
    assert text == "(S (X owls) (X _) (X _) (X new_york) (X a_b))"


@given(st.lists(st.text("a()\\ \n\xa0\x1c", max_size=3), min_size=1))
def test_any_words_read_back_as_one_leaf_each(words):
    text = str(flat(words))
    assert len(nltk.Tree.fromstring(text).leaves()) == len(words)
    assert Tree.from_string(text) == Tree.from_nltk(nltk.Tree.fromstring(text))


def test_agrees_with_nltk():
    for seed in range(20):
        tree = random_tree(random.Random(seed), "abcdefg")
        theirs = nltk.Tree.fromstring(str(tree))
        assert (tree.to_nltk(), tree.leaves(), tree.tagged()) == (
            theirs,
            theirs.leaves(),
            theirs.pos(),
        )


def test_words_may_stand_among_children():
    tree = Tree.from_string("(S if (C ko) then (C ko))")
    assert tree.tagged() == [("if", "S"), ("ko", "C"), ("then", "S"), ("ko", "C")]


def test_equality_sees_labels_words_and_shape():
    texts = ["(S (A a) b)", "(S (A a b))", "(S (B a) b)", "(S (A a) c)"]
    trees = list(map(Tree.from_string, texts))
    assert [trees.index(Tree.from_string(text)) for text in texts] == [0, 1, 2, 3]
    assert trees[0] != texts[0]


@pytest.mark.parametrize("text", ["", "(A a) (B b)"])
def test_from_string_wants_one_tree(text):
    with pytest.raises(InputError, match="expected one tree"):
        Tree.from_string(text)


def unbinarise(tree):
    """Only the first child can be a helper."""
    if isinstance(tree, str):
        return tree
    children = list(tree.children)
    while children and getattr(children[0], "label", "").startswith(HELPER_MARK):
        children[:1] = children[0].children
    return Tree(output_label(tree.label), map(unbinarise, children))


def test_a_node_with_3000_children_meets_no_recursion_limit():
    tree = flat(map(str, range(3000)))
    binary = binarise(tree, 2, 2)
    assert Tree.from_string(str(binary)) == binary == copy.deepcopy(binary)
    assert pickle.loads(pickle.dumps(binary)) == binary == Tree.from_nltk(binary.to_nltk())
    assert unbinarise(binary) == tree
    assert normalise(binary).leaves() == tree.leaves()
    assert corpus_f1([binary], [binary]) == 100


@pytest.mark.parametrize("vertical", [1, 2, 3])
@pytest.mark.parametrize("horizontal", [0, 2, None])
@given(tree=TREES)
def test_binarising_is_undone_exactly(tree, vertical, horizontal):
    binary = binarise(tree, vertical, horizontal)
    assert all(isinstance(node, str) or len(node.children) <= 2 for node in preorder(binary))
    assert unbinarise(binary) == tree


@pytest.mark.parametrize(
    ("vertical", "horizontal", "expected"),
    [
        (1, 0, "(R (S (X (@X (@X (A a) (B b)) (C c)) (D d))))"),
        (2, 1, "(R (S^R (X^S (@X^S|C (@X^S|B (A a) (B b)) (C c)) (D d))))"),
        (3, None, "(R (S^R (X^S^R (@X^S^R|A|B|C (@X^S^R|A|B (A a) (B b)) (C c)) (D d))))"),
    ],
)
def test_markov_orders(vertical, horizontal, expected):
    tree = Tree.from_string("(R (S (X (A a) (B b) (C c) (D d))))")
    assert str(binarise(tree, vertical, horizontal)) == expected


def test_a_label_that_looks_like_a_helper_is_still_shown():
    binary = binarise(Tree.from_string("(@S (PRT|ADVP (A a) (A a) (A a)))"))
    labels = [output_label(node.label) for node in preorder(binary) if isinstance(node, Tree)]
    assert labels == ["@S", "PRT|ADVP", "", "A", "A", "A"]


def test_normalising_drops_function_tags_and_empty_elements():
    raw = "( (S (NP-SBJ-1 (NP (-NONE- *T*-2))) (VP=3 (-LRB- -LRB-) (NP-TMP (NP (PRP$ x-ray))))) )"
    assert (
        str(normalise(Tree.from_string(raw)))
        == "(ROOT (S (VP (-LRB- -LRB-) (NP (NP (PRP$ x-ray))))))"
    )
    assert normalise(Tree.from_string("( (S (-NONE- *)) )")) is None
