"""Seeded trees, for tests that need many."""

from torchcky.trees.tree import Tree

PHRASES = ("S", "NP", "NP-SBJ", "VP", "ADVP", "PRT")
TAGS = ("N", "V", "N", "V", ",", "''", "POS")


def random_tree(random, words):
    """Words are grouped at random, with unary chains."""
    nodes = [Tree(random.choice(TAGS), [word]) for word in words]
    while len(nodes) > 1 or random.random() < 0.5:
        start = random.randrange(len(nodes))
        end = start + random.randint(1, 4)
        nodes[start:end] = [Tree(random.choice(PHRASES), nodes[start:end])]
    return Tree("TOP", nodes)
