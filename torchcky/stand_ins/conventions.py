"""What benepar's users rely on: its names for models, its leaves, and its exception."""

import logging
import re
from importlib.util import find_spec

from torchcky.errors import InputError
from torchcky.trees.normalise import ROOT_LABELS
from torchcky.trees.tree import Tree

_MODEL_NAME = re.compile(r"benepar_(?P<language>[a-z]{2})\d?(?:_[a-z]+)?")
_BRACKETS = str.maketrans(
    {"(": "-LRB-", ")": "-RRB-", "[": "-LSB-", "]": "-RSB-", "{": "-LCB-", "}": "-RCB-"}
)

_log = logging.getLogger("torchcky")


class NonConstituentException(Exception):
    """The span is no node of its sentence's tree."""


def escape_brackets(word: str) -> str:
    return word.translate(_BRACKETS)


def without_root(tree: Tree) -> Tree:
    """A root over several fragments stays, so that there is still one tree."""
    only, *others = tree.children
    return only if tree.label in ROOT_LABELS and isinstance(only, Tree) and not others else tree


def own_name(name: str | None) -> str | None:
    """What to load for `name`. An English model of benepar's is the most accurate one installed."""
    if name is None or not (known := _MODEL_NAME.fullmatch(name)):
        return name
    if known["language"] != "en":
        raise InputError(f"no model stands in for {name}: train one, and give its file instead")
    if find_spec("transformers"):
        _log.warning("torchcky's model english-large stands in for %s", name)
        return "english-large"
    _log.warning(
        "torchcky's default model stands in for %s; install torchcky[neural] for a better one", name
    )
    return None
