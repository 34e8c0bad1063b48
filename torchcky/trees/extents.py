"""Which words each node of a tree covers."""

from typing import NamedTuple

from torchcky.trees.tree import Tree


class Extent(NamedTuple):
    node: Tree
    start: int
    end: int
    """One past the node's last word."""


def extents(tree: Tree) -> list[Extent]:
    """Of every node, with parents before their children."""
    found: list[Extent] = []
    words = 0
    # A number stands for the end of the node that has this place in `found`.
    stack: list[Tree | str | int] = [tree]
    while stack:
        item = stack.pop()
        if isinstance(item, str):
            words += 1
        elif isinstance(item, int):
            found[item] = Extent(found[item].node, found[item].start, words)
        else:
            stack += [len(found), *reversed(item.children)]
            found.append(Extent(item, words, words))
    return found
