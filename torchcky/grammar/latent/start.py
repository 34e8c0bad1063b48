"""Starting a latent grammar from a symbol that is split into substates."""

import numpy as np

from torchcky.grammar.arrays import Floats, Integers
from torchcky.grammar.grammar import PARENT
from torchcky.grammar.latent.blocks import Refinement, split_blocks, state_offsets
from torchcky.grammar.latent.projection import all_rules, member_level, state_counts
from torchcky.grammar.lexicon import Lexicon


def _with_merged_tag(lexicon: Lexicon, first: int, shares: Floats, state: int) -> Lexicon:
    """The lexicon with a new tag `state`, which mixes the states from `first` by `shares`."""
    entries, states = lexicon.item_entries, lexicon.item_symbols
    own = (first <= states) & (states < first + len(shares))
    merged = np.bincount(entries[own], np.exp(lexicon.weights[own]) * shares[states[own] - first])
    words = np.flatnonzero(merged)
    return Lexicon.from_items(
        lexicon.words,
        np.concatenate([entries, words]),
        np.concatenate([states, np.full(len(words), state)]),
        np.concatenate([lexicon.weights, np.log(merged[words])]),
        lexicon.unknown,
        lexicon.backoff,
    )


def with_merged_state(
    member: Refinement, binary: Integers, unary: Integers, start: int, symbol: int
) -> Refinement:
    """The member with a last symbol whose one state mixes those of `symbol` by expected count.

    Its blocks follow the others, one for each rule of `symbol`.
    """
    rules, firsts = all_rules(binary, unary), state_offsets(member.substates)
    counts = state_counts(member_level(rules, member), rules, start)
    counts = counts[firsts[symbol] : firsts[symbol + 1]]
    shares = counts / counts.sum()

    def extended(table: Integers, flat: Floats) -> Floats:
        blocks = split_blocks(table, member.substates, flat)
        own = [blocks[rule] for rule in np.flatnonzero(table[:, PARENT] == symbol)]
        merged = [np.tensordot(shares, block, 1).ravel() for block in own]
        return np.concatenate([flat, *merged], dtype=np.float32)

    return Refinement(
        np.pad(member.substates, (0, 1), constant_values=1),
        np.pad(member.splits, ((0, 0), (0, 1))),
        extended(binary, member.binary_blocks),
        extended(unary, member.unary_blocks),
        _with_merged_tag(member.lexicon, firsts[symbol], shares, firsts[-1]),
    )
