"""Tables of word scores at one level."""

import math
from typing import Any, NamedTuple

from torchcky.grammar.arrays import Floats, Integers
from torchcky.jit.compiling import inline, lean_kernel
from torchcky.jit.vectors import peek, poke
from torchcky.search.coarse_to_fine.forest import Words


class WordTable(NamedTuple):
    """A `Lexicon` as one level sees it."""

    offsets: Integers
    """[entry + 1]"""
    item_tags: Integers
    weights: Floats
    """[item]: natural logs."""
    probabilities: Floats
    """[item]: 0 until it is first needed. Threads that race write the same number."""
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
    least = 1e-300
    for column in range(len(row)):
        row[column] = floor[column]
        least += floor[column]
    for token in range(len(entries)):
        scale = least
        for side in range(2):
            entry, share = entries[token, side], table.backoff if side else 1.0
            for item in range(offsets[entry], offsets[entry + 1] if entry >= 0 else 0):
                if peek(table.probabilities, item) == 0:
                    poke(table.probabilities, item, math.exp(peek(table.weights, item)))
                tag = peek(table.item_tags, item)
                added = share * peek(table.tag_weights, tag) * peek(table.probabilities, item)
                poke(row, peek(columns, tag), peek(row, peek(columns, tag)) + added)
                scale += added
        scales[token], inverse, own = math.log(scale), 1 / scale, scores[token]
        for column in range(len(row)):
            own[column], row[column] = row[column] * inverse, floor[column]


@inline
def copy_word(
    words: Words, sentence: int, tag: Any, columns: Integers, target: Floats, place: int
) -> None:
    """Writes the scores of the item `tag`, substate by substate."""
    row = peek(words.rows, peek(words.offsets, sentence) + tag.first) * words.scores.shape[1]
    first = peek(columns, tag.symbol)
    for substate in range(peek(columns, tag.symbol + 1) - first):
        poke(target, place + substate, peek(words.scores, row + first + substate))
