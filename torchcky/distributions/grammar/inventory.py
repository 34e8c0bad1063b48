"""The names that a grammar gives to the axes of scores and masks."""

import numpy as np

from torchcky.grammar.grammar import HELPER, Grammar


class Inventory:
    """Symbols are the grammar's own, labels are what trees show, and tags stand over words."""

    def __init__(self, grammar: Grammar) -> None:
        self.symbols, self.words = grammar.symbols, grammar.lexicon.words
        # In order of first use, so that labels and symbols of equal number are in the same order.
        self.labels = tuple(dict.fromkeys(label for label in grammar.labels if label != HELPER))
        self.label_index = {label: index for index, label in enumerate(self.labels)}
        self.symbol_labels = np.array([self.label_index.get(name, -1) for name in grammar.labels])
        """[symbol]: an index into `labels`, or -1 for a helper."""
        self.branching = np.isin(np.arange(len(self.symbols)), grammar.binary[:, 0])
        """[symbol]: whether it is the parent of a binary rule."""
        self.preterminals = grammar.lexicon.tags
        """[preterminal]: the symbols that the lexicon scores."""
        names = [grammar.labels[symbol] or grammar.symbols[symbol] for symbol in self.preterminals]
        self.tags = tuple(dict.fromkeys(names))
        tag_index = {name: index for index, name in enumerate(self.tags)}
        self.preterminal_tags = np.array([tag_index[name] for name in names])
        """[preterminal]: an index into `tags`."""
