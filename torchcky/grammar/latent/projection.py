"""Levels of refinement over one set of base rules, and coarser levels made from finer ones."""

from dataclasses import dataclass, replace

import numpy as np

from torchcky.grammar.arrays import Floats, Integers, offsets_of, sums_by
from torchcky.grammar.latent.blocks import block_offsets, state_offsets, state_symbols
from torchcky.grammar.lexicon import Lexicon

_ROUNDS = 30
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

    def rule_totals(self, count: int) -> Floats:
        """[rule]: the sum of each of `count` blocks, which when unsplit is its probability."""
        return sums_by(self.rules, self.probabilities, count)

    def without_rules_under(self, floor: float) -> "Level":
        kept = np.flatnonzero(self.probabilities > floor)
        return replace(
            self,
            rules=self.rules[kept],
            parts=self.parts.take(kept, axis=1),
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
    return state_offsets(level.substates)[rules.T].take(level.rules, axis=1) + level.parts


def expected_counts(level: Level, rules: Integers, start: int) -> Floats:
    """[state]: how often a tree holds each. `rules` is [rule, 3], with -1 for no right child."""
    size = int(level.substates.sum()) + 1
    parents, lefts, rights = _states(level, rules)
    # Weights need not be probabilities, and counts must stay finite all the same.
    totals = sums_by(parents, level.probabilities, size)
    weights = np.tile(level.probabilities / np.maximum(totals, 1).take(parents), 2)
    links = np.concatenate([parents * size + lefts, parents * size + rights])
    if size * size < 8 * len(links):
        merged = sums_by(links, weights)
        links = np.flatnonzero(merged)
        weights = merged[links]
    above, below = np.divmod(links, size)
    root, counts = np.zeros(size), np.zeros(size)
    root[state_offsets(level.substates)[start]] = 1
    for _ in range(_ROUNDS):
        counts = root + sums_by(below, counts.take(above) * weights, size)
    return counts[:-1] + _UNREACHED


def entries_at(
    substates: Integers, rules: Integers, places: Integers, probabilities: Floats
) -> tuple[Integers, Integers, Floats]:
    """A `Level`'s rules, parts and probabilities, from ascending places in dense blocks."""
    sizes = np.append(substates, 1).astype(np.int32)
    offsets = block_offsets(rules, sizes)
    counts = np.diff(np.searchsorted(places, offsets))
    places = (places - offsets[:-1].repeat(counts)).astype(np.int32)
    rest, right = np.divmod(places, sizes[rules[:, 2]].repeat(counts))
    parent, left = np.divmod(rest, sizes[rules[:, 1]].repeat(counts))
    owners = np.arange(len(rules), dtype=np.int32).repeat(counts)
    return owners, np.stack([parent, left, right]), probabilities.astype(np.float32, copy=False)


def project(
    level: Level, rules: Integers, counts: Floats, classes: Integers
) -> tuple[Level, Integers]:
    """The level in which each state falls in the substate `classes` [state] of its symbol.

    A class has the rules and words of its states, each weighted by its share of `counts`. Also
    returns the new state of each old one.
    """
    substates = np.maximum.reduceat(classes, state_offsets(level.substates)[:-1]) + 1
    coarse = state_offsets(substates)[state_symbols(level.substates)] + classes
    shares = counts / sums_by(coarse, counts)[coarse]
    states, sizes = _states(level, rules), np.append(substates, 1)
    parent, left, right = np.append(classes, 0).take(states)
    _, lefts, rights = sizes[rules.T].take(level.rules, axis=1)
    places = block_offsets(rules, sizes).take(level.rules)
    places += (parent * lefts + left) * rights + right
    blocks = sums_by(places, level.probabilities * shares.take(states[0]))
    places = np.flatnonzero(blocks > 0)
    entries = entries_at(substates, rules, places, blocks.take(places))
    tags, weights = coarse[level.tag_states], level.tag_weights * shares[level.tag_states]
    return Level(substates, *entries, level.lexicon, tags, weights), coarse
