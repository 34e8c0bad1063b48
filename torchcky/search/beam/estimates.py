"""The parts of the figure of merit that belong to one sentence."""

import numpy as np

from torchcky.grammar.arrays import Floats, Integers
from torchcky.jit.compiling import step
from torchcky.jit.vectors import LANES, load, maximum, peek, store
from torchcky.search.beam.chart import BeamChart
from torchcky.search.beam.merit import Merit


@step
def fill_backward(chart: BeamChart, merit: Merit, tags: Integers, words: Floats) -> None:
    """The backward pass of the bigram model. `words` is [position, tag]."""
    length, end = len(words), len(tags)
    chart.backward[: length + 1] = -np.inf
    chart.backward[length, end] = 0
    for position in range(length - 1, -1, -1):
        for tag in range(end):
            if words[position, tag] > -np.inf:
                best = -np.inf
                for following in range(end + 1):
                    rest = chart.backward[position + 1, following]
                    if rest > -np.inf:
                        best = max(best, rest + merit.boundaries[following, tags[tag]])
                chart.backward[position, tag] = words[position, tag] + best


@step
def best_of_rows(target: Floats, table: Floats, weights: Floats) -> None:
    """Sets `target` to the best of each row of `table` plus that row's weight."""
    target[:] = -np.inf
    for row in range(len(table)):
        weight = peek(weights, row)
        if weight > -np.inf:
            for column in range(0, table.shape[1], LANES):
                offer = load(table, row * table.shape[1] + column) + weight
                store(target, column, maximum(offer, load(target, column)))


@step
def predict(chart: BeamChart, merit: Merit, position: int) -> None:
    """From the calls at a position, which it uses up, to all on their left edges."""
    predictions = chart.predictions[position]
    best_of_rows(predictions, merit.corners, chart.calls)
    top = np.float32(-np.inf)
    for family in range(len(predictions)):
        predictions[family] = max(predictions[family], chart.calls[family])
        top, chart.calls[family] = max(top, predictions[family]), -np.inf
    chart.tops[position] = top
