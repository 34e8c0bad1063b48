"""Levels of refinement over one set of base rules, and coarser levels made from finer ones."""

from dataclasses import dataclass, replace

import numpy as np

from torchcky.grammar.arrays import Floats, Integers, offsets_of
from torchcky.grammar.blocks import state_offsets, state_symbols
from torchcky.grammar.lexicon import Lexicon

_ROUNDS = 50
_UNREACHED = 1e-30


@dataclass(frozen=True, eq=False)
class Level:
    """The nonzero entries of the base rules' blocks, in any order, and the way to the words."""

    substates: Integers
    """[symbol]"""
    rules: Integers
    """[entry]: a base rule. The unary ones are numbered after the binary ones."""
    parts: Integers
    """[3, entry]: the substates of parent, left child and right child (0 if there is none)."""
    probabilities: Floats
    """[entry]"""
    lexicon: Lexicon
    tag_states: Integers
    """[tag]: the state to which each of the lexicon's tags adds its scores ..."""
    tag_weights: Floats
    """[tag]: ... times this."""

    def without_rules_under(self, floor: float) -> "Level":
        kept = np.flatnonzero(self.probabilities >= floor)
        return replace(
            self,
            rules=self.rules[kept],
            parts=self.parts[:, kept],
            probabilities=self.probabilities[kept],
        )

    @property
    def columns(self) -> Integers:
        """[symbol + 1]: a table of word scores has a column for each substate of each tag."""
        sizes = np.zeros_like(self.substates)
        tags = state_symbols(self.substates)[self.tag_states]
        sizes[tags] = self.substates[tags]
        return offsets_of(sizes)


def _states(level: Level, rules: Integers) -> Integers:
    """[3, entry]. An absent right child is the state after the last."""
    return state_offsets(level.substates)[rules.T][:, level.rules] + level.parts


def expected_counts(level: Level, rules: Integers, start: int) -> Floats:
    """[state]: how often a tree holds each. `rules` is [rule, 3], with -1 for no right child."""
    size = int(level.substates.sum()) + 1
    parents, lefts, rights = _states(level, rules)
    # Weights need not be probabilities, and counts must stay finite all the same.
    totals = np.bincount(parents, level.probabilities, size)
    weights = np.tile(level.probabilities / np.maximum(totals, 1)[parents], 2)
    links = np.concatenate([parents * size + lefts, parents * size + rights])
    if size * size < 8 * len(links):
        merged = np.bincount(links, weights)
        links = np.flatnonzero(merged)
        weights = merged[links]
    above, below = np.divmod(links, size)
    root, counts = np.zeros(size), np.zeros(size)
    root[state_offsets(level.substates)[start]] = 1
    for _ in range(_ROUNDS):
        counts = root + np.bincount(below, counts[above] * weights, size)
    return counts[:-1] + _UNREACHED


def project(level: Level, rules: Integers, counts: Floats, classes: Integers) -> Level:
    """The level in which each state falls in the substate `classes` [state] of its symbol.

    A class has the rules and words of its states, each weighted by its share of `counts`.
    """
    substates = np.maximum.reduceat(classes, state_offsets(level.substates)[:-1]) + 1
    coarse = state_offsets(substates)[state_symbols(level.substates)] + classes
    shares = counts / np.bincount(coarse, counts)[coarse]
    states = _states(level, rules)
    shape = (len(rules), *[int(substates.max())] * 3)
    keys = np.ravel_multi_index((level.rules, *np.append(classes, 0)[states]), shape)
    sums = np.bincount(keys, level.probabilities * shares[states[0]])
    keys = np.flatnonzero(sums)
    places = np.array(np.unravel_index(keys, shape), np.int32)
    return Level(
        substates,
        places[0],
        places[1:],
        sums[keys].astype(np.float32),
        level.lexicon,
        coarse[level.tag_states],
        level.tag_weights * shares[level.tag_states],
    )
