"""A grammar's rules in the order that the dense kernels walk them.

Binary rules are grouped by parent and right child. Such a group is a *hook*: "a parent that still
lacks this right child". Its left children are folded into it once a span, which is quadratic work,
and only the hook takes part in the cubic loop over splits. Treebank grammars have about a third as
many hooks as child pairs, and their left children need no reading after their own span.
"""

from typing import Any, NamedTuple

import numpy as np

from torchcky.grammar.arrays import Booleans, Floats, Integers, offsets_of
from torchcky.grammar.closure import UnaryTable
from torchcky.grammar.grammar import Grammar


class BinaryRules(NamedTuple):
    """Groups of rules, each of which folds its left children into one target.

    There is a set of groups for left children over one word (stage 0), and one for wider ones.
    """

    rights: Integers
    """[slot]: the right children; first those that only ever cover one word."""
    narrow_count: int
    sections: Integers
    """[stage, narrow slot + 2]: the groups of each narrow right child, and then those of hooks."""
    targets: Integers
    """[group]: a parent if the right child is narrow, as there is one split; otherwise a hook."""
    offsets: Integers
    """[group + 1]"""
    lefts: Integers
    """[entry]"""
    weights: Floats
    """[entry]"""
    rules: Integers
    """[entry]: the row of `Grammar.binary`."""
    hook_parents: Integers
    """[hook]"""
    hook_slots: Integers
    """[hook]"""
    wide_hook_count: int
    """So many hooks come first; the others have left children over one word only."""
    wide_by_slot: Integers
    """Those first hooks, by right child."""


class UnaryRules(NamedTuple):
    """A `UnaryTable` over just the symbols that it names, its *members*."""

    members: Integers
    """[member]: the symbol."""
    member_of: Integers
    """[symbol]: the member, or -1."""
    sections: Integers
    """[stage + 1]: the groups for one word, and those for wider spans."""
    parents: Integers
    """[group]: a member. Stage 0 has a group for each member, in order."""
    offsets: Integers
    """[group + 1]"""
    children: Integers
    """[entry]: a member. Stage 0 has the table's own entries."""
    weights: Floats
    """[entry]"""
    rounds: int


class Expansions(NamedTuple):
    """Rules by parent, for reading trees off a chart. Log weights are float64.

    Binary rules come heaviest first, as the one that is looked for is most often among those.
    """

    offsets: Integers
    """[symbol + 1]"""
    lefts: Integers
    rights: Integers
    weights: Floats
    tag_of: Integers
    """[symbol]: the tag, or -1."""
    narrow: Booleans
    """[symbol]: whether it only ever covers one word."""
    unary_offsets: Integers
    """[symbol + 1]: into the entries of the `UnaryTable`."""
    unary_children: Integers
    unary_weights: Floats
    path_offsets: Integers
    path_symbols: Integers


def _indices(values: Any) -> Integers:
    return np.ascontiguousarray(values, np.int32)


def _with_unary_parents(grammar: Grammar, symbols: Integers) -> Booleans:
    marked = np.zeros(len(grammar.symbols), bool)
    while len(symbols):
        marked[symbols] = True
        symbols = grammar.unary[marked[grammar.unary[:, 1]] & ~marked[grammar.unary[:, 0]], 0]
    return marked


def possible_widths(grammar: Grammar) -> tuple[Booleans, Booleans]:
    """[symbol], twice: whether it can cover one word, and whether it can cover more."""
    return (
        _with_unary_parents(grammar, grammar.lexicon.tags),
        _with_unary_parents(grammar, grammar.binary[:, 0]),
    )


