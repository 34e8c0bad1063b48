"""Sums over all paths of a sparse weighted graph, by Gaussian elimination.

Nothing is subtracted but a loop's weight from 1, so a tiny sum is as accurate as a large one, and a
sum over no paths is exactly 0.
"""

from typing import NamedTuple

import numpy as np

from torchcky.errors import InputError
from torchcky.grammar.arrays import Booleans, Floats, Integers, expand_runs, offsets_of, sums_by

_HEAVIEST_LOOP = 1 - 1e-11
_LARGEST_CORE = 2048
_MOST_LINKS = 1 << 24
_LEAST_PROGRESS = 32
"""The rest is solved as a dense matrix once a round eliminates under one node in so many."""


class DivergenceError(ArithmeticError):
    """The loops through a node weigh 1 or more."""

    def __init__(self, node: int) -> None:
        self.node = node


class Links(NamedTuple):
    """[link]: each target gains its source times the weight."""

    targets: Integers
    sources: Integers
    weights: Floats

    def where(self, kept: Booleans) -> "Links":
        return Links(self.targets[kept], self.sources[kept], self.weights[kept])

    def times(self, factors: Floats) -> "Links":
        return self._replace(weights=self.weights * factors)


def merged(size: int, *parts: Links) -> Links:
    """Distinct links between `size` nodes, by target and then by source."""
    targets, sources, weights = map(np.concatenate, zip(*parts, strict=True))
    keys, places = np.unique(targets.astype(np.int64) * size + sources, return_inverse=True)
    return Links(keys // size, keys % size, sums_by(places, weights))


def _star(matrix: Floats, nodes: Integers) -> Floats:
    """The sum of all powers of a dense matrix, by halves."""
    if len(nodes) <= 1:
        if not (matrix < _HEAVIEST_LOOP).all():
            raise DivergenceError(int(nodes[0]))
        return 1 / (1 - matrix)
    low, high = slice(len(nodes) // 2), slice(len(nodes) // 2, None)
    lows = _star(matrix[low, low], nodes[low])
    into, out_of = lows @ matrix[low, high], matrix[high, low] @ lows
    highs = _star(matrix[high, high] + matrix[high, low] @ into, nodes[high])
    star, through = np.empty_like(matrix), into @ highs
    star[low, low], star[low, high] = lows + through @ out_of, through
    star[high, low], star[high, high] = highs @ out_of, highs
    return star


def _dense_step(links: Links, nodes: Integers) -> Links:
    matrix = np.zeros((len(nodes), len(nodes)))
    matrix[nodes.searchsorted(links.targets), nodes.searchsorted(links.sources)] = links.weights
    paths = _star(matrix, nodes) - np.eye(len(nodes))
    targets, sources = np.nonzero(paths)
    return Links(nodes[targets], nodes[sources], paths[targets, sources])


def _cheapest(links: Links, ranks: Integers) -> Booleans:
    """[node]: those that add fewer links than any neighbour would, so no two are linked."""
    size, (targets, sources, _) = len(ranks), links.where(links.targets != links.sources)
    added = np.bincount(targets, minlength=size) * np.bincount(sources, minlength=size)
    costs = added * size + ranks
    chosen = np.ones(size, bool)
    chosen[np.where(costs[targets] > costs[sources], targets, sources)] = False
    return chosen


def closure(size: int, links: Links) -> list[Links]:
    """Steps that together add to each node all that reaches it along paths of `merged` links.

    Each step is sorted by target, and reads all its sources before it adds to any target.
    """
    forward: list[Links] = []
    backward: list[Links] = []
    # Ties are broken in no regular order, or a chain would lose only its ends in each round.
    ranks = np.random.default_rng(0).permutation(size)
    while True:
        nodes = np.flatnonzero(np.bincount(np.append(links.targets, links.sources)))
        chosen = _cheapest(links, ranks)
        slow = _LEAST_PROGRESS * chosen[nodes].sum() < len(nodes) <= _LARGEST_CORE
        if slow or len(nodes) <= _LEAST_PROGRESS:
            return [*forward, _dense_step(links, nodes), *backward[::-1]]
        from_chosen, to_chosen = chosen[links.sources], chosen[links.targets]
        loops = links.where(from_chosen & to_chosen)
        if not (loops.weights < _HEAVIEST_LOOP).all():
            raise DivergenceError(int(loops.targets[loops.weights.argmax()]))
        gains = 1 / (1 - sums_by(loops.targets, loops.weights, size))
        links_in = links.where(to_chosen & ~from_chosen)
        forward.append(links.times(gains[links.sources]).where(from_chosen))
        backward.append(links_in.times(gains[links_in.targets]))
        links_out = forward[-1].where(~to_chosen[from_chosen])
        links = merged(
            size, links.where(~from_chosen & ~to_chosen), _bypasses(size, links_in, links_out)
        )


def _bypasses(size: int, links_in: Links, links_out: Links) -> Links:
    """Each link into a node, joined with each link out of it."""
    counts = np.bincount(links_in.targets, minlength=size)
    if counts[links_out.sources].sum() > _MOST_LINKS:
        raise InputError("this grammar is too large to serve as a language model")
    outs, ins = expand_runs(offsets_of(counts)[links_out.sources], counts[links_out.sources])
    weights = links_out.weights[outs] * links_in.weights[ins]
    return Links(links_out.targets[outs], links_in.sources[ins], weights)


def spread(steps: list[Links], values: Floats) -> Floats:
    """[node]: the `values` after the steps of a `closure`."""
    for targets, sources, weights in steps:
        values = values + sums_by(targets, weights * values[sources], len(values))
    return values
