"""Products of a table of weights and a stack of spans, sparse and dense."""

from functools import partial
from typing import NamedTuple

import numpy as np
import torch
from einops import einsum, reduce
from torch import Tensor

from torchcky.backends.device.matrix import DenseBlock, Matrix
from torchcky.backends.device.transfer import Placement
from torchcky.backends.torch.semirings import finite, log_sum
from torchcky.grammar.cycles import Semiring

CACHED_SCORES = 1 << 17


def slabs(count: int, scores_each: int, device: torch.device) -> list[slice]:
    """Cuts an axis so that a CPU works within its cache. Any other device takes it whole."""
    step = max(CACHED_SCORES // scores_each if device.type == "cpu" else count, 1)
    return [slice(start, start + step) for start in range(0, count, step)]


class _Bucket(NamedTuple):
    rows: Tensor
    """[row]"""
    columns: Tensor
    """[row, entry]"""
    weights: Tensor
    """[row, entry, 1]"""


class SparseProduct:
    """Rows of similar size are padded into rectangles, which plain reductions sum.

    A scatter would take fewer calls, but on a GPU it adds in no fixed order.
    """

    def __init__(self, matrix: Matrix, semiring: Semiring, placement: Placement) -> None:
        sizes = matrix.sizes
        self._sum, self._row_count = partial(log_sum, semiring=semiring), len(sizes)
        self._buckets = []
        magnitudes = np.where(sizes > 0, np.frexp(sizes - 1)[1], -1)
        for magnitude in np.unique(magnitudes[sizes > 0]):
            rows = np.flatnonzero(magnitudes == magnitude)
            slots = np.arange(sizes[rows].max())
            present = slots < sizes[rows, None]
            entries = matrix.offsets[rows, None] + slots * present
            weights = np.where(present, matrix.weights[entries], -np.inf)[..., None]
            indices = placement.indices(rows), placement.indices(matrix.columns[entries])
            self._buckets.append(_Bucket(*indices, placement.scores(weights)))

    def __call__(self, values: Tensor) -> Tensor:
        """[row, span] from [column, span]."""
        span_count = values.shape[1]
        result = values.new_full((self._row_count, span_count), -np.inf)
        for rows, columns, weights in self._buckets:
            for slab in slabs(len(rows), columns.shape[1] * span_count, values.device):
                terms = values.index_select(0, columns[slab].flatten())
                terms = terms.view(*columns[slab].shape, -1).add_(weights[slab])
                sums = reduce(terms, "row entry span -> row span", self._sum)
                result.index_copy_(0, rows[slab], sums)
        return result


class DenseProduct:
    """A block of the inside sum as a matmul, at torch's precision for matmuls of its type."""

    def __init__(self, block: DenseBlock, placement: Placement) -> None:
        self.rows, self._columns = placement.together([block.rows, block.columns])
        scales = block.weights.max(axis=1, keepdims=True)
        self._scales = placement.scores(scales)
        self._weights = placement.scores(np.exp(block.weights - scales))

    def __call__(self, values: Tensor) -> Tensor:
        """[row of the block, span] from [column, span]."""
        values = values[self._columns]
        peak = finite(values.amax(0))
        totals = einsum(self._weights, torch.exp(values - peak), "row pair, pair span -> row span")
        return totals.log_() + peak + self._scales
