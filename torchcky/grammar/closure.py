"""Unary chains, closed once per grammar and semiring.

Every backend applies unary rules over a span in the same way, from the scores `before` them:

    after = before = gate * before
    repeat `rounds` times:  after = before + gate * (table @ after)

Without labelled span scores there is no gate, the table holds whole chains, and one round is
enough. With them each node of a chain meets its own gate, so the table holds the rules themselves.
"""

from dataclasses import dataclass
from typing import Literal

import numpy as np

from torchcky.errors import InputError
from torchcky.grammar.arrays import Floats, Integers, group_by, offsets_of
from torchcky.grammar.grammar import Grammar

Semiring = Literal["viterbi", "inside"]

_NEGLIGIBLE = 1e-14
_MOST_ROUNDS = 5000
_LARGEST_CYCLE = 3000
_TRIMMING_ROUNDS = 4


@dataclass(frozen=True, eq=False)
class UnaryTable:
    """Entries [entry] sorted by parent and then child, with log weights."""

    parents: Integers
    children: Integers
    weights: Floats
    rounds: int
    path_offsets: Integers
    """[entry + 1]: an entry's run of `path_symbols`. Only the Viterbi closure has any."""
    path_symbols: Integers
    """The symbols strictly between parent and child on the best chain, from the top down."""


def _live_rules(grammar: Grammar) -> tuple[Integers, Floats]:
    live = grammar.unary_weights > -np.inf
    return grammar.unary[live], grammar.unary_weights[live]


def _components(edges: Integers, node_count: int) -> list[list[int]]:
    """Strongly connected components of the nodes on `edges` [edge, 2], those pointed to first."""
    order, offsets = group_by(edges[:, 0], node_count)
    targets, ends, cursor = edges[order, 1].tolist(), offsets[1:].tolist(), offsets[:-1].tolist()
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
    rules, _ = _live_rules(grammar)
    # Most rules plainly lie on no cycle, and dropping those is far quicker than a search.
    for _ in range(_TRIMMING_ROUNDS):
        rules = rules[np.isin(rules[:, 0], rules[:, 1]) & np.isin(rules[:, 1], rules[:, 0])]
    loops = set(rules[rules[:, 0] == rules[:, 1], 0].tolist())
    found = _components(rules, len(grammar.symbols))
    return [members for members in found if len(members) > 1 or members[0] in loops]


def _parents_in_order(grammar: Grammar) -> list[tuple[list[int], bool]]:
    """The parents of unary rules, children first: each alone, or with the others of its cycle."""
    rules, _ = _live_rules(grammar)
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


def _within(grammar: Grammar, members: list[int]) -> Floats:
    """Log weights [member, member] of the unary rules inside one component."""
    if len(members) > _LARGEST_CYCLE:
        raise InputError(f"over {_LARGEST_CYCLE} symbols lie on one cycle of unary rules")
    rules, weights = _live_rules(grammar)
    inner = np.isin(rules, members).all(axis=1)
    matrix = np.full((len(members), len(members)), -np.inf)
    matrix[tuple(np.searchsorted(members, rules[inner]).T)] = weights[inner]
    return matrix


def _star(matrix: Floats, semiring: Semiring) -> tuple[Floats, Integers] | None:
    """Closes a log matrix over chains of one link or more, with the first step of each best one.

    This is Lehmann's generalisation of Floyd-Warshall. None means that the chains diverge.
    """
    closed = matrix.copy()
    steps = np.tile(np.arange(len(matrix)), (len(matrix), 1))
    for middle in range(len(matrix)):
        loop = closed[middle, middle]
        through = closed[:, middle, None] + closed[middle]
        if semiring == "viterbi":
            if loop > 1e-9:
                return None
            # The margin keeps rounding from sending a best chain round a cycle of weight 1.
            better = through > closed + 1e-8
            closed = np.where(better, through, closed)
            steps = np.where(better, steps[:, middle, None], steps)
        else:
            if loop > -1e-9:
                return None
            closed = np.logaddexp(closed, through - np.log(-np.expm1(loop)))
    return closed, steps


def _closed_component(
    grammar: Grammar, members: list[int], semiring: Semiring
) -> tuple[Floats, Integers]:
    star = _star(_within(grammar, members), semiring)
    if star is None:
        names = ", ".join(grammar.symbols[member] for member in members[:8])
        problem = "a weight above 1" if semiring == "viterbi" else "a total weight of 1 or more"
        raise InputError(f"the cycle of unary rules through {names} has {problem}, so it diverges")
    return star


def check_cycles(grammar: Grammar, semiring: Semiring) -> None:
    """Raises an `InputError` if unary cycles have no finite score in `semiring`."""
    for members in cyclic_components(grammar):
        _closed_component(grammar, members, semiring)


