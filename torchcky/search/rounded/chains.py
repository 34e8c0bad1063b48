"""Unary rules in the first pass: applied in place, children before parents.

That takes the rules themselves, where the closure of a latent grammar has twice as many entries and
that of a coarser one many times as many. Only cycles are closed.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from torchcky.backends.cpu.cky.chart import Chart
from torchcky.backends.cpu.cky.tables import as_indices
from torchcky.grammar.arrays import Floats, Integers
from torchcky.grammar.closure import close_unaries
from torchcky.grammar.cycles import live_rules, parents_in_order
from torchcky.grammar.grammar import CHILD, PARENT, Grammar
from torchcky.jit.compiling import step
from torchcky.jit.vectors import LANES, halves_add, halves_minimum, load, peek, store
from torchcky.search.rounded.tables import BOTH


class Chains(NamedTuple):
    sections: Integers
    """[stage + 1]: the groups for one word, and those for wider spans."""
    parents: Integers
    """[group]: an offset in a cell."""
    offsets: Integers
    """[group + 1]"""
    children: Integers
    """[entry]: an offset in a cell."""
    costs: Integers


def make_chains(grammar: Grammar, costs_of: Callable[[Floats], Integers]) -> Chains:
    ranks = np.full(len(grammar.symbols), -1)
    for rank, (members, _) in enumerate(parents_in_order(grammar)):
        ranks[members] = rank
    rules, weights = live_rules(grammar)
    inner = ranks[rules[:, PARENT]] == ranks[rules[:, CHILD]]
    cycles = replace(grammar, unary=rules[inner], unary_weights=weights[inner])
    closed = close_unaries(cycles, "viterbi")
    parents = np.append(rules[~inner, PARENT], closed.parents)
    children = np.append(rules[~inner, CHILD], closed.children)
    costs = costs_of(np.append(weights[~inner], closed.weights))
    # The rules that leave a cycle come before its closure.
    turns = 2 * ranks[parents] + (ranks[parents] == ranks[children])
    order = np.lexsort((children, parents, turns))
    entries = np.append(order, order[grammar.phrasal[children[order]]])
    stages = np.arange(len(entries)) >= len(order)
    keys = np.stack([stages, turns[entries], parents[entries]])
    firsts = np.flatnonzero(np.diff(keys, prepend=-1).any(axis=0))
    indices = as_indices(
        sections=firsts.searchsorted([0, len(order), len(entries)]),
        parents=parents[entries[firsts]] * LANES,
        offsets=np.append(firsts, len(entries)),
        children=children[entries] * LANES,
    )
    return Chains(costs=(costs[entries] * BOTH).astype(np.uint32), **indices)


@step
def apply_chains(chart: Chart, chains: Chains, cell: int, width: int) -> None:
    stage = min(width - 1, 1)
    for group in range(chains.sections[stage], chains.sections[stage + 1]):
        parent = cell + peek(chains.parents, group)
        least = load(chart.cells, parent)
        for entry in range(peek(chains.offsets, group), peek(chains.offsets, group + 1)):
            child = load(chart.cells, cell + peek(chains.children, entry))
            least = halves_minimum(least, halves_add(child, peek(chains.costs, entry)))
        store(chart.cells, parent, least)
