"""Levels of refinement over one set of base rules, and coarser levels made from finer ones."""

from dataclasses import dataclass, replace

import numpy as np

from torchcky.grammar.arrays import Floats, Integers, offsets_of, sums_by
from torchcky.grammar.frequencies import expected_counts
from torchcky.grammar.grammar import LEFT, PARENT, RIGHT
from torchcky.grammar.latent.blocks import Refinement, block_offsets, state_offsets, state_symbols
from torchcky.grammar.lexicon import Lexicon

_DEPTH = 29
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


def all_rules(binary: Integers, unary: Integers) -> Integers:
    """[rule, 3]: the binary rules, and then the unary ones with -1 as their right child."""
    padded = np.pad(unary, ((0, 0), (0, 1)), constant_values=-1)
    return np.concatenate([binary, padded]).astype(np.int32)


def member_level(rules: Integers, member: Refinement, floor: float = 0.0) -> Level:
    """A member's rules with a probability over `floor`. `rules` is as `all_rules` gives it."""
    (places, values, size), unary, lexicon = (
        member.sparse_binary,
        member.unary_blocks,
        member.lexicon,
    )
    kept, unary_places = values > floor, np.flatnonzero(unary > floor)
    places = np.append(places[kept], (size + unary_places).astype(places.dtype))
    probabilities = np.concatenate([values[kept], unary[unary_places]], dtype=np.float32)
    entries = *entries_at(member.substates, rules, places), probabilities
    return Level(member.substates, *entries, lexicon, lexicon.tags, np.ones(len(lexicon.tags)))


def _states(level: Level, rules: Integers) -> Integers:
    """[3, entry]. An absent right child is the state after the last."""
    return state_offsets(level.substates)[rules.T].take(level.rules, axis=1) + level.parts


def state_counts(level: Level, rules: Integers, start: int, depth: int = _DEPTH) -> Floats:
    """[state]: how often a tree holds each, down to `depth`."""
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
    root = int(state_offsets(level.substates)[start])
    above, below = np.divmod(links, size)
    return expected_counts(size, root, above, below, weights, depth)[:-1] + _UNREACHED


def entries_at(substates: Integers, rules: Integers, places: Integers) -> tuple[Integers, Integers]:
    """A `Level`'s rules and parts, from ascending places in dense blocks."""
    sizes = np.append(substates, 1).astype(np.int32)
    offsets = block_offsets(rules, sizes).astype(places.dtype)
    counts, parts = np.diff(np.searchsorted(places, offsets)), np.empty((3, len(places)), np.int32)
    parts[PARENT] = places - offsets[:-1].repeat(counts)
    for child in (RIGHT, LEFT):
        divisors = sizes[rules[:, child]].repeat(counts)
        np.divmod(parts[PARENT], divisors, out=(parts[PARENT], parts[child]))
    return np.arange(len(rules), dtype=np.int32).repeat(counts), parts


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
    blocks = sums_by(places, level.probabilities * shares.take(states[PARENT]))
    places = np.flatnonzero(blocks > 0)
    entries = *entries_at(substates, rules, places), blocks.take(places).astype(np.float32)
    tags, weights = coarse[level.tag_states], level.tag_weights * shares[level.tag_states]
    return Level(substates, *entries, level.lexicon, tags, weights), coarse
