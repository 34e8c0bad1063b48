"""The small products of `DensePCFG`'s passes, for float32 on a CPU.

A span has a few dozen symbols and splits. Torch spends longer on setting such products up, and on
copying children into place for them, than on the arithmetic. The large products stay with torch.

A row's last vector ends with the row, and so may overlap the one before it.
"""

from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchcky.distributions.pcfg.contraction import Features, Splits
from torchcky.distributions.pcfg.dense.rules import DenseContraction
from torchcky.grammar.arrays import Floats
from torchcky.jit.compiling import inline, lean_kernel, step
from torchcky.jit.functions import without_overlap
from torchcky.jit.vectors import LANES, load, multiply_add, peek, poke, splat, store, total

_BEFORE_PHRASE, _AFTER_PHRASE = range(2)
"""The order of the square blocks among a word's features."""


class CpuContraction(DenseContraction):
    """For at least a vector of nonterminals. Float64 goes to the torch operations."""

    def _join_phrases(self, splits: Splits, left: Features, right: Features, out: Tensor) -> None:
        if out.dtype != torch.float32:
            super()._join_phrases(splits, left, right, out)
            return
        scratch = np.empty((splits.width, self.nonterminals), np.float32)
        _join(splits.factors.numpy(), _arrays(left), _arrays(right), out.numpy(), scratch)

    def _spread_phrases(
        self, splits: Splits, to_pairs: Tensor, features: Features, to: Features
    ) -> None:
        if to_pairs.dtype != torch.float32:
            super()._spread_phrases(splits, to_pairs, features, to)
            return
        scratch = np.empty((2, splits.width, self.nonterminals), np.float32)
        _spread(splits.factors.numpy(), to_pairs.numpy(), _arrays(features), _arrays(to), *scratch)


class _Features(NamedTuple):
    words: Floats
    phrases: Floats


def _arrays(features: Features) -> _Features:
    return _Features(features.words.numpy(), features.phrases.numpy())


class _Matrix(NamedTuple):
    """A matrix or a row that lies somewhere in an array."""

    array: Floats
    start: Any
    row_step: Any
    column_step: Any


@inline
def _at(array: Floats, start: int, row_step: int) -> _Matrix:
    return _Matrix(array, start, row_step, np.int64(1))


@inline
def _phrase(features: _Features, row: int, first: int, last: int) -> _Matrix:
    """A cell. Further rows are the cells that end with the same word."""
    _, size, _, count = features.phrases.shape
    return _at(features.phrases, ((row * size + first) * size + last) * count, size * count)


@inline
def _word(features: _Features, row: int, position: int, block: int) -> _Matrix:
    """[parent, other child]"""
    (_, size, length), count = features.words.shape, features.phrases.shape[3]
    return _at(features.words, (row * size + position) * length + block * count * count, count)


@step
def _multiply(left: _Matrix, right: _Matrix, shape: tuple[int, int, int], out: _Matrix) -> None:
    """`shape` is (rows, inner, columns)."""
    rows, inner, columns = shape
    for row in range(0, rows, 2):
        # Two rows at a time share their loads and hide each other's latency.
        other = min(row + 1, rows - 1)
        for column in range(0, columns, LANES):
            place = min(column, columns - LANES)
            first = second = splat(out.array, 0)
            for index in range(inner):
                vector = load(right.array, right.start + index * right.row_step + place)
                entry = left.start + index * left.column_step
                first = multiply_add(vector, peek(left.array, entry + row * left.row_step), first)
                second = multiply_add(
                    vector, peek(left.array, entry + other * left.row_step), second
                )
            store(out.array, out.start + row * out.row_step + place, first)
            store(out.array, out.start + other * out.row_step + place, second)


@inline
def _add_dots(square: _Matrix, vector: _Matrix, factor: float, out: _Matrix) -> None:
    """Adds `factor` times a square matrix times a vector."""
    last = square.row_step - LANES
    tail = without_overlap(load(vector.array, vector.start + last), square.row_step)
    for row in range(square.row_step):
        start, place = square.start + row * square.row_step, out.start + row
        sums = load(square.array, start + last) * tail
        for column in range(0, last, LANES):
            entries = load(square.array, start + column)
            sums = multiply_add(entries, load(vector.array, vector.start + column), sums)
        poke(out.array, place, peek(out.array, place) + factor * total(sums))


