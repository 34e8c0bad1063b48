"""Random latent grammars, and brute force over their trees that shares no code with the search."""

import math
from collections import defaultdict
from functools import cache

import numpy as np

from tests.support.grammars import WORDS
from torchcky.grammar.latent.model import LatentGrammar, Refinement
from torchcky.grammar.lexicon import Lexicon

SYMBOLS = ("ROOT", "A", "@A", "B", "T", "U")
LABELS = ("ROOT", "A", "", "B", "T", "U")
_TAGS = (3, 4, 5)


def random_latent(seed, members=1, most_substates=4, zeros=0.0, paths=True):
    """B is both a tag and a phrase. `zeros` is the share of block entries that are 0."""
    random = np.random.default_rng(seed)
    binary = random.integers((0, 1, 1), (4, 6, 6), size=(9, 3))
    binary = np.unique(np.concatenate([binary, [[1, 1, 4], [1, 4, 5], [3, 5, 3]]]), axis=0)
    unary = random.integers((0, 1), (4, 6), size=(3, 2))
    unary = np.unique(np.concatenate([unary, [[0, 1], [0, 3], [1, 4]]]), axis=0)
    unary = unary[unary[:, 0] != unary[:, 1]]
    middles = [(3,) if paths and rule == [1, 4] else () for rule in unary.tolist()]

    def blocks(rules, substates):
        size = substates[rules].prod(axis=1).sum()
        values = random.uniform(0, 1, size) ** 4 * (random.uniform(size=size) >= zeros)
        return (values / most_substates).astype(np.float32)

    def member():
        substates = random.integers(1, most_substates + 1, size=len(SYMBOLS)).astype(np.int32)
        substates[0] = 1
        own = np.concatenate([np.arange(count) for count in substates])
        cycles = max((most_substates - 1).bit_length(), 1)
        splits = np.stack([own >> shift for shift in range(cycles, -1, -1)]).astype(np.int32)
        states = np.flatnonzero(np.isin(np.repeat(np.arange(len(SYMBOLS)), substates), _TAGS))
        entries, tags = (axis.ravel() for axis in np.meshgrid(np.arange(len(WORDS)), states))
        weights = 2 * np.log(random.uniform(0.02, 1, len(tags)))
        lexicon = Lexicon.from_items(WORDS, entries, tags, weights)
        return Refinement(
            substates, splits, blocks(binary, substates), blocks(unary, substates), lexicon
        )

    rules = binary.astype(np.int32), unary.astype(np.int32)
    refinements = tuple(member() for _ in range(members))
    return LatentGrammar(SYMBOLS, LABELS, 0, *rules, tuple(middles), refinements)


def all_trees(model, length):
    """Every tree of base rules, in preorder: (kind, rule or tag, first, split, end)."""

    @cache
    def plain(symbol, first, end):
        if end == first + 1:
            return [(("word", symbol, first, end, end),)] if symbol in _TAGS else []
        return [
            (("binary", rule, first, split, end), *one, *other)
            for rule, (parent, left, right) in enumerate(model.binary.tolist())
            if parent == symbol
            for split in range(first + 1, end)
            for one in either(left, first, split)
            for other in either(right, split, end)
        ]

    @cache
    def either(symbol, first, end):
        return plain(symbol, first, end) + [
            (("unary", rule, first, end, end), *below)
            for rule, (parent, child) in enumerate(model.unary.tolist())
            if parent == symbol
            for below in plain(child, first, end)
        ]

    return either(model.start, 0, length)


def tree_weights(model, member, sentence, trees, combine=np.sum):
    """Each tree's weight: the sum, or with `np.max` the maximum, over its substates."""
    refinement, tables = model.members[member], {}
    for kind in ("binary", "unary"):
        shapes = refinement.substates[getattr(model, kind)]
        flat = getattr(refinement, f"{kind}_blocks").astype(np.float64)
        pieces = np.split(flat, np.cumsum(shapes.prod(axis=1))[:-1])
        tables[kind] = [piece.reshape(shape) for piece, shape in zip(pieces, shapes, strict=True)]
    lexicon = refinement.lexicon
    scores = np.zeros((len(sentence), refinement.substates.sum()))
    scores[:, lexicon.tags] = np.exp(lexicon.scores(lexicon.encode([sentence])[0][0]))
    by_tag = np.split(scores, np.cumsum(refinement.substates)[:-1], axis=1)
    weights = []
    for tree in trees:
        stack = []
        for kind, number, first, _, _ in reversed(tree):
            if kind == "word":
                stack.append(by_tag[number][first])
            elif kind == "unary":
                stack.append(combine(tables[kind][number] * stack.pop(), axis=1))
            else:
                pairs = np.outer(stack.pop(), stack.pop())
                stack.append(combine(tables[kind][number] * pairs, axis=(1, 2)))
        weights.append(stack[0][0])
    return np.array(weights)


def max_rule_scores(model, sentence, trees):
    """Each tree's sum, over its anchored rules and the members, of the log posterior."""
    scores = np.zeros(len(trees))
    for member in range(len(model.members)):
        weights, posteriors = tree_weights(model, member, sentence, trees), defaultdict(float)
        for tree, share in zip(trees, weights / weights.sum(), strict=True):
            for edge in tree:
                posteriors[edge] += share
        logs = {edge: math.log(value) if value else -math.inf for edge, value in posteriors.items()}
        scores += [sum(map(logs.get, tree)) for tree in trees]
    return scores


def nodes_of(model, tree):
    """A tree as the nodes of a `Derivation`."""
    nodes = []
    for kind, number, *_ in tree:
        if kind == "word":
            nodes.append([number, 0])
        elif kind == "binary":
            nodes.append([int(model.binary[number, 0]), 2])
        else:
            chain = (int(model.unary[number, 0]), *model.unary_paths[number])
            nodes += [[symbol, 1] for symbol in chain]
    return nodes
