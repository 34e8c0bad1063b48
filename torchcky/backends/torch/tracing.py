"""Finds the best trees in a Viterbi chart, which has no back-pointers."""

import numpy as np
import torch
from torch import Tensor

from torchcky.backends.device.matrix import Matrix
from torchcky.backends.device.spans import Spans
from torchcky.backends.device.tables import Tables
from torchcky.backends.device.transfer import Placement
from torchcky.backends.device.trees import NO_LINK
from torchcky.backends.torch.semirings import take


class _Choices:
    """The entries of a matrix, to be compared a row at a time."""

    def __init__(self, matrix: Matrix, placement: Placement) -> None:
        # A spare entry keeps every index in range in an empty row, where only a failed parse goes.
        self.columns = placement.indices(np.append(matrix.columns, 0))
        self.weights = placement.scores(np.append(matrix.weights, -np.inf))
        self._firsts = placement.indices(matrix.offsets[:-1])
        self._lasts = placement.indices(np.maximum(matrix.offsets[1:] - 1, matrix.offsets[:-1]))
        self._slots = placement.arange(0, int(matrix.sizes.max(initial=1)))

    def entries(self, rows: Tensor) -> Tensor:
        """[node, slot]. Repeats of the last entry pad a row: the first of equals always wins."""
        return torch.minimum(self._firsts[rows, None] + self._slots, self._lasts[rows, None])


class Tracer:
    """Each step expands the next binary node of every sentence's tree, in preorder."""

    def __init__(self, tables: Tables, placement: Placement) -> None:
        self._tables, self._placement = tables, placement
        self._rules = _Choices(tables.rules, placement)
        self._links = _Choices(tables.links, placement)
        rules, rows = tables.rules, tables.rules.rows
        self._children = placement.indices(np.append(tables.pairs[rules.columns], [[0, 0]], 0).T)
        """[side, entry]"""
        # Only the third group of pairs has a choice of splits. Each row's first rule joins them, so
        # that a row with any rules has some. Columns are a rule's slots in its row.
        slots = np.arange(len(rows)) - rules.offsets[rows]
        wide = (rules.columns >= tables.pair_groups[2].start) | (slots == 0)
        matrix = Matrix.from_entries(rows[wide], slots[wide], 0.0, len(rules.sizes))
        self._wide_rules = _Choices(matrix, placement)

    def __call__(self, chart: Tensor, spans: Spans) -> Tensor:
        sentences = self._placement.arange(0, len(spans.lengths))
        places = self._placement.arange(0, 2 * spans.longest - 1)
        rows = sentences.new_full((len(sentences), len(places)), self._tables.start_row)
        reaches, widths = torch.ones_like(rows), torch.ones_like(rows)
        reaches[:, 0] = widths[:, 0] = spans.lengths
        place = torch.full_like(sentences, -1)
        for step, count in enumerate(spans.reaching[2:]):
            sentence = sentences[:count]
            unexpanded = (widths[:count] > 1) & (places > place[:count, None])
            place = unexpanded.int().argmax(1)
            row, reach, width = (field[sentence, place] for field in (rows, reaches, widths))
            foot, _ = self._descend(chart, row, spans.cell(sentence, reach, width))
            splits = torch.minimum(places[1 : spans.longest - step], width[:, None] - 1)
            children, split = self._best_rule(chart, spans, foot, reach, width, splits)
            child_places = sentence[:, None], torch.stack([place + 1, place + 2 * split], 1)
            rows[child_places] = children
            reaches[child_places] = torch.stack([reach, reach - split], 1)
            widths[child_places] = torch.stack([split, width - split], 1)
        cells = spans.cell(sentences[:, None], reaches, widths)
        _, links = self._descend(chart, rows.flatten(), cells.flatten())
        fields = [rows, reaches, widths, *[link.view_as(rows) for link in links]]
        return torch.stack(fields, 2).int()

    def _descend(self, chart: Tensor, rows: Tensor, cells: Tensor) -> tuple[Tensor, list[Tensor]]:
        """The rows [node] of the first layer that the best links lead to, and those links."""
        links, taken = self._links, []
        for _ in self._tables.layers[1:]:
            entries = links.entries(rows)
            scores = chart[links.columns[entries], cells[:, None]] + links.weights[entries]
            best = entries[:, 0] + scores.argmax(1)
            arrived = rows < self._tables.layers[0].stop
            taken.append(best.masked_fill(arrived, NO_LINK))
            rows = torch.where(arrived, rows, links.columns[best])
        return rows, taken

    def _best_rule(
        self, chart: Tensor, spans: Spans, row: Tensor, reach: Tensor, width: Tensor, splits: Tensor
    ) -> tuple[Tensor, Tensor]:
        """The children's rows [sentence, 2], and which of `splits` [sentence, any] parts them."""
        sentence, reach, width = spans.sentences[: len(row)], reach[:, None], width[:, None]
        lefts = spans.cell(sentence[:, None], reach, splits)
        rights = spans.cell(sentence[:, None], reach - splits, width - splits)

        def join(entries: Tensor, left_cells: Tensor, right_cells: Tensor) -> Tensor:
            left_rows, right_rows = (
                take(side, entries) * chart.shape[1] for side in self._children
            )
            return take(chart, left_rows + left_cells).add_(take(chart, right_rows + right_cells))

        # Scores are added in the order of the fill, so that they round the same way.
        entries = self._rules.entries(row)
        early = take(self._rules.columns, entries) < self._tables.pair_groups[0].stop
        only_cells = (torch.where(early, cells[:, :1], cells[:, -1:]) for cells in (lefts, rights))
        joined = join(entries, *only_cells)
        slots = take(self._wide_rules.columns, self._wide_rules.entries(row))
        terms = join(entries.gather(1, slots)[..., None], lefts[:, None], rights[:, None])
        joined.scatter_(1, slots, terms.amax(2))
        joined += take(self._rules.weights, entries)
        best = entries.gather(1, joined.argmax(1, keepdim=True))
        return self._children[:, best[:, 0]].T, join(best, lefts, rights).argmax(1) + 1
