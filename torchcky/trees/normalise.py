"""From a treebank's raw trees to the plain ones that grammars learn."""

from functools import lru_cache

from torchcky.trees.labels import LabelRule, without_functions
from torchcky.trees.tree import Tree

ROOT = "ROOT"
ROOT_LABELS = frozenset({ROOT, "TOP", ""})
"""These name no phrase wherever they stand."""
EMPTY_TAG = "-NONE-"

_OUTER_LABELS = ROOT_LABELS | {"S1", "VROOT"}


@lru_cache(maxsize=4096)
def is_root(label: str) -> bool:
    """Whether a label at the top of a tree only wraps it."""
    return label.upper() in _OUTER_LABELS


def normalise(tree: Tree, relabel: LabelRule = without_functions) -> Tree | None:
    """A copy under one `ROOT`, without function tags or empty elements; None if no word is left."""
    children: list[Tree | str] = []
    stack = [("", iter(list[Tree | str]([tree])), children)]
    while stack:
        label, remaining, kept = stack[-1]
        for child in remaining:
            if isinstance(child, str):
                kept.append(child)
            elif child.label == EMPTY_TAG:
                continue
            elif len(child.children) == 1 and isinstance(child.children[0], str):
                kept.append(Tree(relabel(child.label), child.children))
            else:
                stack.append((relabel(child.label), iter(child.children), []))
                break
        else:
            stack.pop()
            if kept and stack:
                stack[-1][2].extend([Tree(label, kept)] if label else kept)
    while len(children) == 1 and isinstance(only := children[0], Tree) and is_root(only.label):
        children = only.children
    return Tree(ROOT, children) if children else None
