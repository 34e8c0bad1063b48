"""The best derivation in a forest, found again from the top down with no back-pointers."""

from typing import Any

import numpy as np

from torchcky.grammar.arrays import Booleans, Floats, Integers
from torchcky.jit.compiling import lean_kernel, step
from torchcky.search.coarse_to_fine.cpu.groups import Scores
from torchcky.search.coarse_to_fine.cpu.scaling import power_of_two
from torchcky.search.coarse_to_fine.cpu.stages import Stages
from torchcky.search.coarse_to_fine.cpu.tiles import SIDE, Tiles
from torchcky.search.coarse_to_fine.forest import SAME, WORD


@step
def _best_tile(tiles: Tiles, scores: Scores, link: Any, substate: int) -> tuple[float, int, int]:
    """The best that an edge gives one substate of its parent, and its children's substates."""
    inside, vectors = scores.inside, scores.vectors
    left, right = vectors[link.left], vectors[link.right]
    gap = link.exponent + left.exponent + right.exponent - vectors[link.parent].exponent
    factor = np.float64(power_of_two(gap)) * link.fraction
    if link.rule == WORD:
        return 1.0, 0, 0
    if link.rule == SAME:
        return factor * inside[left.place + substate], substate, 0
    best, one, other = 0.0, 0, 0
    for panel in range(tiles.rule_panels[link.rule], tiles.rule_panels[link.rule + 1]):
        lane = substate - tiles.panels[panel].substate
        if not 0 <= lane < SIDE:
            continue
        for tile in range(tiles.panels[panel].tile, tiles.panels[panel + 1].tile):
            pair, weight = tiles.children[tile], factor * tiles.weights[tile * SIDE + lane]
            score = weight * inside[left.place + pair.left] * inside[right.place + pair.right]
            if score > best:
                best, one, other = score, pair.left, pair.right
    return best, one, other


@lean_kernel
def trace_best(
    tiles: Tiles,
    stages: Stages,
    scores: Scores,
    substates: Integers,
    highest: Floats,
    chosen: Booleans,
) -> None:
    """Sets `chosen` [edge], which comes all False, after `fill_inside` for the best.

    `substates` [item + 1] comes as 0 for the roots and -1 elsewhere, and `highest` as 0.
    """
    for stage in range(len(stages.link_starts) - 3, -1, -1):
        links = stages.links[stages.link_starts[stage] : stages.link_starts[stage + 1]]
        for choosing in (False, True):
            for link in links:
                if substates[link.parent] < 0:
                    continue
                score, one, other = _best_tile(tiles, scores, link, substates[link.parent])
                highest[link.parent] = max(highest[link.parent], score)
                if choosing and score == highest[link.parent]:
                    chosen[link.edge], substates[link.parent] = True, -1
                    substates[link.left], substates[link.right] = one, other
