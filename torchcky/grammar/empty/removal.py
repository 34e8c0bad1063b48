"""From a grammar as it was stated to one whose rules all cover words, and back.

Where `A -> B C` has a nullable `C`, a gap for "`B`, then an empty `C`" gets the rules `A -> gap`,
at the weight of that rule, and `gap -> B`, at the weight of `C`'s trees without words; likewise on
the left. Rules are binary by now, so each adds at most two gaps, and every tree with words keeps
one derivation. Only the weight of those empty trees depends on what is asked: a loaded grammar has
their sum, and the best tree and the count of trees each take a variant.
"""

import math
from dataclasses import replace

import numpy as np

from torchcky.grammar.arrays import Booleans, Floats, Integers, reachable
from torchcky.grammar.empty.nullable import Nullable
from torchcky.grammar.frequencies import child_links
from torchcky.grammar.grammar import HELPER, LEFT, PARENT, RIGHT, EmptyRules, Grammar

EMPTY_SIDE = 0
"""The column of `EmptyRules.gaps` that holds `LEFT` or `RIGHT`."""


def with_empty_rules(grammar: Grammar, parents: Integers, weights: Floats) -> Grammar:
    """A grammar as stated: no search may see it before `remove_empty_rules`."""
    if not len(parents):
        return grammar
    no_gaps = np.zeros((0, 3), np.int32)
    return replace(grammar, empty=EmptyRules(parents, weights, no_gaps, len(grammar.unary), None))


def as_stated(grammar: Grammar) -> Grammar:
    """Undoes `remove_empty_rules`."""
    if (empty := grammar.empty) is None:
        return grammar
    symbols, rules = slice(first_gap(grammar)), slice(empty.stated_unaries)
    stated = replace(
        grammar,
        symbols=grammar.symbols[symbols],
        labels=grammar.labels[symbols],
        unary=grammar.unary[rules],
        unary_weights=grammar.unary_weights[rules],
    )
    return with_empty_rules(stated, empty.parents, empty.weights)


def first_gap(grammar: Grammar) -> int:
    return len(grammar.symbols) - (len(grammar.empty.gaps) if grammar.empty else 0)


def empty_children(gaps: Integers) -> Integers:
    """[gap]: the child that covers no words."""
    return gaps[np.arange(len(gaps)), gaps[:, EMPTY_SIDE]]


def _other_children(gaps: Integers) -> Integers:
    return gaps[np.arange(len(gaps)), LEFT + RIGHT - gaps[:, EMPTY_SIDE]]


def _has_words(grammar: Grammar) -> Booleans:
    """[symbol]: whether it has a tree with words."""
    parents, children = child_links(grammar).T
    return reachable(len(grammar.symbols), grammar.lexicon.tags, sources=children, targets=parents)


def through_gaps(grammar: Grammar) -> Integers:
    """[symbol]: itself, or for a gap its child with words."""
    own = np.arange(first_gap(grammar))
    return np.append(own, _other_children(grammar.empty.gaps)) if grammar.empty else own


def _gapped_rules(grammar: Grammar, nullable: Integers) -> tuple[Integers, Integers]:
    """Each binary rule once for each gap that it has, and those gaps [gap, 3]."""
    children = grammar.binary[:, LEFT:]
    rules, sides = np.nonzero(np.isin(children, nullable) & _has_words(grammar)[children[:, ::-1]])
    return rules, np.column_stack([LEFT + sides, children[rules]]).astype(np.int32)


def rules_into_gaps(grammar: Grammar) -> Integers:
    """[rule]: for each unary rule that leads to a gap, the binary rule that it stands for."""
    assert grammar.empty is not None
    rules, _ = _gapped_rules(grammar, empty_children(grammar.empty.gaps))
    return rules


def _with_helpers(grammar: Grammar, count: int, unary: Integers) -> Grammar:
    """With `count` more helpers, and more `unary` rules, at weight 1."""
    marker = "@" * (1 + max(name.count("@") for name in grammar.symbols))
    return replace(
        grammar,
        symbols=(*grammar.symbols, *(f"{marker}gap{number}" for number in range(count))),
        labels=grammar.labels + (HELPER,) * count,
        unary=np.concatenate([grammar.unary, unary.reshape(-1, 2)], dtype=np.int32),
        unary_weights=np.append(grammar.unary_weights, np.zeros(len(unary))),
    )


def remove_empty_rules(stated: Grammar) -> Grammar:
    if stated.empty is None:
        return stated
    rules, gaps = _gapped_rules(stated, np.array(list(Nullable(stated).rules), np.int32))
    gaps, owners = np.unique(gaps, axis=0, return_inverse=True)
    symbols = len(stated.symbols) + np.arange(len(gaps))
    into = np.column_stack([stated.binary[rules, PARENT], symbols[owners.ravel()]])
    out_of = np.column_stack([symbols, _other_children(gaps)])
    grammar = _with_helpers(stated, len(gaps), np.concatenate([into, out_of]))
    grammar = replace(grammar, empty=replace(stated.empty, gaps=gaps))
    return reweighed(grammar, stated.binary_weights, short_rules(stated)[1])


