"""The M-step for words, and the lexicon of a finished grammar.

A word's substates are smoothed towards those of its unknown-word class, and each class towards the
next wider one. Rare words speak for a class, as they are the most like words never seen.
"""

from collections import Counter

import numpy as np

from torchcky.grammar.arrays import Floats, Integers, expand_runs, offsets_of
from torchcky.grammar.lexicon import Lexicon
from torchcky.grammar.signatures import SCHEMES
from torchcky.train.latent.blocks import add_rows, shrink, sum_rows
from torchcky.train.latent.rules import divide_among_substates
from torchcky.train.latent.settings import Smoothing
from torchcky.train.latent.treebank import Treebank

SCHEME = "unicode"
_RARE = 10
"""A word seen this often has half the say of a word seen once."""
_SMALLEST_CLASS = 3.0
_UNLIKELY_TAG = 3e-4
"""A class leaves out the tags that have less than this probability."""


def _class_chains(treebank: Treebank, votes: Floats, initial: Floats) -> list[list[str]]:
    """[tagged word]: its classes that are large enough to keep, from the widest."""
    scheme, known = SCHEMES[SCHEME], set(treebank.words)
    chains = [
        scheme(treebank.words[word], share > 0.5, known)[::-1]
        for word, share in zip(treebank.tagged_words[:, 0].tolist(), initial.tolist(), strict=True)
    ]
    sizes: Counter[str] = Counter()
    for chain, vote in zip(chains, votes.tolist(), strict=True):
        for name in chain:
            sizes[name] += vote
    # The widest class and the shapes under it always stay: they are few, and tell the most.
    return [
        chain[:2]
        + [name for name in chain[2:] if sizes[name] >= _SMALLEST_CLASS and name not in known]
        for chain in chains
    ]


class WordEstimator:
    """A pool is a class and a tag. Pools and classes are numbered by depth, the widest first."""

    def __init__(self, treebank: Treebank, smoothing: Smoothing) -> None:
        self._treebank, self._smoothing = treebank, smoothing
        nodes = treebank.nodes
        self._words, self._tags = treebank.tagged_words.T
        self._occurrences = np.bincount(nodes.rules[nodes.heights == 0])
        self._symbol_counts = np.bincount(nodes.symbols, minlength=len(treebank.symbols))
        word_counts = np.bincount(self._words, self._occurrences)[self._words]
        self._token_votes = 1 / (word_counts * (1 + (word_counts / _RARE) ** 2))
        votes = self._token_votes * self._occurrences
        chains = _class_chains(treebank, votes, treebank.initial_counts / self._occurrences)

        self._classes: dict[str, int] = {}
        self._pools: dict[tuple[int, int], int] = {}
        wider_classes, wider_pools = [], []
        class_of, pool_of = [-1] * len(chains), [-1] * len(chains)
        self._depth_offsets = [0]
        for depth in range(max(map(len, chains))):
            for item, (chain, tag) in enumerate(zip(chains, self._tags.tolist(), strict=True)):
                if depth < len(chain):
                    if chain[depth] not in self._classes:
                        self._classes[chain[depth]] = len(wider_classes)
                        wider_classes.append(class_of[item])
                    class_of[item] = self._classes[chain[depth]]
                    if (class_of[item], tag) not in self._pools:
                        self._pools[class_of[item], tag] = len(wider_pools)
                        wider_pools.append(pool_of[item])
                    pool_of[item] = self._pools[class_of[item], tag]
            self._depth_offsets.append(len(wider_pools))
        self._wider_classes, self._wider_pools = np.array(wider_classes), np.array(wider_pools)
        self._class_of, self._pool_of = np.array(class_of), np.array(pool_of)
        self._pool_tags = np.array([tag for _, tag in self._pools])

    def _pool_substates(self, counts: Floats, shares: Floats) -> Floats:
        """[pool, width]: P(substate | class, tag)."""
        pools = sum_rows(len(self._pools), self._pool_of, counts, None, self._token_votes)
        narrower = np.arange(self._depth_offsets[1], len(pools))[::-1]
        np.maximum(add_rows(pools, self._wider_pools[narrower], pools, narrower), 0, out=pools)
        for begin, end in zip(self._depth_offsets, self._depth_offsets[1:], strict=False):
            priors = pools[self._wider_pools[begin:end]] if begin else shares[self._pool_tags[:end]]
            pools[begin:end] = shrink(pools[begin:end], priors, self._smoothing.class_substates)
        return pools

    def estimate(self, counts: Floats, shares: Floats, tagged_words: Integers) -> Floats:
        """[item, width]: P(word | substate) for some tagged words, from the counts of them all."""
        priors = self._pool_substates(counts, shares)[self._pool_of[tagged_words]]
        tags = self._tags[tagged_words]
        return divide_among_substates(
            self._occurrences[tagged_words] / self._symbol_counts[tags],
            shrink(np.maximum(counts[tagged_words], 0), priors, self._smoothing.word),
            shares[tags],
            self._smoothing.word_flattening,
        )

    def _class_tags(self) -> Floats:
        """[class, symbol]: P(tag | class)."""
        table = np.zeros((len(self._classes), len(self._symbol_counts)))
        np.add.at(table, (self._class_of, self._tags), self._token_votes * self._occurrences)
        for narrow in range(len(table) - 1, 0, -1):
            table[self._wider_classes[narrow]] += table[narrow]
        table[0] /= table[0].sum()
        for narrow in range(1, len(table)):
            wider = table[self._wider_classes[narrow]]
            table[narrow] = shrink(table[narrow], wider, self._smoothing.class_tags)
        return table

    def _nearest_pool(self, word_class: int, tag: int) -> int:
        while (word_class, tag) not in self._pools:
            word_class = int(self._wider_classes[word_class])
        return self._pools[word_class, tag]

    def lexicon(self, counts: Floats, shares: Floats, substates: Integers) -> Lexicon:
        """Entries for the words, and for one unseen word of each class."""
        class_tags = self._class_tags()
        classes, tags = np.nonzero(class_tags >= _UNLIKELY_TAG * class_tags.max(1, keepdims=True))
        pools = list(map(self._nearest_pool, classes.tolist(), tags.tolist()))
        class_scores = divide_among_substates(
            class_tags[classes, tags] / self._symbol_counts[tags],
            self._pool_substates(counts, shares)[pools],
            shares[tags],
            self._smoothing.word_flattening,
        )
        word_scores = self.estimate(counts, shares, np.arange(len(counts)))

        index = {word: entry for entry, word in enumerate(self._treebank.words)}
        # A treebank may hold a word that is spelled like a class. The class then takes its place.
        kept = ~np.isin(self._words, [index[name] for name in self._classes if name in index])
        class_entries = np.array([index.setdefault(name, len(index)) for name in self._classes])
        entries = np.concatenate([self._words[kept], class_entries[classes]])
        tags = np.concatenate([self._tags[kept], tags])
        rows, item_substates = expand_runs(np.zeros_like(tags), substates[tags])
        return Lexicon.from_items(
            list(index),
            entries[rows],
            offsets_of(substates)[tags[rows]] + item_substates,
            np.log(np.concatenate([word_scores[kept], class_scores])[rows, item_substates]),
            SCHEME,
            self._smoothing.backoff,
        )