_Chains = dict[int, tuple[float, tuple[int, ...]]]
"""From each symbol at the foot of a chain to its weight and the symbols on the way."""


def _add_chains(
    chains: _Chains, weight: float, path: tuple[int, ...], below: _Chains, semiring: Semiring
) -> None:
    """Adds to `chains` each chain that goes down `path`, at `weight`, and on by one of `below`."""
    for child, (rest, rest_path) in below.items():
        known = chains.get(child)
        if semiring == "inside":
            total = weight + rest if known is None else np.logaddexp(known[0], weight + rest)
            chains[child] = total, ()
        elif known is None or weight + rest > known[0]:
            chains[child] = weight + rest, path + rest_path


def close_unaries(grammar: Grammar, semiring: Semiring) -> UnaryTable:
    """The total (or the best) weight of the chains of one link or more between any two symbols."""
    rules, weights = _live_rules(grammar)
    outgoing: dict[int, list[tuple[int, float]]] = {}
    order = np.lexsort(rules.T[::-1])
    for (parent, child), weight in zip(rules[order].tolist(), weights[order].tolist(), strict=True):
        outgoing.setdefault(parent, []).append((child, weight))
    closed: dict[int, _Chains] = {}
    for members, cyclic in _parents_in_order(grammar):
        leaving: dict[int, _Chains] = {member: {} for member in members}
        for member, chains in leaving.items():
            for child, weight in outgoing.get(member, ()):
                if child not in leaving:
                    _add_chains(chains, weight, (), {child: (0.0, ())}, semiring)
                    if child in closed:
                        _add_chains(chains, weight, (child,), closed[child], semiring)
        if not cyclic:
            closed.update(leaving)
            continue
        closed.update({member: dict(chains) for member, chains in leaving.items()})
        inner, steps = _closed_component(grammar, members, semiring)
        for top, foot in np.ndindex(inner.shape):
            if semiring == "viterbi" and top == foot:
                continue
            path: tuple[int, ...] = ()
            step = steps[top, foot] if semiring == "viterbi" else foot
            while step != foot:
                path, step = (*path, members[step]), steps[step, foot]
            chains, child, weight = closed[members[top]], members[foot], float(inner[top, foot])
            _add_chains(chains, weight, path, {child: (0.0, ())}, semiring)
            _add_chains(chains, weight, (*path, child), leaving[child], semiring)
    entries = [
        (parent, child, *closed[parent][child])
        for parent in sorted(closed)
        for child in sorted(closed[parent])
    ]
    return UnaryTable(
        np.array([entry[0] for entry in entries], np.int32),
        np.array([entry[1] for entry in entries], np.int32),
        np.array([entry[2] for entry in entries], np.float64),
        1,
        offsets_of(np.array([len(entry[3]) for entry in entries], np.int64)),
        np.array([symbol for entry in entries for symbol in entry[3]], np.int32),
    )


def unroll_unaries(grammar: Grammar, semiring: Semiring) -> UnaryTable:
    """The rules themselves, with enough rounds to equal the closure when every gate is open.

    A cycle is unrolled until longer chains weigh under 1e-14, so that span scores that raise its
    weight above 1 still give a finite result. Backends may stop once a round changes nothing.
    """
    rules, weights = _live_rules(grammar)
    order = np.lexsort(rules.T[::-1])
    parents, children, weights = rules[order, 0], rules[order, 1], weights[order]
    check_cycles(grammar, semiring)
    depth = np.zeros(len(grammar.symbols), np.int64)
    offsets = offsets_of(np.bincount(parents, minlength=len(depth)))
    for members, cyclic in _parents_in_order(grammar):
        below = np.concatenate([children[offsets[top] : offsets[top + 1]] for top in members])
        links = (depth[below] + 1).max() + len(members) - 1
        if cyclic and semiring == "inside":
            links = max(links, links - len(members) + _fading_links(_within(grammar, members)))
        depth[members] = links
    rounds = int(max(depth.max(initial=0), 1))
    no_paths = np.zeros(len(parents) + 1, np.int64), np.zeros(0, np.int32)
    return UnaryTable(
        parents.astype(np.int32), children.astype(np.int32), weights, rounds, *no_paths
    )


def _fading_links(matrix: Floats) -> int:
    """How many links it takes for the chains inside a component to weigh next to nothing."""
    probabilities, mass = np.exp(matrix), np.ones(len(matrix))
    for links in range(1, _MOST_ROUNDS):
        mass = probabilities @ mass
        if mass.max() < _NEGLIGIBLE:
            return links + 1
    return _MOST_ROUNDS
