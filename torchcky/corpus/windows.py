"""Cutting input into windows: the runs of lines that are sorted, parsed and written together.

Large windows fill the kernels' batches, but a caller who waits for a reply must get it at once. So
a window closes when it is full, or when the input pauses. In running text, each sentence is
taken as a line.
"""

import time
from bisect import bisect_left
from collections.abc import Iterator, Sequence
from itertools import accumulate
from typing import NamedTuple

from torchcky.corpus.prefetch import Prefetch
from torchcky.errors import InputError
from torchcky.files.reading import (
    Source,
    blocks_of,
    is_regular_file,
    name_of,
    read_chunks,
    read_pieces,
)

MAX_SENTENCE = 1 << 20
"""Characters in a line that is still parsed."""
WINDOW_LINES = 4096
WINDOW_CHARACTERS = 1 << 20
FIRST_WINDOW_LINES = 128

_BLOCKS_AHEAD = 24
_PAUSE_SECONDS = 0.002
_GATHERING_SECONDS = 0.05

Lines = list[str | None]
"""None stands for a line over `MAX_SENTENCE`."""


class Place(NamedTuple):
    """Where a sentence of running text starts."""

    line: int
    character: int


class Window(NamedTuple):
    first_line: int
    """Counted from 1."""
    lines: Lines
    places: list[Place]
    """Empty unless the lines are sentences of running text."""

    def line_numbers(self) -> Sequence[int]:
        numbers = range(self.first_line, self.first_line + len(self.lines))
        return [place.line for place in self.places] or numbers


class _Block(NamedTuple):
    lines: Lines
    places: list[Place]


def _lines(path: Source, encoding: str | None) -> Iterator[_Block]:
    for lines in blocks_of(read_chunks(path), encoding, name_of(path), MAX_SENTENCE):
        yield _Block(lines, [])


def _sentences(path: Source, encoding: str | None) -> Iterator[_Block]:
    from torchcky.text.sentences import split_pieces

    for sentences in split_pieces(read_pieces(path, encoding)):
        places = [Place(sentence.line, sentence.start) for sentence in sentences]
        yield _Block([sentence.text for sentence in sentences], places)


class Input:
    """The lines of one input, to be taken in order."""

    def __init__(self, path: Source, encoding: str | None, running_text: bool = False) -> None:
        self._blocks = (_sentences if running_text else _lines)(path, encoding)
        if not is_regular_file(path):
            self._blocks = Prefetch(self._blocks, lambda: _BLOCKS_AHEAD)
        self._held: Lines = []
        self._held_places: list[Place] = []
        self._held_characters = self._taken = 0
        self._ended = False
        self._error: InputError | None = None

    def take(self, most: int) -> Window:
        """Up to `most` lines, and no fewer than one unless the input has ended."""
        self._gather(most)
        if self._error and not self._held:
            raise self._error
        sizes = [0, *accumulate(len(line or "") for line in self._held[:most])]
        count = min(bisect_left(sizes, WINDOW_CHARACTERS), len(sizes) - 1)
        window = Window(self._taken + 1, self._held[:count], self._held_places[:count])
        del self._held[:count], self._held_places[:count]
        self._held_characters -= sizes[count]
        self._taken += count
        return window

    def windows(self, most: int = WINDOW_LINES, watched: bool = False) -> Iterator[Window]:
        """The remaining lines. The first windows are small, so that results soon show.

        An input that fits in one window gets just one, unless someone `watched` its progress.
        """
        self._gather(most + 1)
        size = most if self._ended and not watched else FIRST_WINDOW_LINES
        while (window := self.take(min(size, most))).lines:
            yield window
            size = min(4 * size, most)

    def _gather(self, most: int) -> None:
        deadline = None
        while not self._ended and len(self._held) < most:
            if self._held_characters >= WINDOW_CHARACTERS:
                return
            if self._held and isinstance(self._blocks, Prefetch):
                deadline = deadline or time.monotonic() + _GATHERING_SECONDS
                if not self._blocks.ready(min(_PAUSE_SECONDS, deadline - time.monotonic())):
                    return
            try:
                block = next(self._blocks)
            except StopIteration:
                self._ended = True
            except InputError as error:  # The lines before it are still to be answered.
                self._ended, self._error = True, error
            else:
                self._held += block.lines
                self._held_places += block.places
                self._held_characters += sum(map(len, filter(None, block.lines)))
