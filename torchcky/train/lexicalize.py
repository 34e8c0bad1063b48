"""A PCFG whose symbols carry their head tag and, if it is a common one, their head word.

`VP^S[VBD=said]` is headed by that word, and `VP^S[VBD=]` by one too rare to be named. The helpers
`VP^S[VBD]` and `VP^S[]` forget the word and the tag, which lets a rule back off without being
written out for every pair of heads. A symbol's rules mix four estimates:

1. steps seen with this head word, taking that very modifier word;
2. steps seen with this head word, taking any modifier with that head tag;
3. steps seen with this head tag, likewise;
4. steps seen with any head, taking a modifier with any head.
"""

from collections import Counter, defaultdict
from collections.abc import Iterable
from itertools import product
from typing import TypeVar

import numpy as np

from torchcky.errors import InputError
from torchcky.grammar.arrays import Floats, Integers
from torchcky.grammar.grammar import HELPER, Grammar
from torchcky.grammar.lexicon import Lexicon
from torchcky.grammar.rules import MOST_RULES, MOST_SYMBOLS
from torchcky.train.counts import SCHEME, WORD_SMOOTHING, TaggedWords
from torchcky.train.head_statistics import RARE, Statistics, forgetting, trust
from torchcky.train.head_steps import HeadCounts, Headed, Step
from torchcky.trees.binarise import output_label
from torchcky.trees.normalise import ROOT
from torchcky.trees.tree import Tree

Key = TypeVar("Key")

_MOST_HEADED = MOST_SYMBOLS * 9 // 10
"""The rest is left for the forgetting helpers."""
# The strengths of Witten-Bell smoothing: of steps by head word, and of a modifier's head words.
_TO_TAG = 4.0
_TO_ANY_STATE = 4.0
_PAIR_DISCOUNT = 0.8
"""What the count of a pair of words gives up to the second estimate."""


class _Symbols:
    """The start symbol, then a block [word, state] for each tag, then the forgetting helpers."""

    def __init__(self, statistics: Statistics) -> None:
        self.names, self.labels = [ROOT], [ROOT]
        self._blocks: dict[str, tuple[int, dict[str, int], dict[str, int]]] = {}
        self._helpers = {Headed(f"{ROOT}^", None, None): 0}
        for tag, words in statistics.words.items():
            states = [tag, *statistics.by_tag[tag]]
            if len(self.names) + len(words) * len(states) > _MOST_HEADED:
                raise InputError(f"over {_MOST_HEADED:,} symbols: ask for fewer --head-words")
            self._blocks[tag] = len(self.names), _numbered(words), _numbered(states)
            self.names += [f"{state}[{tag}={word}]" for word in words for state in states]
            labels = [HELPER if state == f"{ROOT}^" else output_label(state) for state in states]
            self.labels += labels * len(words)

    def __getitem__(self, symbol: Headed) -> int:
        if symbol.tag is not None and symbol.word is not None:
            first, words, states = self._blocks[symbol.tag]
            return first + words[symbol.word] * len(states) + states[symbol.state]
        if symbol not in self._helpers:
            self._helpers[symbol] = len(self.names)
            self.names.append(f"{symbol.state}[{symbol.tag or ''}]")
            self.labels.append(HELPER)
        return self._helpers[symbol]

    def table(self, tag: str, wanted: list[str]) -> Integers:
        """[word, place in `wanted`]: some states under each of a tag's head words."""
        first, words, states = self._blocks[tag]
        rows = first + np.arange(len(words), dtype=np.int32) * len(states)
        return rows[:, None] + np.array([states[state] for state in wanted], np.int32)


def _numbered(items: Iterable[Key]) -> dict[Key, int]:
    return {item: place for place, item in enumerate(items)}


