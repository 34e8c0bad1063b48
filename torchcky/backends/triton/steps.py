"""The steps of the torch backend, each as one launch or two."""

from collections.abc import Callable
from functools import cached_property
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchcky.backends.device.inputs import Bounds, Gates
from torchcky.backends.device.matrix import Matrix
from torchcky.backends.device.spans import Spans, Window
from torchcky.backends.device.tables import Tables
from torchcky.backends.device.trees import LINKS
from torchcky.backends.torch.semirings import Inside
from torchcky.backends.torch.steps import Product, Steps
from torchcky.backends.triton import fill_kernels, outside_kernels, trace_kernel
from torchcky.backends.triton.launching import blocks, launch
from torchcky.grammar.arrays import offsets_of

_SYMBOLS_PER_ATOMIC = 256


class Tiles(NamedTuple):
    """Powers of two. Four warps of 32 or 64 divide the spans, so no reduction leaves a thread."""

    spans: int = 256
    rows: int = 4
    sparse_rows: int = 2
    """For kernels in which each row goes through its own entries ..."""
    entries: int = 4
    """... this many at a time."""
    traced_entries: int = 64
    traced_splits: int = 4


class _DeviceMatrix(NamedTuple):
    order: Tensor
    """Longest rows first, so that a tile's rows end together and none starts late to run long."""
    offsets: Tensor
    columns: Tensor
    weights: Tensor


class _Side(NamedTuple):
    """The pairs of each left child, or of each right child, as the kernel takes them."""

    rows: Tensor
    firsts: Tensor
    sizes: Tensor
    """[case, child]: how many of its pairs can apply, by whether it and its sibling are wide."""
    pairs: Tensor
    siblings: Tensor


