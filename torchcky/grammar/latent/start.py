"""Starting a latent grammar from a symbol that is split into substates."""

from dataclasses import replace

import numpy as np

from torchcky.grammar.arrays import Floats, Integers
from torchcky.grammar.latent.blocks import split_blocks, state_offsets
from torchcky.grammar.latent.hierarchy import all_rules, member_level
from torchcky.grammar.latent.model import LatentGrammar, Refinement
from torchcky.grammar.latent.projection import expected_counts
from torchcky.grammar.lexicon import Lexicon


def _with_merged_tag(lexicon: Lexicon, first: int, shares: Floats, state: int) -> Lexicon:
    """The lexicon with a new tag `state`, which mixes the states from `first` by `shares`."""
    entries, _ = lexicon.items_of(np.arange(len(lexicon.words)))
    states = lexicon.tags[lexicon.item_tags]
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


def _with_merged_state(model: LatentGrammar, member: Refinement, symbol: int) -> Refinement:
    rules, firsts = all_rules(model.binary, model.unary), state_offsets(member.substates)
    counts = expected_counts(member_level(model, member), rules, model.start)
    counts = counts[firsts[symbol] : firsts[symbol + 1]]
    shares = counts / counts.sum()

    def extended(table: Integers, flat: Floats) -> Floats:
        blocks = split_blocks(table, member.substates, flat)
        own = [blocks[rule] for rule in np.flatnonzero(table[:, 0] == symbol)]
        merged = [np.tensordot(shares, block, 1).ravel() for block in own]
        return np.concatenate([flat, *merged], dtype=np.float32)

    return Refinement(
        np.pad(member.substates, (0, 1), constant_values=1),
        np.pad(member.splits, ((0, 0), (0, 1))),
        extended(model.binary, member.binary_blocks),
        extended(model.unary, member.unary_blocks),
        _with_merged_tag(member.lexicon, firsts[symbol], shares, firsts[-1]),
    )


def with_merged_start(model: LatentGrammar, symbol: int) -> LatentGrammar:
    """The model with a new start symbol: `symbol`, its substates mixed by their expected counts."""
    start = len(model.symbols)

    def extended(table: Integers) -> Integers:
        copies = table[table[:, 0] == symbol]
        copies[:, 0] = start
        return np.concatenate([table, copies])

    paths = [model.unary_paths[rule] for rule in np.flatnonzero(model.unary[:, 0] == symbol)]
    return replace(
        model,
        symbols=(*model.symbols, f"{model.symbols[symbol]}^start"),
        labels=(*model.labels, model.labels[symbol]),
        start=start,
        binary=extended(model.binary),
        unary=extended(model.unary),
        unary_paths=(*model.unary_paths, *paths),
        members=tuple(_with_merged_state(model, member, symbol) for member in model.members),
    )
