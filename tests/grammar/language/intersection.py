"""Prefix weights of a user's own rules, by a fixed point that shares no code with the package.

Rules are as in `tests.grammar.enumeration`, and may be empty.
"""

import random
from functools import reduce

import numpy as np

from tests.grammar.enumeration import SYMBOLS, WORDS


def random_rules(seed):
    """With left recursion, unary cycles and, for odd seeds, empty rules. Their sum converges."""
    generator, rules = random.Random(seed), {}
    for parent in SYMBOLS:
        rules[parent, (generator.choice(WORDS),)] = generator.uniform(0.1, 0.25)
        if seed % 2 and generator.random() < 0.7:
            rules[parent, ()] = generator.uniform(0.1, 0.2)
        for size in (1, 2, 2, 3):
            children = generator.choices(SYMBOLS + WORDS[size % 2], k=size)
            rules[parent, tuple(children)] = generator.uniform(0.05, 0.13)
    return rules


def weight_of(rules, words, goes_on):
    """The weight of the paths of an automaton for `words`, and perhaps for any words after them."""
    size = len(words) + 1
    paths = {item: np.zeros((size, size)) for item in SYMBOLS + WORDS}
    for position, word in enumerate(words):
        paths[word][position, position + 1] = 1
    for word in WORDS:
        paths[word][-1, -1] = goes_on
    while True:
        sums = {symbol: np.zeros((size, size)) for symbol in SYMBOLS}
        for (parent, children), weight in rules.items():
            sums[parent] += weight * reduce(np.matmul, map(paths.get, children), np.eye(size))
        if all((sums[symbol] <= paths[symbol] * (1 + 1e-14)).all() for symbol in SYMBOLS):
            return paths["S"][0, -1]
        paths |= sums
