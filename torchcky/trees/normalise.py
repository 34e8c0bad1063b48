"""From a treebank's raw trees to the plain ones that grammars learn and scores compare."""

import re
from functools import lru_cache

from torchcky.trees.tree import Tree, fold

ROOT = "ROOT"
ROOT_LABELS = frozenset({ROOT, "TOP", ""})
EMPTY_TAG = "-NONE-"

_CATEGORY = re.compile(r"-[^-=]+-|[-=].*|[^-=]*", re.DOTALL)


@lru_cache(maxsize=4096)
def category(label: str) -> str:
    """A label without function tags and indices: `NP-SBJ=2` is `NP`, and `-LRB-` stays whole."""
    return _CATEGORY.findall(label)[0]


def normalise(tree: Tree) -> Tree | None:
    """A copy under one `ROOT`, without function tags or empty elements; None if no word is left."""
    top = fold(tree, _plain_node)
    if top is None:
        return None
    children: list[Tree | str] = [top]
    while len(children) == 1 and isinstance(only := children[0], Tree):
        if only.label not in ROOT_LABELS:
            break
        children = only.children
    return Tree(ROOT, children)


def _plain_node(node: Tree, children: list[Tree | str | None]) -> Tree | None:
    kept = [child for child in children if child is not None]
    return Tree(category(node.label), kept) if kept and node.label != EMPTY_TAG else None