@inline
def _add_row(source: _Matrix, count: int, factor: float, out: Floats, start: int) -> None:
    last = count - LANES
    tail = multiply_add(load(source.array, source.start + last), factor, load(out, start + last))
    for column in range(0, last, LANES):
        entries = load(source.array, source.start + column)
        store(out, start + column, multiply_add(entries, factor, load(out, start + column)))
    store(out, start + last, tail)


@inline
def _scale_lefts(features: _Features, factors: Floats, row: int, first: int, out: Floats) -> None:
    """[split - 1, symbol]: left children with a phrase beside them, times their factors."""
    count = out.shape[1]
    for split in range(1, factors.shape[2] - 1):
        left, factor = _phrase(features, row, first, first + split), factors[row, first, split]
        for column in range(0, count, LANES):
            place = min(column, count - LANES)
            store(out, (split - 1) * count + place, load(left.array, left.start + place) * factor)


@lean_kernel
def _join(factors: Floats, left: _Features, right: _Features, pairs: Floats, lefts: Floats) -> None:
    """`lefts` is scratch."""
    (rows, spans, splits), count = factors.shape, lefts.shape[1]
    transposed = _Matrix(lefts, np.int64(0), np.int64(1), count)
    for row in range(rows):
        for first in range(spans):
            last, start = first + splits, (row * spans + first) * pairs.shape[2]
            _scale_lefts(left, factors, row, first, lefts)
            rights = _phrase(right, row, first + 2, last)
            _multiply(transposed, rights, (count, splits - 2, count), _at(pairs, start, count))
            parents = _at(pairs, start + count * count, count)
            pairs[row, first, count * count :] = 0
            rules, rest = (
                _word(left, row, first, _BEFORE_PHRASE),
                _phrase(right, row, first + 1, last),
            )
            _add_dots(rules, rest, factors[row, first, 0], parents)
            rules, rest = (
                _word(right, row, last, _AFTER_PHRASE),
                _phrase(left, row, first, last - 1),
            )
            _add_dots(rules, rest, factors[row, first, splits - 1], parents)


@lean_kernel
def _spread(
    factors: Floats,
    to_pairs: Floats,
    features: _Features,
    to: _Features,
    lefts: Floats,
    found: Floats,
) -> None:
    """`lefts` and `found` are scratch."""
    (rows, spans, splits), count = factors.shape, lefts.shape[1]
    scaled, products = _at(lefts, 0, count), _at(found, 0, count)
    for row in range(rows):
        for first in range(spans):
            last, start = first + splits, (row * spans + first) * to_pairs.shape[2]
            to_phrases = _at(to_pairs, start, count)
            _scale_lefts(features, factors, row, first, lefts)
            _multiply(scaled, to_phrases, (splits - 2, count, count), products)
            for split in range(1, splits - 1):
                right = _phrase(features, row, first + split + 1, last)
                product = _at(found, (split - 1) * count, count)
                _add_row(product, count, np.float32(1), to.phrases, right.start)
                to_left = _phrase(to, row, first, first + split)
                _add_dots(to_phrases, right, factors[row, first, split], to_left)
            to_parents = _at(to_pairs, start + count * count, count)
            before = (
                _word(features, row, first, _BEFORE_PHRASE),
                _phrase(features, row, first + 1, last),
            )
            _spread_word(to_parents, factors[row, first, 0], *before, to, products)
            after = (
                _word(features, row, last, _AFTER_PHRASE),
                _phrase(features, row, first, last - 1),
            )
            _spread_word(to_parents, factors[row, first, splits - 1], *after, to, products)


@step
def _spread_word(
    to_parents: _Matrix,
    factor: float,
    word: _Matrix,
    phrase: _Matrix,
    to: _Features,
    scratch: _Matrix,
) -> None:
    """For the split between a word and a phrase, whose gradients lie where they do, but in `to`."""
    count = word.row_step
    _multiply(to_parents, word, (1, count, count), scratch)
    _add_row(scratch, count, factor, to.phrases, phrase.start)
    for parent in range(count):
        share = factor * peek(to_parents.array, to_parents.start + parent)
        _add_row(phrase, count, share, to.words, word.start + parent * count)
