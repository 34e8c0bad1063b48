"""The best derivation in a forest, found again from the top down with no back-pointers."""

import numpy as np

from torchcky.grammar.arrays import Booleans, Floats
from torchcky.jit.compiling import lean_kernel, step
from torchcky.jit.denormals import flush_denormals, restore_denormals
from torchcky.search.coarse_to_fine.cpu.inside import Scores, children_of, fill_inside
from torchcky.search.coarse_to_fine.cpu.scaling import power_of_two
from torchcky.search.coarse_to_fine.cpu.tiles import WIDE, Tiles
from torchcky.search.coarse_to_fine.forest import SAME, Forest, Words


@step
def _best_edge(
    tiles: Tiles, forest: Forest, scores: Scores, item: int, substate: int
) -> tuple[np.int64, np.int64, np.int64]:
    """The edge that gave a substate its score, and the places of its children's substates."""
    inside, lanes = scores.inside, min(tiles.sizes[forest.items[item].symbol], WIDE)
    best, found = 0.0, (np.int64(forest.offsets[item]), np.int64(0), np.int64(0))
    for edge in range(forest.offsets[item], forest.offsets[item + 1]):
        left, right, exponent = children_of(scores, forest.edges[edge])
        rule = forest.edges[edge].rule
        factor = np.float64(power_of_two(exponent - scores.exponents[item + 1]))
        if rule == SAME and factor * inside[left + substate] > best:
            best, found = factor * inside[left + substate], (np.int64(edge), left + substate, right)
        if rule < 0:
            continue
        for panel in range(tiles.rule_panels[rule], tiles.rule_panels[rule + 1]):
            first, end = tiles.panels[panel], tiles.panels[panel + 1]
            lane = substate - first.substate
            for tile in range(first.tile, end.tile if 0 <= lane < lanes else first.tile):
                one, other = left + tiles.children[tile].left, right + tiles.children[tile].right
                weight = tiles.weights[first.weight + (tile - first.tile) * lanes + lane]
                score = factor * weight * inside[one] * inside[other]
                if score > best:
                    best, found = score, (np.int64(edge), one, other)
    return found


@lean_kernel
def find_best(
    tiles: Tiles,
    forest: Forest,
    words: Words,
    scores: Scores,
    scaled: bool,
    totals: Floats,
    chosen: Booleans,
) -> None:
    """Sets `totals` [sentence] and `chosen` [edge], which comes all False."""
    flags, marks = flush_denormals(), scores.outside
    for sentence in range(len(totals)):
        totals[sentence] = fill_inside(tiles, forest, words, scores, sentence, scaled, True)
        if totals[sentence] == -np.inf:
            continue
        marks[scores.places[forest.roots[sentence] + 1]] = 1
        for item in range(forest.roots[sentence], forest.roots[sentence + 1]):
            for substate in range(tiles.sizes[forest.items[item].symbol]):
                if marks[scores.places[item + 1] + substate]:
                    edge, left, right = _best_edge(tiles, forest, scores, item, np.int64(substate))
                    chosen[edge], marks[left], marks[right] = True, 1, 1
    restore_denormals(flags)
