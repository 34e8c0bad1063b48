"""A treebank PCFG: relative frequencies of Markovised rules, over a smoothed lexicon."""

import math
from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator
from dataclasses import replace
from typing import cast

from torchcky.errors import InputError
from torchcky.grammar.grammar import Grammar
from torchcky.grammar.rules import GrammarBuilder, Word
from torchcky.grammar.signatures import SCHEMES
from torchcky.trees.binarise import binarise, output_label, quote_label
from torchcky.trees.normalise import ROOT
from torchcky.trees.tree import Tree, is_tag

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
_Phrase = tuple[tuple[str, ...], tuple[tuple[str, bool] | str, ...]]
"""A label and its nearest ancestors'; then for each child a word, or a label and if it is a tag."""
_Rule = tuple[str, tuple[str | Word, ...]]


def tags_of_classes(tagged: TaggedWords) -> dict[str, dict[str, float]]:
    """P(tag | class) for the unknown-word classes that rare words fall in."""
    frequencies: Counter[str] = Counter()
    for (word, _, _), count in tagged.items():
        frequencies[word] += count
    counts: dict[str, dict[str, float]] = defaultdict(lambda: defaultdict(float))
    general: dict[str, str | None] = {}
    for (word, tag, initial), count in tagged.items():
        classes = SCHEMES[SCHEME](word, initial, frequencies)[::-1]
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


def _count(trees: Iterable[Tree], vertical: int) -> tuple[Counter[_Phrase], TaggedWords]:
    phrases: Counter[_Phrase] = Counter()
    tagged: TaggedWords = Counter()
    for tree in trees:
        waiting: list[tuple[Tree, tuple[str, ...], bool]] = [(tree, (tree.label,), True)]
        while waiting:
            node, lineage, initial = waiting.pop()
            children: list[tuple[str, bool] | str] = []
            for child in node.children:
                if isinstance(child, str):
                    children.append(child)
                elif is_tag(child):
                    children.append((child.label, True))
                    tagged[str(child.children[0]), quote_label(child.label), initial] += 1
                else:
                    children.append((child.label, False))
                    waiting.append((child, (child.label, *lineage)[:vertical], initial))
                initial = False
            phrases[lineage, tuple(children)] += 1
    return phrases, tagged


def _binarised(phrase: _Phrase, vertical: int, horizontal: int | None) -> Iterator[_Rule]:
    """A phrase's rules. Binarising only the distinct phrases is what makes training quick."""
    (label, *ancestors), children = phrase
    stubs = [
        child if isinstance(child, str) else Tree(child[0], ["word"] if child[1] else [])
        for child in children
    ]
    node = Tree(label, stubs)
    for ancestor in ancestors:
        node = Tree(ancestor, [node])
    node = binarise(node, vertical, horizontal)
    for _ in ancestors:
        node = cast(Tree, node.children[0])
    for _ in range(max(len(children) - 1, 1)):
        right = (Word(child) if isinstance(child, str) else child.label for child in node.children)
        yield node.label, tuple(right)
        node = cast(Tree, node.children[0])


def train_markov(trees: Iterable[Tree], vertical: int = 2, horizontal: int | None = 2) -> Grammar:
    """From normalised trees. Each symbol's rules sum to 1, its unknown-word classes included."""
    phrases, tagged = _count(trees, vertical)
    if not phrases:
        raise InputError("there are no trees to train on")
    rules: dict[_Rule, float] = defaultdict(float)
    for phrase, uses in phrases.items():
        for rule in _binarised(phrase, vertical, horizontal):
            rules[rule] += uses
    for (word, tag, _), uses in tagged.items():
        rules[tag, (Word(word),)] += uses
    # A class's entry scores one unseen word, so it counts as one token, shared among the tags.
    for name, shares in tags_of_classes(tagged).items():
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