def short_rules(grammar: Grammar) -> tuple[Integers, Floats]:
    """The parent and the weight of each stated unary rule, and then of each empty one."""
    if (empty := grammar.empty) is None:
        return grammar.unary[:, PARENT], grammar.unary_weights
    own = slice(empty.stated_unaries)
    parents = np.append(grammar.unary[own, PARENT], empty.parents)
    return parents, np.append(grammar.unary_weights[own], empty.weights)


def reweighed(grammar: Grammar, binary: Floats, short: Floats) -> Grammar:
    """The same rules and gaps, under new weights for the binary rules and the `short_rules`.

    Where the sums diverge, the gaps weigh as the best empty trees do.
    """
    assert grammar.empty is not None
    unary, own = np.split(short, [grammar.empty.stated_unaries])
    empty = replace(grammar.empty, weights=own)
    grammar = replace(grammar, binary_weights=binary, unary_weights=unary, empty=empty)
    nullable = Nullable(grammar)
    totals = nullable.totals(_has_words(grammar))
    scores = nullable.best_weights() if totals is None else totals
    weights = [unary, binary[rules_into_gaps(grammar)], scores[empty_children(empty.gaps)]]
    return replace(
        grammar, unary_weights=np.concatenate(weights), empty=replace(empty, totals=totals)
    )


def _out_of_gaps(grammar: Grammar) -> slice:
    """The unary rules [gap] whose parents are gaps."""
    return slice(len(grammar.unary) - len(grammar.symbols) + first_gap(grammar), None)


def for_best_trees(grammar: Grammar) -> Grammar:
    """The same rules, with each gap at the weight of its best empty tree."""
    if grammar.empty is None:
        return grammar
    weights, best = grammar.unary_weights.copy(), Nullable(grammar).best_weights()
    weights[_out_of_gaps(grammar)] = best[empty_children(grammar.empty.gaps)]
    return replace(grammar, unary_weights=weights, empty=None)


def with_labelled_gaps(grammar: Grammar) -> Grammar:
    """`for_best_trees`, for searches that tell nodes apart by label. Gaps' labels sort last."""
    if grammar.empty is None:
        return grammar
    first, last_label = first_gap(grammar), max(grammar.labels)
    labels = (f"{last_label} {name}" for name in grammar.symbols[first:])
    return replace(for_best_trees(grammar), labels=(*grammar.labels[:first], *labels))


def for_counting(grammar: Grammar) -> Grammar:
    """A grammar in which each gap has as many unary chains to its child as it has empty trees."""
    if grammar.empty is None:
        return grammar
    gaps, counts = grammar.empty.gaps, Nullable(grammar).counts()
    size, links = len(grammar.symbols), []
    # The nth rung of a child's ladder has 2**n chains down to it, and a count is a sum of those.
    ladders: dict[int, list[int]] = {}
    children = zip(empty_children(gaps).tolist(), _other_children(gaps).tolist(), strict=True)
    for gap, (empty, child) in enumerate(children, first_gap(grammar)):
        if counts.get(empty) == math.inf:
            links += [(gap, gap), (gap, child)]
            continue
        count, rungs = int(counts.get(empty, 0)), ladders.setdefault(child, [child])
        while len(rungs) < count.bit_length():
            rung, detour, size = size, size + 1, size + 2
            links += [(rung, rungs[-1]), (rung, detour), (detour, rungs[-1])]
            rungs.append(rung)
        links += [(gap, rung) for bit, rung in enumerate(rungs) if count >> bit & 1]
    kept = slice(_out_of_gaps(grammar).start)
    bare = replace(
        grammar, unary=grammar.unary[kept], unary_weights=grammar.unary_weights[kept], empty=None
    )
    added = size - len(grammar.symbols)
    return _with_helpers(bare, added, np.array(links, np.int32))


def stated_counts(grammar: Grammar, binary: Floats, unary: Floats) -> tuple[Floats, Floats]:
    """From the counts [..., rule] of a grammar's rules to those of its binary and `short_rules`."""
    if (empty := grammar.empty) is None:
        return binary, unary
    assert empty.totals is not None
    own, into, out_of = np.split(unary.T, [empty.stated_unaries, _out_of_gaps(grammar).start])
    counts = np.concatenate([binary.T, own, np.zeros((len(empty.parents), *own.shape[1:]))])
    np.add.at(counts, rules_into_gaps(grammar), into)
    uses = np.zeros((len(grammar.symbols), *own.shape[1:]))
    np.add.at(uses, empty_children(empty.gaps), out_of)
    for place, count in Nullable(grammar).rule_counts(uses, empty.totals):
        counts[place] += count
    return counts[: len(grammar.binary)].T, counts[len(grammar.binary) :].T