def _rules_of(
    tag: str, shared: dict[Step, float], statistics: Statistics, symbols: _Symbols
) -> tuple[Integers, Floats]:
    """Rules [rule, 3] and probabilities under one head tag. A unary rule ends in -1."""
    steps, columns = list(shared), _numbered(shared)
    words = list(statistics.words[tag])
    states = _numbered(statistics.by_tag[tag])
    kept = np.ones((len(words), len(states)))
    own = np.zeros((len(words), len(steps)))
    pairs, pair_probabilities = [], []
    for (row, word), (state, column) in product(enumerate(words), states.items()):
        if not (seen := statistics.by_word.get(parent := Headed(state, tag, word))):
            continue
        unit = 1 / (seen.total() + _TO_TAG * len(set(map(forgetting, seen))))
        kept[row, column] -= unit * seen.total()
        for step, count in seen.items():
            share: float = count
            if step.modifier is not None and step.modifier.word != RARE:
                share = _PAIR_DISCOUNT
                children = [symbols[Headed(step.child, tag, word)], symbols[step.modifier]]
                pairs.append([symbols[parent], *children[:: -1 if step.on_left else 1]])
                pair_probabilities.append(unit * (count - share))
            own[row, columns[forgetting(step)]] += unit * share
    own += kept[:, [states[step.parent] for step in steps]] * list(shared.values())
    parents = symbols.table(tag, [step.parent for step in steps])
    heads = symbols.table(tag, [step.child for step in steps])
    modifiers = np.array([symbols[step.modifier] if step.modifier else -1 for step in steps], "i")
    on_left = np.array([step.on_left for step in steps], bool)
    lefts, rights = np.where(on_left, modifiers, heads), np.where(on_left, heads, modifiers)
    rules = np.stack([parents, lefts, rights], axis=-1).reshape(-1, 3)
    return (
        np.concatenate([rules, np.array(pairs, np.int32).reshape(-1, 3)]),
        np.concatenate([own.ravel(), pair_probabilities]),
    )


def _forgetting_rules(statistics: Statistics, symbols: _Symbols) -> tuple[Integers, Floats]:
    """`X[] -> X[tag]` and `X[tag] -> X[tag=word]`, in the form that `_rules_of` gives."""
    heads: dict[Headed, Counter[str]] = defaultdict(Counter)
    totals: Counter[str] = Counter()
    for (state, tag, word), count in statistics.modifiers.items():
        heads[Headed(state, tag, None)][str(word)] += count
        totals[state] += count
    rules, probabilities = [], []
    for helper, seen in heads.items():
        rules.append((symbols[Headed(helper.state, None, None)], symbols[helper], -1))
        probabilities.append(seen.total() / totals[helper.state])
        words, unit = statistics.words[str(helper.tag)], trust(seen, _TO_ANY_STATE)
        rest = (1 - unit * seen.total()) / sum(words.values())
        for word, uses in words.items():
            rules.append((symbols[helper], symbols[helper._replace(word=word)], -1))
            probabilities.append(unit * seen[word] + rest * uses)
    return np.array(rules, np.int32), np.array(probabilities)


def _lexicon(tagged: TaggedWords, statistics: Statistics, symbols: _Symbols) -> Lexicon:
    """A named head word has a tag of its own; other words and the classes share `TAG[TAG=]`."""
    counts: dict[tuple[str, int], float] = defaultdict(float)
    for (word, tag, _), count in tagged.items():
        head = statistics.head_word(tag, word.lower())
        counts[word, symbols[Headed(tag, tag, head)]] += count
    for name, shares in statistics.classes.items():
        for tag, share in shares.items():
            counts[name, symbols[Headed(tag, tag, RARE)]] += share
    words = _numbered(dict.fromkeys(word for word, _ in counts))
    entries, tags = np.array([(words[word], tag) for word, tag in counts]).T
    weights = np.array(list(counts.values()))
    weights = np.log(weights / np.bincount(tags, weights)[tags])
    return Lexicon.from_items(list(words), entries, tags, weights, SCHEME, WORD_SMOOTHING)


def train_lexicalized(
    trees: Iterable[Tree], vertical: int = 2, horizontal: int | None = 1, head_words: int = 1250
) -> Grammar:
    """From normalised trees. `head_words` is how many of the commonest tagged words are named."""
    counts = HeadCounts(trees, vertical, horizontal)
    if not counts.roots:
        raise InputError("there are no trees to train on")
    statistics = Statistics(counts, head_words)
    symbols = _Symbols(statistics)
    shared = {tag: statistics.steps_of(tag) for tag in statistics.words}
    # Half the limit, to leave room for the rules for pairs of words.
    if sum(len(statistics.words[tag]) * len(shared[tag]) for tag in shared) > MOST_RULES // 2:
        raise InputError(f"over {MOST_RULES // 2:,} rules: ask for fewer --head-words")
    parts = [_rules_of(tag, steps, statistics, symbols) for tag, steps in shared.items()]
    parts.append(_forgetting_rules(statistics, symbols))
    rules, probabilities = map(np.concatenate, zip(*parts, strict=True))
    # Rounding may lift a symbol's only rule above 1, which NLTK would refuse.
    weights, is_unary = np.log(np.minimum(probabilities, 1)), rules[:, 2] < 0
    return Grammar(
        tuple(symbols.names),
        tuple(symbols.labels),
        0,
        rules[~is_unary],
        weights[~is_unary],
        rules[is_unary, :2],
        weights[is_unary],
        _lexicon(counts.tagged, statistics, symbols),
    )
