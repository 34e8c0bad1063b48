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

from torchcky.grammar.arrays import Floats, Integers, group_by, sums_by
from torchcky.grammar.frequencies import frequencies
from torchcky.grammar.grammar import CHILD, LEFT, PARENT, RIGHT, Grammar
from torchcky.jit.compiling import lean_kernel
from torchcky.jit.vectors import LANES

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


class _Links(NamedTuple):
    """The binary rules and then the unary ones, whose one child is both first and last."""

    parents: Integers
    firsts: Integers
    lasts: Integers
    chances: Floats
    """Given the parent."""
    uses: Floats
    """Expected counts."""


def _left_edges(links: _Links, families: Integers, counts: Floats, corner_count: int) -> Floats:
    """[family, corner], from the expected `counts` [family] of the heads."""
    size, parents, firsts = len(counts), families[links.parents], families[links.firsts]
    pairs, groups = np.unique(parents.astype(np.int64) * size + firsts, return_inverse=True)
    above, below = np.divmod(pairs, size)
    uses = sums_by(groups, links.uses, len(pairs))
    chances = uses / np.maximum(counts, sums_by(above, uses, size))[above]
    return _spread(np.eye(size, corner_count), above, below, chances)


def _beginnings(links: _Links, grammar: Grammar) -> Floats:
    """[symbol, tag + 1]"""
    tags = grammar.lexicon.tags
    seeds = np.zeros((len(grammar.symbols), len(tags) + 1))
    seeds[tags, np.arange(len(tags))] = 1
    return _spread(seeds, links.parents, links.firsts, links.chances)


def _followers(links: _Links, grammar: Grammar, counts: Floats, beginnings: Floats) -> Floats:
    """[symbol, tag + 1]: after a left child its sibling begins; a last one ends with its parent."""
    size, binary = len(counts), slice(len(grammar.binary))
    children = np.append(links.firsts[binary], links.lasts)
    uses = np.append(links.uses[binary], links.uses)
    roles = np.maximum(sums_by(children, uses, size) + (np.arange(size) == grammar.start), counts)
    # The second half of the table is fixed.
    seeds = np.concatenate([np.zeros_like(beginnings), beginnings])
    seeds[grammar.start, -1] = 1 / roles[grammar.start]
    sources = np.append(size + links.lasts[binary], links.parents)
    return _spread(seeds, children, sources, uses / roles[children])[:size]


def make_merit(grammar: Grammar) -> Merit | None:
    """None if the tables would be too large."""
    size, (counts, binary, unary) = len(grammar.symbols), frequencies(grammar)
    parents, firsts = np.concatenate([grammar.binary[:, [PARENT, LEFT]], grammar.unary]).T
    lasts = np.append(grammar.binary[:, RIGHT], grammar.unary[:, CHILD])
    chances = np.append(binary, unary)
    links = _Links(parents, firsts, lasts, chances, counts[parents] * chances)

    head_of = _heads(grammar)
    to_heads = _Links._make(column[head_of[firsts] == firsts] for column in links)
    corners = np.unique(to_heads.firsts)
    heads = np.append(corners, np.setdiff1d(head_of, corners)).astype(np.int32)
    if max(len(heads) * len(corners), size * len(grammar.lexicon.tags)) > _MOST_ENTRIES:
        return None
    families = np.zeros(size, np.int32)
    families[heads] = np.arange(len(heads))
    families, shares = families[head_of], counts / counts[head_of]

    edges = _left_edges(to_heads, families, counts[heads], len(corners))
    beginnings = _beginnings(links, grammar)
    boundaries = _followers(links, grammar, counts, beginnings).T * shares
    return Merit(
        families=families,
        heads=heads,
        shares=np.log(shares).astype(np.float32),
        corners=_padded_logs(edges),
        beginnings=_padded_logs(beginnings[heads].T),
        boundaries=_padded_logs(boundaries),
    )
