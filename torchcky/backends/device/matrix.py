"""Sparse matrices of log weights, as the host builds them."""

from dataclasses import dataclass

import numpy as np

from torchcky.grammar.arrays import Floats, Integers, group_by

_DENSE_ROWS = 8
_DENSE_ENTRIES = 2048
_DENSE_SPREAD = 50.0


@dataclass(frozen=True, eq=False)
class Matrix:
    """Row r owns the entries `offsets[r]:offsets[r + 1]`, in the order in which they win ties."""

    offsets: Integers
    columns: Integers
    weights: Floats

    @classmethod
    def from_entries(
        cls, rows: Integers, columns: Integers, weights: Floats | float, row_count: int
    ) -> "Matrix":
        order, offsets = group_by(rows, row_count)
        return cls(offsets, columns[order], np.broadcast_to(weights, order.shape)[order])

    @property
    def sizes(self) -> Integers:
        """[row]: its number of entries."""
        return np.diff(self.offsets)

    @property
    def rows(self) -> Integers:
        """[entry]: its row."""
        return np.repeat(np.arange(len(self.sizes)), self.sizes)

    def part(self, rows: slice) -> "Matrix":
        offsets = self.offsets[rows.start : rows.stop + 1]
        entries = slice(offsets[0], offsets[-1])
        return Matrix(offsets - offsets[0], self.columns[entries], self.weights[entries])

    def transposed(self, column_count: int) -> "Matrix":
        return Matrix.from_entries(self.columns, self.rows, self.weights, column_count)


@dataclass(frozen=True, eq=False)
class DenseBlock:
    rows: Integers
    columns: Integers
    weights: Floats
    """[row, column]"""


def split_dense(matrix: Matrix) -> tuple[Matrix, list[DenseBlock]]:
    """The sparse remainder of a matrix, and the blocks of rows that a matmul can sum.

    A matmul scales all its inputs by the largest, which loses those far below. That is harmless
    only if every row takes the largest too, at a weight not far below its others. So a block has no
    gaps, and the weights in each of its rows lie within `_DENSE_SPREAD` nats.
    """
    rows, sizes = matrix.rows, matrix.sizes
    order = np.lexsort((matrix.columns, rows))
    columns, weights = matrix.columns[order], matrix.weights[order]
    alike: dict[bytes, list[int]] = {}
    for row in np.flatnonzero(sizes >= _DENSE_ROWS).tolist():
        entries = slice(*matrix.offsets[row : row + 2])
        if weights[entries].min() > weights[entries].max() - _DENSE_SPREAD:
            alike.setdefault(columns[entries].tobytes(), []).append(row)
    blocks, sparse = [], np.ones(len(sizes), np.bool_)
    for members in map(np.array, alike.values()):
        if len(members) >= _DENSE_ROWS and sizes[members].sum() >= _DENSE_ENTRIES:
            grid = matrix.offsets[members, None] + np.arange(sizes[members[0]])
            blocks.append(DenseBlock(members, columns[grid[0]], weights[grid]))
            sparse[members] = False
    kept = sparse[rows]
    rest = Matrix.from_entries(rows[kept], matrix.columns[kept], matrix.weights[kept], len(sizes))
    return rest, blocks
