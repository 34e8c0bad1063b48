"""The figure of merit: an item's inside score, times its prediction, times its boundary estimate.

The *prediction* is the weight of the parsed words to the item's left, with the chance that the
right child called for there begins with the item. The *boundary estimate* is the chance of the
words to its right in a bigram model of tags, given that they follow its symbol (Caraballo and
Charniak, 1998). All tables are derived from the grammar alone.

Most symbols are helpers that only ever lie on the left edge of one other symbol. They are of its
*family*, and are predicted with it. Any other symbol heads a family of its own.
"""

from typing import NamedTuple

import numpy as np

from torchcky.backends.numba.compiling import lean_kernel
from torchcky.backends.numba.vectors import LANES
from torchcky.grammar.arrays import Floats, Integers, group_by
from torchcky.grammar.frequencies import frequencies
from torchcky.grammar.grammar import Grammar

_SWEEPS = 24
_MOST_ENTRIES = 1 << 24


class Merit(NamedTuple):
    """Float32 logs. The last axis of each table is padded to a multiple of `LANES`."""

    families: Integers
    """[symbol]. Those that can lie on the left edge of another, the *corners*, come first."""
    heads: Integers
    """[family]: the symbol."""
    shares: Floats
    """[symbol]: its expected count beside that of its family's head."""
    corners: Floats
    """[family, corner]: the expected count of the corner on the family's left edge."""
    beginnings: Floats
    """[tag + 1, family]: the chance that it begins with the tag. The last tag ends a sentence."""
    boundaries: Floats
    """[tag + 1, symbol]: the chance that the tag follows it, times its share."""


@lean_kernel
def _sweep(table: Floats, seeds: Floats, offsets: Integers, sources: Integers, by: Floats) -> None:
    for row in range(len(table)):
        total = seeds[row]
        for link in range(offsets[row], offsets[row + 1]):
            source, weight = table[sources[link]], by[link]
            for column in range(len(total)):
                total[column] += weight * source[column]
        for column in range(len(total)):
            table[row, column] = total[column]


def _spread(seeds: Floats, rows: Integers, sources: Integers, weights: Floats) -> Floats:
    """Solves `table[row] = seeds[row] + sum of weight * table[source]` by Gauss and Seidel."""
    order, offsets = group_by(rows, len(seeds))
    links = offsets, sources[order].astype(np.int64), weights[order].astype(np.float64)
    table = seeds.copy()
    for _ in range(_SWEEPS):
        _sweep(table, seeds.copy(), *links)
    return table


def _heads(grammar: Grammar) -> Integers:
    """[symbol]: the head of its family."""
    size, (parents, lefts, rights) = len(grammar.symbols), grammar.binary.T
    alone = ~np.isin(np.arange(size), lefts)
    for symbols in (rights, grammar.unary.ravel(), grammar.lexicon.tags, grammar.start):
        alone[symbols] = True
    while True:
        heads = np.where(alone, np.arange(size), -1)
        while (fresh := (heads[lefts] < 0) & (heads[parents] >= 0)).any():
            heads[lefts[fresh]] = heads[parents[fresh]]
        heads = np.where(heads < 0, np.arange(size), heads)
        shared = lefts[(heads[lefts] != heads[parents]) & (heads[lefts] != lefts)]
        if not len(shared):
            return heads
        alone[shared] = True


def _padded_logs(table: Floats) -> Floats:
    logs = np.full((len(table), -(-table.shape[1] // LANES) * LANES), -np.inf, np.float32)
    with np.errstate(divide="ignore"):
        logs[:, : table.shape[1]] = np.log(table)
    return logs


def make_merit(grammar: Grammar) -> Merit | None:
    """None if the tables would be too large."""
    size, tags = len(grammar.symbols), grammar.lexicon.tags
    counts, binary, unary = frequencies(grammar)
    chances = np.append(binary, unary)
    parents, firsts = np.concatenate([grammar.binary[:, :2], grammar.unary]).T
    lasts, uses = np.append(grammar.binary[:, 2], grammar.unary[:, 1]), counts[parents] * chances

    heads = _heads(grammar)
    leaving = heads[firsts] == firsts
    corners = np.unique(firsts[leaving])
    members = np.append(corners, np.setdiff1d(heads, corners))
    if max(len(members) * len(corners), size * len(tags)) > _MOST_ENTRIES:
        return None
    families = np.zeros(size, np.int32)
    families[members] = np.arange(len(members))
    families, shares = families[heads], counts / counts[heads]
    links, groups = np.unique(
        families[parents[leaving]].astype(np.int64) * size + families[firsts[leaving]],
        return_inverse=True,
    )
    above, below = np.divmod(links, size)
    weights = np.bincount(groups, uses[leaving], len(links))
    weights = (
        weights / np.maximum(counts[members], np.bincount(above, weights, len(members)))[above]
    )
    edges = _spread(np.eye(len(members), len(corners)), above, below, weights)

    beginnings = np.zeros((size, len(tags) + 1))
    beginnings[tags, np.arange(len(tags))] = 1
    beginnings = _spread(beginnings, parents, firsts, chances)
    # What follows a left child is how its sibling begins; a last child inherits from its parent.
    rules = slice(len(binary))
    roles = np.bincount(firsts[rules], uses[rules], size) + np.bincount(lasts, uses, size)
    roles = np.maximum(roles + (np.arange(size) == grammar.start), counts)
    seeds = np.concatenate([np.zeros_like(beginnings), beginnings])
    seeds[grammar.start, -1] = 1 / roles[grammar.start]
    followed = np.append(firsts[rules], lasts)
    following = _spread(
        seeds,
        followed,
        np.append(size + lasts[rules], parents),
        np.append(uses[rules], uses) / roles[followed],
    )[:size]
    return Merit(
        families,
        members.astype(np.int32),
        np.log(shares).astype(np.float32),
        *map(_padded_logs, (edges, beginnings[members].T, following.T * shares)),
    )