class TritonSteps(Steps):
    tiles = Tiles()

    def work_per_span(self, width: int) -> int:
        # Dense blocks and the counts of labelled spans go through torch, which needs temporaries.
        pair_buffers = 5 if self.dense_rules else 2
        return pair_buffers * len(self.tables.pairs) + 3 * self.tables.row_count

    @staticmethod
    def work_per_token(tables: Tables) -> int:
        return 4 * (LINKS + len(tables.layers))

    def prepare(self, matrix: Matrix) -> _DeviceMatrix:
        indices = np.argsort(-matrix.sizes, kind="stable"), matrix.offsets, matrix.columns
        order, offsets, columns = self.placement.together(indices)
        return _DeviceMatrix(order, offsets, columns, self.placement.scores(matrix.weights))

    def join(self, chart: Tensor, spans: Spans, window: Window) -> Tensor:
        pairs, tiles = chart.new_empty((len(self.tables.pairs), window.size)), self.tiles
        left_words, right_words, _ = self.tables.pair_groups
        launch(
            fill_kernels.join_pairs, self._grid(len(pairs), tiles.rows, window.size),
            chart, spans.cell_count, self._children, left_words.stop, right_words.stop, len(pairs),
            spans.sentences, spans.reaches, spans.starts, spans.bases, *_extent(window), pairs,
            summing=self._summing, tile_rows=tiles.rows, tile_spans=tiles.spans,
        )  # fmt: skip
        return pairs

    def multiply(
        self,
        product: Product,
        source: Tensor,
        target: Tensor,
        gates: Gates | None = None,
        accumulate: bool = False,
    ) -> None:
        (row_count, span_count), tiles = target.shape, self.tiles
        # Unread stand-ins of the right types keep this one compiled kernel.
        scores, of_rows = gates or Gates(source, product.order)
        launch(
            fill_kernels.multiply, self._grid(row_count, tiles.sparse_rows, span_count),
            *product, row_count, source, source.stride(0), target, target.stride(0),
            scores, scores.stride(0), of_rows, int(gates is not None), span_count, int(accumulate),
            summing=self._summing, tile_rows=tiles.sparse_rows, tile_entries=tiles.entries,
            tile_spans=tiles.spans,
        )  # fmt: skip

    def prune(self, chart: Tensor, spans: Spans, window: Window, bounds: Bounds) -> None:
        floors, before, after, context = bounds
        launch(
            fill_kernels.prune, self._grid(len(before), self.tiles.rows, window.size),
            chart[:, window.cells], spans.cell_count, self.symbol_rows, len(before),
            spans.sentences, spans.positions, spans.reaches, spans.starts, *_extent(window),
            floors, before, after, spans.token_count,
            *((floors, 0) if context is None else (context, context.shape[2])),
            tile_rows=self.tiles.rows, tile_spans=self.tiles.spans,
        )  # fmt: skip

    def count_edges(self, chart: Tensor, window: Window, edges: Tensor) -> None:
        launch(
            fill_kernels.count_edges,
            self._grid(len(self.symbol_rows), _SYMBOLS_PER_ATOMIC, window.size),
            chart[:, window.cells], chart.stride(0), self.symbol_rows, len(self.symbol_rows),
            window.size, _SYMBOLS_PER_ATOMIC, edges,
            tile_rows=self.tiles.rows, tile_spans=self.tiles.spans,
        )  # fmt: skip

    def spread(
        self, pairs: Tensor, chart: Tensor, outside: Tensor, spans: Spans, window: Window
    ) -> None:
        tiles = self.tiles
        for to_right, side in enumerate(self._pairs_by_child):
            grid = *self._grid(len(side.rows), tiles.sparse_rows, window.size), window.width - 1
            launch(
                outside_kernels.spread, grid,
                side.rows, side.firsts, side.sizes, len(side.rows), side.pairs, side.siblings,
                to_right, pairs, chart, outside, spans.cell_count,
                spans.sentences, spans.reaches, spans.starts, spans.bases, *_extent(window),
                tile_rows=tiles.sparse_rows, tile_entries=tiles.entries, tile_spans=tiles.spans,
            )  # fmt: skip

    def count_uses(
        self, uses: tuple[Tensor, Tensor, Tensor], outside: Tensor, inside: Tensor, counts: Tensor
    ) -> None:
        use_count, span_count = counts.shape
        launch(
            outside_kernels.count_uses, self._grid(use_count, self.tiles.rows, span_count),
            *uses, use_count, outside, outside.stride(0), inside, inside.stride(0),
            counts, counts.stride(0), span_count,
            tile_rows=self.tiles.rows, tile_spans=self.tiles.spans,
        )  # fmt: skip

    @cached_property
    def trace(self) -> Callable[[Tensor, Spans], Tensor]:
        tables, tiles, children = self.tables, self.tiles, self._children
        rules, links = self.prepare(tables.rules)[1:], self.prepare(tables.links)[1:]

        def trace(chart: Tensor, spans: Spans) -> Tensor:
            shape = len(spans.lengths), 2 * spans.longest - 1, LINKS + len(tables.layers) - 1
            trees = chart.new_empty(shape, dtype=torch.int32)
            launch(
                trace_kernel.trace, shape[:1],
                chart, spans.cell_count, tables.start_row, spans.lengths, spans.starts, spans.bases,
                *rules, children, *links, trees, *shape[1:],
                tile_entries=tiles.traced_entries, tile_splits=tiles.traced_splits,
            )  # fmt: skip
            return trees

        return trace

    @property
    def _summing(self) -> bool:
        return isinstance(self.semiring, Inside)

    def _grid(self, row_count: int, tile_rows: int, span_count: int) -> tuple[int, int]:
        return blocks(row_count, tile_rows), blocks(span_count, self.tiles.spans)

    @cached_property
    def _children(self) -> Tensor:
        return self.placement.indices(self.tables.pairs)

    @cached_property
    def _pairs_by_child(self) -> list[_Side]:
        phrasal, sides = self.tables.phrasal, []
        for children, siblings in (self.tables.pairs.T, self.tables.pairs.T[::-1]):
            rows, places, sizes = np.unique(children, return_inverse=True, return_counts=True)
            # A child's pairs with a phrasal sibling come first: only they go with a wide one.
            pairs = np.lexsort((~phrasal[siblings], places))
            wide = np.bincount(places[phrasal[siblings]], minlength=len(rows))
            cases = np.stack([sizes, wide, sizes * phrasal[rows], wide * phrasal[rows]])
            order = np.lexsort((-sizes, -cases[3]))
            firsts = offsets_of(sizes)[order]
            arrays = rows[order], firsts, cases[:, order].ravel(), pairs, siblings[pairs]
            sides.append(_Side(*self.placement.together(arrays)))
        return sides


def _extent(window: Window) -> tuple[int, int, int]:
    return window.width, window.tokens.start, window.size
