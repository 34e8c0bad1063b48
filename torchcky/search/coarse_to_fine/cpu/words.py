"""Tables of word scores at one level."""

import math
from typing import NamedTuple

import numpy as np

from torchcky.grammar.arrays import Floats, Integers
from torchcky.jit.compiling import lean_kernel
from torchcky.jit.vectors import peek, poke


class WordTable(NamedTuple):
    """A `Lexicon` as one level sees it."""

    offsets: Integers
    """[entry + 1]"""
    item_tags: Integers
    probabilities: Floats
    """[item]"""
    backoff: float
    tag_columns: Integers
    tag_weights: Floats


@lean_kernel
def score_tokens(
    entries: Integers, table: WordTable, floor: Floats, row: Floats, scores: Floats, scales: Floats
) -> None:
    """Fills `scores` [token, column] to a sum of 1, and `scales` [token] with the log divisors.

    `floor` [column] is added for every token, and `row` [column] is scratch.
    """
    offsets, columns = table.offsets, table.tag_columns
    for token in range(len(entries)):
        for column in range(len(row)):
            poke(row, column, peek(floor, column))
        for side in range(2):
            entry, share = entries[token, side], table.backoff if side else 1.0
            for item in range(offsets[entry], offsets[entry + 1] if entry >= 0 else 0):
                tag = peek(table.item_tags, item)
                added = share * peek(table.tag_weights, tag) * peek(table.probabilities, item)
                poke(row, peek(columns, tag), peek(row, peek(columns, tag)) + added)
        scale = 1e-300
        for column in range(len(row)):
            scale += peek(row, column)
        scales[token], inverse = math.log(scale), 1 / scale
        for column in range(len(row)):
            poke(scores, token * len(row) + column, np.float32(peek(row, column) * inverse))
