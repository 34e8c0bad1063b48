"""Tables of word scores at one level."""

import math
from typing import Any, NamedTuple

from torchcky.grammar.arrays import Floats, Integers
from torchcky.jit.compiling import inline, lean_kernel, step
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


@step
def _add_entry(table: WordTable, entry: int, share: float, row: Floats) -> float:
    """Returns the sum of what it has added to `row` [column]."""
    total = 0.0
    for item in range(table.offsets[entry], table.offsets[entry + 1] if entry >= 0 else 0):
        if peek(table.probabilities, item) == 0:
            poke(table.probabilities, item, math.exp(peek(table.weights, item)))
        tag = peek(table.item_tags, item)
        column = peek(table.tag_columns, tag)
        added = share * peek(table.tag_weights, tag) * peek(table.probabilities, item)
        poke(row, column, peek(row, column) + added)
        total += added
    return total


@lean_kernel
def score_tokens(
    entries: Integers, table: WordTable, floor: Floats, rows: Floats, scores: Floats, scales: Floats
) -> None:
    """Fills `scores` [token, column] to a sum of 1, and `scales` [token] with the log divisors.

    `floor` [column] is added for every token, and `rows` [2, column] comes zeroed as scratch.
    A class has far more tags than a word, so a run of tokens that back off to one shares its sum.
    """
    shared, own, shared_total, latest = rows[0], rows[1], 0.0, 0
    for token in range(len(entries)):
        entry, backoff = entries[token, 0], entries[token, 1]
        if token == 0 or backoff != latest:
            shared_total, latest = 1e-300, backoff
            for column in range(len(floor)):
                shared[column] = floor[column]
                shared_total += floor[column]
            shared_total += _add_entry(table, backoff, table.backoff, shared)
        scale = shared_total + _add_entry(table, entry, 1.0, own)
        scales[token], inverse, target = math.log(scale), 1 / scale, scores[token]
        for column in range(len(floor)):
            target[column], own[column] = (own[column] + shared[column]) * inverse, 0


@inline
def copy_word(
    words: Words, sentence: int, tag: Any, columns: Integers, target: Floats, place: int
) -> None:
    """Writes the scores of the item `tag`, substate by substate."""
    row = peek(words.rows, peek(words.offsets, sentence) + tag.first) * words.scores.shape[1]
    first = peek(columns, tag.symbol)
    for substate in range(peek(columns, tag.symbol + 1) - first):
        poke(target, place + substate, peek(words.scores, row + first + substate))
