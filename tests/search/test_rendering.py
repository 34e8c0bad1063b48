import random

import numpy as np
import pytest

from torchcky.grammar.empty.trees import NO_CHILDREN
from torchcky.grammar.grammar import HELPER
from torchcky.search.rendering import Labelling

LABELLING = Labelling(["S", "é (%s", HELPER], "ROOT")
WORDS = ["owls", "(", ":)", "é😍", "%s"]
ODD_WORDS = ["", "a b", "a\nb", "\u2028", "\\", "a\\b", "\ud800"]


def random_nodes(draw, depth):
    arity = draw.choice([0, 0, NO_CHILDREN, *[1, 2, 3] * (depth > 0)])
    below = [node for _ in range(arity) for node in random_nodes(draw, depth - 1)]
    return [(draw.randrange(3), arity), *below]


@pytest.mark.parametrize("odd", ["owls", *ODD_WORDS], ids=ascii)
def test_trees_printed_together_are_as_each_prints_itself(odd):
    draw = random.Random(0)
    trees = [np.array([(draw.randrange(3), 2), (0, 0), *random_nodes(draw, 3)]) for _ in range(50)]
    sentences = [draw.choices([*WORDS, odd], k=np.sum(nodes[:, 1] == 0)) for nodes in trees]
    expected = list(map(str, map(LABELLING.tree, trees, sentences)))
    assert LABELLING.printed(trees, sentences, "brackets") == expected
    assert list(map(LABELLING.brackets, trees, sentences)) == expected
