"""A grammar's rules in the orders that the sparse kernels look them up.

A *hook* is a parent and a right child, as in the dense kernels, and a *slot* is a right child.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import DTypeLike

from torchcky.grammar.arrays import Floats, Integers, group_by, offsets_of
from torchcky.grammar.closure import UnaryTable
from torchcky.grammar.grammar import Grammar
from torchcky.grammar.relaxation import refunds

SHORT = 8
"""Each slot's hooks are padded to a multiple of this, the width of a vector over hooks."""


class Runs(NamedTuple):
    """A sparse matrix of log weights: row r has the entries `offsets[r]:offsets[r + 1]`."""

    offsets: Integers
    targets: Integers
    weights: Floats


class Rules(NamedTuple):
    symbol_count: int
    start: int
    tags: Integers
    """[tag]: the symbol."""
    slot_of: Integers
    """[symbol]: the slot, or -1."""
    slot_tags: Integers
    """[word slot]: the tag. The first slots are symbols that have words and no other rules."""
    slot_hooks: Integers
    """[slot + 1]"""
    hook_parents: Integers
    hook_slots: Integers
    refunds: Floats
    """[hook]: see `grammar.relaxation`; -inf for padding."""
    lefts: Runs
    """By hook: left children, at the weights of their rules."""
    closings: Runs
    """By parent: its hooks, but for those of word slots. The weights are the refunds."""
    descents: Runs
    """By parent: the children from which a unary rule or a return leads to it."""
    ascents: Runs
    """The same links by child: first those to symbols that have further links, then the rest."""
    climbers: Integers
    """The symbols that have ascents."""
    chains: Runs
    """By child: the parents in the unary closure."""
    endings: Integers
    """[symbol]: bit `tag % 64` for each tag that its last word can have."""


def runs(
    keys: Integers, size: int, targets: Integers, weights: Floats, dtype: DTypeLike = np.float32
) -> Runs:
    order, offsets = group_by(keys, size)
    return Runs(
        offsets.astype(np.int32), targets[order].astype(np.int32), weights[order].astype(dtype)
    )


def _endings(grammar: Grammar) -> Integers:
    endings, tags = np.zeros(len(grammar.symbols), np.int64), grammar.lexicon.tags
    endings[tags] = 1 << np.arange(len(tags)) % 64
    parents, lasts = np.concatenate([grammar.binary[:, ::2], grammar.unary]).T
    while (growing := endings[lasts] & ~endings[parents] != 0).any():
        np.bitwise_or.at(endings, parents[growing], endings[lasts[growing]])
    return endings


def make_rules(grammar: Grammar, closure: UnaryTable) -> Rules | None:
    """None if the grammar has no finite relaxation."""
    size, tags = len(grammar.symbols), grammar.lexicon.tags
    parents, lefts, rights = grammar.binary.T.astype(np.int64)
    word_only = np.zeros(size, bool)
    word_only[tags] = True
    word_only[parents] = word_only[grammar.unary[:, 0]] = False
    slots = np.unique(rights)
    slots = slots[np.argsort(~word_only[slots], kind="stable")]
    slot_of = np.full(size, -1, np.int32)
    slot_of[slots] = np.arange(len(slots))

    keys, packed = np.unique(slot_of[rights].astype(np.int64) * size + parents, return_inverse=True)
    key_slots, key_parents = np.divmod(keys, size)
    sizes = np.bincount(key_slots, minlength=len(slots))
    padded = -(-sizes // SHORT) * SHORT
    slot_hooks = offsets_of(padded)
    hooks = np.arange(len(keys)) + (slot_hooks - offsets_of(sizes))[key_slots]
    returns = np.flatnonzero(~word_only[slots[key_slots]])
    key_refunds = refunds(grammar, key_parents, slots[key_slots], packed, returns)
    if key_refunds is None:
        return None
    hook_count = int(slot_hooks[-1])
    hook_parents, hook_refunds = np.zeros(hook_count, np.int32), np.full(hook_count, -np.inf)
    hook_parents[hooks], hook_refunds[hooks] = key_parents, key_refunds

    below = np.append(slots[key_slots[returns]], grammar.unary[:, 1])
    above = np.append(key_parents[returns], grammar.unary[:, 0])
    link_weights = np.append(key_refunds[returns], grammar.unary_weights)
    return Rules(
        size,
        grammar.start,
        tags.astype(np.int32),
        slot_of,
        np.searchsorted(tags, slots[word_only[slots]]).astype(np.int32),
        slot_hooks.astype(np.int32),
        hook_parents,
        np.repeat(np.arange(len(slots), dtype=np.int32), padded),
        hook_refunds.astype(np.float32),
        runs(hooks[packed], hook_count, lefts, grammar.binary_weights),
        runs(key_parents[returns], size, hooks[returns], key_refunds[returns]),
        runs(above, size, below, link_weights),
        runs(2 * below + ~np.isin(above, below), 2 * size, above, link_weights),
        np.unique(below).astype(np.int32),
        runs(closure.children, size, closure.parents, closure.weights),
        _endings(grammar),
    )