def binary_rules(grammar: Grammar, weights: Floats, parent_count: int | None = None) -> BinaryRules:
    """`weights` [rule] are in the semiring and the precision that the kernel will use.

    With `parent_count`, the rules of the symbols from there on are left out, but not their hooks.
    """
    symbol_count = len(grammar.symbols)
    parents, lefts, rights = grammar.binary.T.astype(np.int64)
    widths = possible_widths(grammar)
    wide = widths[1]
    slots = np.unique(rights)
    slots = slots[np.argsort(wide[slots], kind="stable")]
    narrow_count = int(np.count_nonzero(~wide[slots]))
    slot_of = np.zeros(symbol_count, np.int64)
    slot_of[slots] = np.arange(len(slots))

    hooked = wide[rights]
    keys, hooks = np.unique((rights * symbol_count + parents)[hooked], return_inverse=True)
    wide_lefts = np.bincount(hooks[wide[lefts[hooked]]], minlength=len(keys))
    hook_order = np.argsort(-wide_lefts, kind="stable")
    keys, wide_count = keys[hook_order], int(np.count_nonzero(wide_lefts))
    targets = parents.copy()
    targets[hooked] = np.argsort(hook_order)[hooks]

    wanted = parents < (symbol_count if parent_count is None else parent_count)
    stages, rules = np.nonzero(np.stack(widths)[:, lefts] & wanted)
    sections = stages * (narrow_count + 1) + np.minimum(slot_of[rights[rules]], narrow_count)
    target_count = max(symbol_count, len(keys))
    _, groups, sizes = np.unique(
        sections * target_count + targets[rules], return_inverse=True, return_counts=True
    )
    # Groups of one size stand together, so that the branch predictor knows where each ends.
    order = np.lexsort((lefts[rules], groups, -sizes[groups], sections))
    rules, firsts = rules[order], np.flatnonzero(np.diff(groups[order], prepend=-1))
    bounds = offsets_of(np.bincount(sections[order][firsts], minlength=2 * narrow_count + 2))
    return BinaryRules(
        _indices(slots),
        narrow_count,
        _indices([bounds[: narrow_count + 2], bounds[narrow_count + 1 :]]),
        _indices(targets[rules[firsts]]),
        _indices(np.append(firsts, len(rules))),
        _indices(lefts[rules]),
        weights[rules],
        _indices(rules),
        _indices(keys % symbol_count),
        _indices(slot_of[keys // symbol_count]),
        wide_count,
        _indices(np.argsort(keys[:wide_count])),
    )


def unary_rules(grammar: Grammar, table: UnaryTable, weights: Floats) -> UnaryRules:
    members = np.union1d(table.parents, table.children)
    member_of = np.full(len(grammar.symbols), -1)
    member_of[members] = np.arange(len(members))
    parents, children = member_of[table.parents], member_of[table.children]
    wide = np.flatnonzero(possible_widths(grammar)[1][table.children])
    wide_parents, wide_sizes = np.unique(parents[wide], return_counts=True)
    sizes = np.append(np.bincount(parents, minlength=len(members)), wide_sizes)
    return UnaryRules(
        _indices(members),
        _indices(member_of),
        _indices([0, len(members), len(sizes)]),
        _indices(np.append(np.arange(len(members)), wide_parents)),
        _indices(offsets_of(sizes)),
        _indices(np.append(children, children[wide])),
        np.append(weights, weights[wide]),
        table.rounds,
    )


def expansions(grammar: Grammar, table: UnaryTable) -> Expansions:
    symbol_count = len(grammar.symbols)
    order = np.lexsort((-grammar.binary_weights, grammar.binary[:, 0]))
    tag_of = np.full(symbol_count, -1)
    tag_of[grammar.lexicon.tags] = np.arange(len(grammar.lexicon.tags))
    return Expansions(
        _indices(offsets_of(np.bincount(grammar.binary[:, 0], minlength=symbol_count))),
        _indices(grammar.binary[order, 1]),
        _indices(grammar.binary[order, 2]),
        grammar.binary_weights[order].astype(np.float64),
        _indices(tag_of),
        ~possible_widths(grammar)[1],
        _indices(offsets_of(np.bincount(table.parents, minlength=symbol_count))),
        _indices(table.children),
        table.weights,
        _indices(table.path_offsets),
        _indices(table.path_symbols),
    )
