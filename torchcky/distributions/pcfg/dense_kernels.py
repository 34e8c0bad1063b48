"""The small products of `DensePCFG`'s passes, for float32 on a CPU.

A span has a few dozen symbols and splits. Torch spends longer on setting such products up, and on
copying children into place for them, than on the arithmetic. The large products stay with torch.

A row's last vector ends with the row, and so may overlap the one before it. `lefts` and `found`
are scratch, [split, symbol].
"""

import numpy as np

from torchcky.grammar.arrays import Floats
from torchcky.jit.compiling import inline, lean_kernel, step
from torchcky.jit.functions import without_overlap
from torchcky.jit.vectors import (
    LANES,
    load,
    multiply_add,
    peek,
    poke,
    splat,
    store,
    total,
)

Matrix = tuple[Floats, int, int, int]
"""An array, where the matrix starts in it, and the steps between its rows and its columns."""


@step
def _multiply(
    left: Matrix, right: Matrix, shape: tuple[int, int, int], out: Floats, start: int
) -> None:
    """Writes [row, column] from `start` on. `shape` is (rows, inner, columns)."""
    (lefts, left_start, left_row, left_inner), (rights, right_start, right_inner, _) = left, right
    rows, inner, columns = shape
    for row in range(0, rows, 2):
        # Two rows at a time share their loads and hide each other's latency.
        other = min(row + 1, rows - 1)
        for column in range(0, columns, LANES):
            place = min(column, columns - LANES)
            first = second = splat(out, 0)
            for index in range(inner):
                vector = load(rights, right_start + index * right_inner + place)
                offset = left_start + index * left_inner
                first = multiply_add(vector, peek(lefts, offset + row * left_row), first)
                second = multiply_add(vector, peek(lefts, offset + other * left_row), second)
            store(out, start + row * columns + place, first)
            store(out, start + other * columns + place, second)


@inline
def _add_dots(
    matrix: Matrix, source: Floats, start: int, count: int, factor: float, out: Floats, place: int
) -> None:
    """Adds `factor` times a square matrix times the vector at `start` in `source`."""
    array, offset, stride, _ = matrix
    last = count - LANES
    tail = without_overlap(load(source, start + last), count)
    for row in range(count):
        sums = load(array, offset + row * stride + last) * tail
        for column in range(0, last, LANES):
            entries = load(array, offset + row * stride + column)
            sums = multiply_add(entries, load(source, start + column), sums)
        poke(out, place + row, peek(out, place + row) + factor * total(sums))


@inline
def _cell(chart: Floats, row: int, first: int, last: int) -> int:
    _, size, _, count = chart.shape
    return ((row * size + first) * size + last) * count


@inline
def _rules_of_word(rules: Floats, row: int, position: int) -> Matrix:
    _, size, parents, children = rules.shape
    return rules, (row * size + position) * parents * children, children, 1


@step
def _pair_phrases(
    chart: Floats, factors: Floats, row: int, first: int, lefts: Floats, pairs: Floats
) -> None:
    """Sums pairs of phrases over a span's splits, and leaves the scaled left ones in `lefts`."""
    (_, size, _, count), (_, spans, splits) = chart.shape, factors.shape
    for split in range(1, splits - 1):
        left, factor = _cell(chart, row, first, first + split), factors[row, first, split]
        for column in range(0, count, LANES):
            place = min(column, count - LANES)
            store(lefts, (split - 1) * count + place, load(chart, left + place) * factor)
    rights = chart, _cell(chart, row, first + 2, first + splits), size * count, 1
    start = (row * spans + first) * count * count
    _multiply((lefts, 0, 1, count), rights, (count, splits - 2, count), pairs, start)


@lean_kernel
def join(
    chart: Floats,
    as_left: Floats,
    as_right: Floats,
    factors: Floats,
    pairs: Floats,
    sums: Floats,
    lefts: Floats,
) -> None:
    """For a width from 3: fills `pairs`, and adds the splits beside a word to `sums`."""
    (rows, spans, splits), count = factors.shape, chart.shape[3]
    for row in range(rows):
        for first in range(spans):
            last, place = first + splits, (row * spans + first) * count
            _pair_phrases(chart, factors, row, first, lefts, pairs)
            rules, rest = _rules_of_word(as_left, row, first), _cell(chart, row, first + 1, last)
            _add_dots(rules, chart, rest, count, factors[row, first, 0], sums, place)
            rules, rest = _rules_of_word(as_right, row, last), _cell(chart, row, first, last - 1)
            _add_dots(rules, chart, rest, count, factors[row, first, splits - 1], sums, place)


@inline
def _add_row(
    source: Floats, start: int, count: int, factor: float, out: Floats, place: int
) -> None:
    for index in range(count):
        poke(out, place + index, peek(out, place + index) + factor * peek(source, start + index))


@lean_kernel
def split(
    chart: Floats,
    as_left: Floats,
    as_right: Floats,
    factors: Floats,
    to_sums: Floats,
    to_pairs: Floats,
    pairs: Floats,
    to_chart: Floats,
    lefts: Floats,
    found: Floats,
) -> None:
    """The reverse of `join`: adds to the gradient `to_chart`, and fills `pairs` again."""
    (rows, spans, splits), count = factors.shape, chart.shape[3]
    for row in range(rows):
        for first in range(spans):
            last, place = first + splits, (row * spans + first) * count
            _pair_phrases(chart, factors, row, first, lefts, pairs)
            to_pair, to_sum = (to_pairs, place * count, count, 1), (to_sums, place, count, 1)
            _multiply((lefts, 0, count, 1), to_pair, (splits - 2, count, count), found, 0)
            for inner in range(1, splits - 1):
                left = _cell(chart, row, first, first + inner)
                right = _cell(chart, row, first + inner + 1, last)
                _add_row(found, (inner - 1) * count, count, np.float32(1), to_chart, right)
                _add_dots(to_pair, chart, right, count, factors[row, first, inner], to_chart, left)
            _multiply(to_sum, _rules_of_word(as_left, row, first), (1, count, count), found, 0)
            rest = _cell(chart, row, first + 1, last)
            _add_row(found, 0, count, factors[row, first, 0], to_chart, rest)
            _multiply(to_sum, _rules_of_word(as_right, row, last), (1, count, count), found, 0)
            rest = _cell(chart, row, first, last - 1)
            _add_row(found, 0, count, factors[row, first, splits - 1], to_chart, rest)
