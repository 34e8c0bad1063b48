"""The trees of a dump's `.splits` file, such as `(0 (0 0 1) (1 2))`."""

import re

import numpy as np

from torchcky.errors import InputError
from torchcky.grammar.arrays import Integers

_PIECES = re.compile(r"[()]|[^\s()]+")
_MOST_CYCLES = 30


def read_splits(text: str) -> Integers:
    """[level, substate]: each leaf's ancestors, and itself."""
    path: list[int] = []
    leaves: list[list[int]] = []
    counts = [0] * (_MOST_CYCLES + 1)
    opening, previous = False, ""
    for piece in _PIECES.findall(text):
        if piece == "(" and not opening:
            opening = True
        elif piece == ")" and not opening and path and previous != "label":
            path.pop()
        elif piece in "()":
            raise InputError(f"unexpected {piece!r} in the tree of splits")
        elif len(path) > _MOST_CYCLES:
            raise InputError(f"the tree of splits is over {_MOST_CYCLES} levels deep")
        elif not path and counts[0]:
            raise InputError(f"unexpected {piece!r} after the tree of splits")
        elif piece != str(counts[len(path)]):
            raise InputError(f"expected substate {counts[len(path)]} but found {piece!r}")
        else:
            counts[len(path)] += 1
            if opening:
                path.append(int(piece))
                opening, previous = False, "label"
                continue
            leaves.append([*path, int(piece)])
        previous = piece
    if path or opening or not leaves:
        raise InputError("the tree of splits is unfinished")
    if len(set(map(len, leaves))) > 1:
        raise InputError("the leaves of the tree of splits are not equally deep")
    return np.array(leaves, np.int32).T


def write_splits(splits: Integers) -> str:
    """The tree of one symbol's substates [level, substate]."""
    nodes = [(leaf, str(substate)) for leaf, substate in enumerate(splits[-1].tolist())]
    for row in splits[-2::-1].tolist():
        families: dict[int, list[tuple[int, str]]] = {}
        for leaf, text in nodes:
            families.setdefault(row[leaf], []).append((leaf, text))
        nodes = [
            (family[0][0], f"({parent} {' '.join(text for _, text in family)})")
            for parent, family in sorted(families.items())
        ]
    return nodes[0][1]
