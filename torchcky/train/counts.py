"""A treebank PCFG: relative frequencies of Markovised rules, over a smoothed lexicon."""

import math
from collections import Counter, defaultdict
from collections.abc import Container, Iterable
from dataclasses import replace

from torchcky.errors import InputError
from torchcky.grammar.grammar import Grammar
from torchcky.grammar.rules import GrammarBuilder, Word
from torchcky.grammar.signatures import SCHEMES
from torchcky.trees.binarise import binarise, output_label
from torchcky.trees.normalise import ROOT
from torchcky.trees.tree import Tree, is_tag, preorder

SCHEME = "unicode"
WORD_SMOOTHING = 0.3
"""A known word counts as seen this many more times, with the tags of its class."""

_RARE = 2
"""Words seen at most this often stand in for those never seen."""
_SMALLEST_CLASS = 3
_CLASS_SMOOTHING = 3.0
"""A class counts as seen this many more times, with the tags of the next more general one."""
_ANY_TAG = 0.001
"""What each known word adds to the most general class, so that no tag is out of reach."""
_FAINTEST = 1e-5
"""Tags less likely than this are left out of the other classes."""

TaggedWords = Counter[tuple[str, str, bool]]
"""Counts of (word, tag, whether the word begins its sentence)."""


def tags_of_classes(tagged: TaggedWords, known: Container[str]) -> dict[str, dict[str, float]]:
    """P(tag | class) for the unknown-word classes that rare words fall in."""
    frequencies: Counter[str] = Counter()
    for (word, _, _), count in tagged.items():
        frequencies[word] += count
    counts: dict[str, dict[str, float]] = defaultdict(lambda: defaultdict(float))
    general: dict[str, str | None] = {}
    for (word, tag, initial), count in tagged.items():
        classes = SCHEMES[SCHEME](word, initial, known)[::-1]
        general.setdefault(classes[0], None)
        counts[classes[0]][tag] += _ANY_TAG
        if frequencies[word] <= _RARE:
            general.update(zip(classes[1:], classes, strict=False))
            for name in classes:
                counts[name][tag] += count
    shares: dict[str, dict[str, float]] = {}
    for name, above in general.items():
        own, total = counts[name], sum(counts[name].values())
        if above is None:
            shares[name] = {tag: count / total for tag, count in own.items()}
        elif total >= _SMALLEST_CLASS:
            shares[name] = {
                tag: (own.get(tag, 0) + _CLASS_SMOOTHING * share) / (total + _CLASS_SMOOTHING)
                for tag, share in shares[above].items()
            }
    return {
        name: {tag: share for tag, share in row.items() if share > _FAINTEST or not general[name]}
        for name, row in shares.items()
    }


def _count(
    trees: Iterable[Tree], vertical: int, horizontal: int | None
) -> tuple[dict[tuple[str, tuple[str | Word, ...]], float], TaggedWords]:
    rules: dict[tuple[str, tuple[str | Word, ...]], float] = defaultdict(float)
    tagged: TaggedWords = Counter()
    for tree in trees:
        initial = True
        for node in preorder(binarise(tree, vertical, horizontal)):
            if isinstance(node, str):
                initial = False
                continue
            children = tuple(
                Word(child) if isinstance(child, str) else child.label for child in node.children
            )
            rules[node.label, children] += 1
            if is_tag(node):
                tagged[str(node.children[0]), node.label, initial] += 1
    return rules, tagged


def train_markov(trees: Iterable[Tree], vertical: int = 2, horizontal: int | None = 2) -> Grammar:
    """From normalised trees. Each symbol's rules sum to 1, its unknown-word classes included."""
    rules, tagged = _count(trees, vertical, horizontal)
    if not rules:
        raise InputError("there are no trees to train on")
    # A class's entry scores one unseen word, so it counts as one token, shared among the tags.
    for name, shares in tags_of_classes(tagged, {word for word, _, _ in tagged}).items():
        for tag, share in shares.items():
            rules[tag, (Word(name),)] += share
    totals: dict[str, float] = defaultdict(float)
    for (parent, _), count in rules.items():
        totals[parent] += count
    builder = GrammarBuilder()
    for (parent, children), count in rules.items():
        builder.add(parent, children, math.log(count / totals[parent]))
    grammar = builder.build(ROOT, output_label, SCHEME)
    return replace(grammar, lexicon=replace(grammar.lexicon, backoff=WORD_SMOOTHING))
