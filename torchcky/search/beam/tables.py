"""A grammar's rules from the bottom up, as the beam looks them up."""

from typing import Any, NamedTuple

import numpy as np

from torchcky.grammar.arrays import Floats, Integers, group_by, offsets_of
from torchcky.grammar.closure import UnaryTable
from torchcky.grammar.grammar import Grammar
from torchcky.search.beam.merit import Merit

PHRASE = -1


class Rules(NamedTuple):
    """Binary rules are grouped by left child, and then in *runs* of one right child."""

    start: int
    tags: Integers
    """[tag]: the symbol."""
    runs: Integers
    """[symbol + 1]"""
    run_families: Integers
    """[run]: the right child's family."""
    run_tags: Integers
    """[run]: the right child's tag if it has words and no other rules, or else `PHRASE`."""
    run_bests: Floats
    """[run]: the most that a rule's weight and its parent's share come to."""
    run_offsets: Integers
    """[run + 1]"""
    parents: Integers
    """[rule]"""
    weights: Floats
    """[rule]"""
    chain_offsets: Integers
    """[symbol + 1]: the chains of the unary closure above it."""
    chain_parents: Integers
    chain_weights: Floats
    chain_entries: Integers
    """[chain]: its place in the closure, which the last two take."""
    path_offsets: Integers
    path_symbols: Integers


def make_rules(grammar: Grammar, closure: UnaryTable, merit: Merit) -> Rules:
    size, tags = len(grammar.symbols), grammar.lexicon.tags
    order = np.lexsort((grammar.binary[:, 0], grammar.binary[:, 2], grammar.binary[:, 1]))
    parents, lefts, rights = grammar.binary[order].T.astype(np.int64)
    weights = grammar.binary_weights[order].astype(np.float64)
    keys, firsts = np.unique(lefts * size + rights, return_index=True)
    tag_of = np.full(size, PHRASE)
    tag_of[tags] = np.arange(len(tags))
    tag_of[parents] = tag_of[grammar.unary[:, 0]] = PHRASE
    chains, chain_offsets = group_by(closure.children, size)
    arrays: list[Any] = [
        tags,
        offsets_of(np.bincount(keys // size, minlength=size)),
        merit.families[keys % size],
        tag_of[keys % size],
        np.maximum.reduceat(weights + merit.shares[parents], firsts),
        np.append(firsts, len(order)),
        *(parents, weights, chain_offsets, closure.parents[chains], closure.weights[chains]),
        *(chains, closure.path_offsets, closure.path_symbols),
    ]
    narrowed = (array if array.dtype.kind == "f" else array.astype(np.int32) for array in arrays)
    return Rules(int(grammar.start), *narrowed)
