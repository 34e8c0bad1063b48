import random
from collections import Counter

import nltk
import pytest

from tests.trees.random_trees import random_tree
from torchcky.errors import InputError
from torchcky.trees.scoring.brackets import corpus_f1, score_pair
from torchcky.trees.spans import spans_of


def plain_brackets(tree, kept):
    """From NLTK's tree positions; `kept` lists the words that count."""
    tree = nltk.Tree.fromstring(str(tree))
    leaves = tree.treepositions("leaves")
    brackets = []
    for position in tree.treepositions()[1:]:
        if isinstance(node := tree[position], nltk.Tree) and node.height() > 2:
            under = {word for word in kept if leaves[word][: len(position)] == position}
            label = node.label().split("-")[0].replace("PRT", "ADVP")
            brackets += [(frozenset(under), label)] if under else []
    return brackets


@pytest.mark.parametrize("seed", range(40))
def test_counts_agree_with_sets_of_words(seed):
    generator = random.Random(seed)
    words = "abcdefghi"[: generator.randint(1, 9)]
    gold, predicted = random_tree(generator, words), random_tree(generator, words)
    kept = [word for word, (_, tag) in enumerate(gold.tagged()) if tag not in (",", "''")]
    golds, brackets = plain_brackets(gold, kept), plain_brackets(predicted, kept)
    score = score_pair(spans_of(gold), spans_of(predicted))
    assert (score.gold, score.predicted, score.words) == (len(golds), len(brackets), len(kept))
    assert score.matched == (Counter(golds) & Counter(brackets)).total()
    assert score.crossing == sum(
        any(span & other and span - other and other - span for other, _ in golds)
        for span, _ in brackets
    )


def test_a_missing_parse_counts_against_recall():
    tree = random_tree(random.Random(1), "abcdefg")
    assert corpus_f1([tree, tree], [tree, None]) == pytest.approx(200 / 3)
    with pytest.raises(InputError):
        corpus_f1([tree, tree], [tree])
