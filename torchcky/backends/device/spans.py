"""The span axis of a batch: every span of every sentence, with no padding.

Sentences go longest first. Tokens are numbered by position and then by sentence, so the tokens that
can end a span of some width are a suffix of them all. A cell is a width and such a last token.
Neighbouring cells then have neighbouring children at every split, whatever the mix of lengths.
"""

from collections.abc import Iterator
from functools import cached_property
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchcky.backends.device.transfer import Placement
from torchcky.grammar.arrays import Integers, expand_runs, offsets_of


class Window(NamedTuple):
    """Consecutive spans of one width."""

    width: int
    tokens: slice
    cells: slice

    @property
    def size(self) -> int:
        return self.tokens.stop - self.tokens.start


class Spans:
    """The sentences `members` of a batch, longest first. Making it is the batch's one upload."""

    def __init__(
        self, entries: Integers, lengths: Integers, members: Integers, placement: Placement
    ) -> None:
        """`entries` [sentence, position, any] and `lengths` [sentence] are the whole batch's."""
        self.placement = placement
        self.host_members = members
        self.host_lengths = lengths = lengths[members].astype(np.int64)
        self.longest = int(lengths[0])
        reaching = len(members) - np.bincount(lengths).cumsum()[:-1]
        self.reaching: list[int] = reaching.tolist()
        """[position]: how many sentences have a word there."""
        starts = offsets_of(reaching)
        self.token_count = int(starts[-1])
        ends = offsets_of(self.token_count - starts[:-1])
        self.cell_count = int(ends[-1])
        self._starts, self._bases = starts.tolist(), (ends - self.token_count).tolist()
        positions, sentences = expand_runs(np.zeros_like(reaching), reaching)
        words = entries[members[sentences], positions]
        uploaded = placement.together(
            [members, lengths, positions, sentences, starts, ends - self.token_count, words.ravel()]
        )
        self.members, self.lengths = uploaded[:2]
        """[sentence]"""
        self.positions, self.sentences = uploaded[2:4]
        """[token]"""
        self.starts = uploaded[4]
        """[position]: the token of the first sentence there."""
        self.bases = uploaded[5]
        """[width]: a span's cell, less its last token."""
        self.entries = uploaded[6].view(words.shape)
        """[token, any]"""

    def windows(self, width: int, capacity: int) -> Iterator[Window]:
        """The spans of one width, at most `capacity` at a time."""
        base = self._bases[width]
        for start in range(self._starts[width - 1], self.token_count, capacity):
            stop = min(start + capacity, self.token_count)
            yield Window(width, slice(start, stop), slice(base + start, base + stop))

    def cell(self, sentence: Tensor, last: Tensor, width: Tensor) -> Tensor:
        return self.bases[width] + self.starts[last] + sentence

    def children(self, window: Window, splits: range) -> tuple[Tensor, Tensor]:
        """The left and the right cells [split, span]. A split is the left child's width."""
        left = self.placement.arange(splits.start, splits.stop)[:, None]
        right = window.width - left
        sentence, last = self.sentences[window.tokens], self.positions[window.tokens]
        return self.cell(sentence, last - right, left), self.cell(sentence, last, right)

    @cached_property
    def roots(self) -> Tensor:
        """[sentence]: the cell over all its words."""
        return self.cell(self.sentences[: len(self.lengths)], self.lengths - 1, self.lengths)

    @cached_property
    def coordinates(self) -> tuple[Tensor, Tensor, Tensor]:
        """[cell]: its sentence, first word and last word."""
        cells = self.placement.arange(0, self.cell_count)
        widths = torch.searchsorted(self.bases + self.token_count, cells, right=True)
        tokens = cells - self.bases[widths]
        return self.sentences[tokens], self.positions[tokens] - widths + 1, self.positions[tokens]

    def sum_by_sentence(self, values: Tensor) -> Tensor:
        """[any, sentence] from [any, token], always added in the same order."""
        totals = values[:, : len(self.lengths)].clone()
        for start, count in zip(self._starts[1:], self.reaching[1:], strict=False):
            totals[:, :count] += values[:, start : start + count]
        return totals
