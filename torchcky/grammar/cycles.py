"""Cycles of unary rules: where they are, and whether their chains have a finite weight."""

from typing import Literal

import numpy as np

from torchcky.errors import InputError
from torchcky.grammar.arrays import Floats, Integers, group_by
from torchcky.grammar.grammar import CHILD, PARENT, Grammar

Semiring = Literal["viterbi", "inside"]

_LARGEST_CYCLE = 3000
_TRIMMING_ROUNDS = 4


def live_rules(grammar: Grammar) -> tuple[Integers, Floats]:
    live = grammar.unary_weights > -np.inf
    return grammar.unary[live], grammar.unary_weights[live]


def components(edges: Integers, node_count: int) -> list[list[int]]:
    """Strongly connected components of the nodes on `edges` [edge, 2], those pointed to first."""
    order, offsets = group_by(edges[:, PARENT], node_count)
    targets = edges[order, CHILD].tolist()
    cursor, ends = offsets[:-1].tolist(), offsets[1:].tolist()
    visited: dict[int, int] = {}
    lowest: dict[int, int] = {}
    waiting: list[int] = []
    found: list[list[int]] = []
    # Tarjan's algorithm with its own stack, as chains can be deeper than Python's.
    for root in np.unique(edges).tolist():
        path = [] if root in visited else [root]
        while path:
            node = path[-1]
            if node not in visited:
                visited[node] = lowest[node] = len(waiting)
                waiting.append(node)
            if cursor[node] < ends[node]:
                target = targets[cursor[node]]
                if target not in visited:
                    path.append(target)
                    continue
                lowest[node] = min(lowest[node], lowest.get(target, node_count))
                cursor[node] += 1
                continue
            path.pop()
            if lowest[node] == visited[node]:
                found.append(sorted(waiting[visited[node] :]))
                del waiting[visited[node] :]
                for member in found[-1]:
                    del lowest[member]
    return found


def cyclic_components(grammar: Grammar) -> list[list[int]]:
    """The sets of symbols that can rewrite as each other, and so as themselves."""
    rules, _ = live_rules(grammar)
    # Most rules plainly lie on no cycle, and dropping those is far quicker than a search.
    for _ in range(_TRIMMING_ROUNDS):
        parents, children = rules.T
        rules = rules[np.isin(parents, children) & np.isin(children, parents)]
    loops = set(rules[rules[:, PARENT] == rules[:, CHILD], PARENT].tolist())
    found = components(rules, len(grammar.symbols))
    return [members for members in found if len(members) > 1 or members[0] in loops]


def parents_in_order(grammar: Grammar) -> list[tuple[list[int], bool]]:
    """The parents of unary rules, children first: each alone, or with the others of its cycle."""
    rules, _ = live_rules(grammar)
    cycles = {members[0]: members for members in cyclic_components(grammar)}
    leaders = np.arange(len(grammar.symbols))
    for leader, members in cycles.items():
        leaders[members] = leader
    parents, children = leaders[rules].T
    heights = np.zeros(len(leaders), np.int64)
    while (low := (heights[parents] <= heights[children]) & (parents != children)).any():
        np.maximum.at(heights, parents[low], heights[children[low]] + 1)
    parents = np.unique(parents)
    order = parents[np.argsort(heights[parents], kind="stable")].tolist()
    return [(cycles.get(parent, [parent]), parent in cycles) for parent in order]


def links_within(grammar: Grammar, members: list[int]) -> Floats:
    """Log weights [member, member] of the unary rules inside one component."""
    if len(members) > _LARGEST_CYCLE:
        raise InputError(f"over {_LARGEST_CYCLE} symbols lie on one cycle of unary rules")
    rules, weights = live_rules(grammar)
    inner = np.isin(rules, members).all(axis=1)
    matrix = np.full((len(members), len(members)), -np.inf)
    matrix[tuple(np.searchsorted(members, rules[inner]).T)] = weights[inner]
    return matrix


def _star(matrix: Floats, semiring: Semiring) -> Floats | None:
    """Closes a log matrix over chains of one link or more. None means that they diverge.

    This is Lehmann's generalisation of Floyd-Warshall.
    """
    closed = matrix
    for middle in range(len(matrix)):
        loop = closed[middle, middle]
        if loop > (1e-9 if semiring == "viterbi" else -1e-9):
            return None
        through = closed[:, middle, None] + closed[middle]
        if semiring == "viterbi":
            # The margin keeps rounding from building up round a cycle of weight 1.
            closed = np.where(through > closed + 1e-8, through, closed)
        else:
            closed = np.logaddexp(closed, through - np.log(-np.expm1(loop)))
    return closed


def closed_component(grammar: Grammar, members: list[int], semiring: Semiring) -> Floats:
    """Log weights [member, member] of the chains inside one component."""
    star = _star(links_within(grammar, members), semiring)
    if star is None:
        own = len(grammar.symbols) - (len(grammar.empty.gaps) if grammar.empty else 0)
        names = ", ".join(grammar.symbols[member] for member in members[:8] if member < own)
        rules = "unary and empty rules" if members[-1] >= own else "unary rules"
        problem = "a weight above 1" if semiring == "viterbi" else "a total weight of 1 or more"
        raise InputError(f"the cycle of {rules} through {names} has {problem}, so it diverges")
    return star


def check_cycles(grammar: Grammar, semiring: Semiring) -> None:
    """Raises an `InputError` if unary cycles have no finite score in `semiring`."""
    if semiring == "inside" and grammar.empty and grammar.empty.totals is None:
        raise InputError("the sum over the trees without words diverges")
    if semiring == "viterbi" and grammar.unary_weights.max(initial=0) <= 0:
        return
    for members in cyclic_components(grammar):
        closed_component(grammar, members, semiring)
