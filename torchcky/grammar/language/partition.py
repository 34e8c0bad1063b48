"""The partition function: the summed weight of all trees of each symbol.

It is the least fixed point of the rules, which Newton's method approaches from below (Etessami and
Yannakakis, 2009). Each step is in units of the last, so that no total leaves the range of a float.
"""

from typing import NamedTuple

import numpy as np

from torchcky.grammar.arrays import Booleans, Floats, Integers, reachable, sums_by
from torchcky.grammar.grammar import Grammar
from torchcky.grammar.language.linear import DivergenceError, Links, closure, merged, spread

_PLAIN_STEPS = 24
"""Applying the rules is far cheaper than a step of Newton's, and does as well at first."""
_MOST_STEPS = 200
_SETTLED = 1e-13
_ROUNDING = 1e-7


class _Rules(NamedTuple):
    """[rule]. A missing child is one past the last symbol, and has a total of 1."""

    parents: Integers
    lefts: Integers
    rights: Integers
    weights: Floats

    def where(self, kept: Booleans) -> "_Rules":
        return _Rules._make(column[kept] for column in self)

    def under(self, totals: Floats) -> Floats:
        """[rule]: the log weight of all trees that begin with it."""
        return self.weights + totals[self.lefts] + totals[self.rights]

    def jacobian(self, shares: Floats, size: int) -> Links:
        """From each child to its parent, at the `shares` [rule]."""
        sides = (Links(self.parents, side, shares) for side in (self.lefts, self.rights))
        return merged(size, *(links.where(links.sources < size) for links in sides))


def log_sums_by(keys: Integers, scores: Floats, size: int) -> Floats:
    """`sums_by` for logs."""
    largest = np.full(size, np.finfo(np.float64).min)
    np.maximum.at(largest, keys, scores)
    with np.errstate(divide="ignore"):
        return np.log(sums_by(keys, np.exp(scores - largest[keys]), size)) + largest


def _rules_of(grammar: Grammar) -> _Rules:
    """All the words of a tag are one rule."""
    size, lexicon = len(grammar.symbols), grammar.lexicon
    tables = grammar.binary, grammar.unary, lexicon.tags[:, None]
    rows = [np.pad(rows, ((0, 0), (0, 3 - rows.shape[1])), constant_values=size) for rows in tables]
    words = log_sums_by(lexicon.item_tags, lexicon.weights, len(lexicon.tags))
    weights = np.concatenate([grammar.binary_weights, grammar.unary_weights, words])
    parents, lefts, rights = np.concatenate(rows).T.astype(np.intp, order="C")
    return _Rules(parents, lefts, rights, weights)


def _shallowest(rules: _Rules, size: int) -> Floats:
    """[symbol + 1]: the log weight of one of its lowest trees."""
    totals = np.append(np.full(size, -np.inf), 0)
    while (ready := (scores := rules.under(totals)) > -np.inf).any():
        np.maximum.at(totals, rules.parents[ready], scores[ready])
        rules = rules.where(totals[rules.parents] == -np.inf)
    return totals


def _is_proper(rules: _Rules, size: int) -> bool:
    """Whether every total is 1: the weights are probabilities, and trees end.

    Where they only just end, Newton's method would give half the digits, or fail by rounding.
    """
    chances = np.exp(rules.weights)
    if not (abs(sums_by(rules.parents, chances)[rules.parents] - 1) < _ROUNDING).all():
        return False
    try:
        closure(size, rules.jacobian(chances * (1 - 2 * _ROUNDING), size))
    except DivergenceError:
        return False
    return True


@np.errstate(over="ignore", invalid="ignore")
def log_partition(grammar: Grammar) -> Floats:
    """[symbol], over trees with words; -inf for one that is in no tree of the start symbol.

    It raises a `DivergenceError` that names a symbol whose total is infinite.
    """
    size, rules = len(grammar.symbols), _rules_of(grammar)
    totals = _shallowest(rules, size)
    rules = rules.where(rules.under(totals) > -np.inf)
    children = np.append(rules.lefts, rules.rights)
    used = reachable(size + 1, np.array([grammar.start]), np.tile(rules.parents, 2), children)
    rules = rules.where(used[rules.parents])
    used = np.bincount(rules.parents, minlength=size) > 0
    if _is_proper(rules, size):
        return np.where(used, 0.0, -np.inf)
    for step in range(_MOST_STEPS):
        shares = np.exp(rules.under(totals) - totals[rules.parents])
        growth = shortfalls = sums_by(rules.parents, shares, size) - used
        if step >= _PLAIN_STEPS:
            growth = spread(closure(size, rules.jacobian(shares, size)), shortfalls)
        if not np.isfinite(growth).all():
            break
        totals[:size] += np.log1p(np.maximum(growth, 0))
        if shortfalls.max() < _SETTLED * (1 + abs(totals[:size][used]).max()):
            return np.where(used, totals[:size], -np.inf)
    raise DivergenceError(int(growth.argmax()))
