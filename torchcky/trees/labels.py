"""The ways to cut a treebank's labels down to categories."""

import re
from collections.abc import Callable
from functools import lru_cache

LabelRule = Callable[[str], str]

PENN_TAGS = frozenset(
    """$ # , : . `` '' ( ) -LRB- -RRB- -LSB- -RSB- -LCB- -RCB- ADD AFX CC CD DT EX FW GW HYPH IN JJ
    JJR JJS LS MD NFP NN NNP NNPS NNS PDT POS PRP PRP$ RB RBR RBS RP SYM TO UH VB VBD VBG VBN VBP
    VBZ WDT WP WP$ WRB X XX""".split()  # noqa: SIM905
)

_CATEGORY = re.compile(r"-[^-=]+-|[-=].*|.?[^-=;{]*", re.DOTALL)
_INDEX = re.compile(r"(?<=.)[-=]\d++(?=[-=;]|$)")


def as_written(label: str) -> str:
    return label


@lru_cache(maxsize=4096)
def category(label: str) -> str:
    """`NP-SBJ=2` and `NP;*SBJ*` are `NP`, and `-LRB-` stays whole."""
    return _CATEGORY.findall(_without_features(label))[0]


@lru_cache(maxsize=4096)
def without_functions(label: str) -> str:
    """As `category`, but in a label without capitals, like `v-fin`, a hyphen is just a letter."""
    return _without_features(label) if label.islower() else category(label)


@lru_cache(maxsize=4096)
def after_function(label: str) -> str:
    """`SUBJ+np` is `np`. So is `SUBJ+np-`, the first part of an interrupted phrase."""
    return label.rpartition("+")[2].rstrip("-") or label


@lru_cache(maxsize=4096)
def before_colon(label: str) -> str:
    """`NX:ON` is `NX`."""
    return label.partition(":")[0] or label


@lru_cache(maxsize=4096)
def without_indices(label: str) -> str:
    """`NP-SBJ-1=2` is `NP-SBJ`."""
    return _INDEX.sub("", _without_features(label))


def _without_features(label: str) -> str:
    """The SPMRL treebanks write `NC##lem=owl|n=p##`."""
    return (label.endswith("##") and label.partition("##")[0]) or label
